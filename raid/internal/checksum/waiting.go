package checksum

import (
	"maps"
	"slices"
	"time"
)

// What memory an update takes: its entry in the map, and each change.
const updateBytes, changeBytes = 80, 8

// change is the new sum of one block: its index in the page, above the bits of the sum. So changes
// sort by block.
type change uint64

const indexShift = flagShift + 2

func changeOf(index int, sum Sum) change { return change(index)<<indexShift | change(sum) }

func (c change) index() int { return int(c >> indexShift) }
func (c change) sum() Sum   { return Sum(c) & (1<<indexShift - 1) }

// update is the sorted changes to one page.
type update []change

// within returns the changes to the blocks [from, to).
func (u update) within(from, to int) update {
	start, end := u.bounds(from, to)
	return u[start:end]
}

func (u update) bounds(from, to int) (start, end int) {
	start, _ = slices.BinarySearch(u, changeOf(from, absent))
	end, _ = slices.BinarySearch(u[start:], changeOf(to, absent))
	return start, start + end
}

func (u update) hasLost() bool {
	return slices.ContainsFunc(u, func(c change) bool { return c.sum().Lost() })
}

// waiting holds the sums that are not in the table yet.
type waiting struct {
	updates map[int64]update // by page
	bytes   int64
	since   time.Time
	// filledBlocks counts those of all fills so far, of which lappedBlocks have left the log.
	filledBlocks, lappedBlocks int64
}

func (w *waiting) replace(number int64, with update) {
	if old, ok := w.updates[number]; ok {
		w.bytes -= updateBytes + changeBytes*int64(cap(old))
	}
	if len(with) == 0 {
		delete(w.updates, number)
		return
	}
	w.updates[number] = with
	w.bytes += updateBytes + changeBytes*int64(cap(with))
}

func (w *waiting) add(r record) {
	if len(w.updates) == 0 {
		w.since, w.updates = time.Now(), map[int64]update{} // an old map never shrinks
	}
	if r.sums == nil {
		w.filledBlocks += int64(r.blocks)
	}
	for p := range partsOf(r.offset, r.blocks) {
		u, count := w.updates[p.number], p.to-p.from
		start, end := u.bounds(p.from, p.to)
		grown := slices.Grow(u, count-(end-start))[:len(u)+count-(end-start)]
		copy(grown[start+count:], u[end:])
		for i := range count {
			grown[start+i] = changeOf(p.from+i, r.at(p.done+i))
		}
		w.replace(p.number, grown)
	}
}

// forget drops the changes that a page has, as it now is on the disks.
func (w *waiting) forget(number int64, stored *page) {
	w.replace(number, slices.DeleteFunc(w.updates[number], func(c change) bool { return stored.at(c.index()) == c.sum() }))
}

// pages lists those with changes, in no order.
func (w *waiting) pages() []int64 { return slices.Collect(maps.Keys(w.updates)) }
