package checksum

import (
	"slices"

	"ssrd/internal/disk/blockdev"
)

// Source says what a read of a range can be verified against. A larger one needs more.
type Source uint8

// The sources of checksums.
const (
	// Nothing means that no block of the range has a checksum.
	Nothing Source = iota
	Memory
	// Summaries need the read widened to multiples of GroupBytes.
	Summaries
	// Disk needs a Load.
	Disk
)

// SourceOf does no I/O.
func (t *Table) SourceOf(offset, length int64) (source Source) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for p := range partsOf(offset, int(length/blockdev.BlockBytes)) {
		switch v := t.viewOf(p.number); {
		case v.blank && v.update == nil:
		case v.blank || v.page != nil:
			source = max(source, Memory)
		default:
			for i := p.from; i < p.to; i = (i/groupBlocks + 1) * groupBlocks {
				source = max(source, v.sourceOf(i, min(p.to, (i/groupBlocks+1)*groupBlocks)))
			}
		}
	}
	return source
}

// Verdict is the result of Verify.
type Verdict uint8

// The verdicts.
const (
	Good Verdict = iota
	// Bad is also for a block that is recorded as lost.
	Bad
	// Undecided needs a Load.
	Undecided
)

// Verify judges the sums of blocks that were read from offset on. A block passes with its sum in
// either list, so one may be under each hash. It does no I/O.
func (t *Table) Verify(offset int64, sums, others []Sum) Verdict {
	t.mu.Lock()
	defer t.mu.Unlock()
	for p := range partsOf(offset, len(sums)) {
		v := t.viewOf(p.number)
		for i := p.from; i < p.to; {
			end, at := min(p.to, (i/groupBlocks+1)*groupBlocks), p.done+i-p.from
			if verdict := v.verify(i, sums[at:][:end-i], others[at:][:end-i]); verdict != Good {
				return verdict
			}
			i = end
		}
	}
	return Good
}

// Admits reports whether a block with one of two sums may be served as it is.
func (s Sum) Admits(sum, other Sum) bool { return s == sum || s == other || !s.Known() && !s.Lost() }

// view is all that memory holds of one page. It is valid while mu is held.
type view struct {
	update    update
	page      *page
	blank     bool
	summaries *[pageGroups]summary
}

func (t *Table) viewOf(number int64) view {
	v := view{update: t.waiting.updates[number]}
	if v.page, _ = t.cache.Get(number); v.page == nil {
		v.page = t.index.pinned[number]
	}
	if v.page == nil {
		v.blank, v.summaries = t.index.entry(number).blank(), t.index.summaries(number)
	}
	return v
}

// fill gives the sums of the blocks from one on, and absent for those that memory does not have.
func (v view) fill(from int, sums []Sum) {
	for i := range sums {
		switch {
		case v.page != nil:
			sums[i] = v.page.at(from + i)
		case v.blank || v.summaries != nil && Sum(v.summaries[(from+i)/groupBlocks]) == Unknown:
			sums[i] = Unknown
		default:
			sums[i] = absent
		}
	}
	for _, c := range v.update.within(from, from+len(sums)) {
		sums[c.index()-from] = c.sum()
	}
}

// summary returns that of a block's group, unless there is none or an update outdates it.
func (v view) summary(index int) summary {
	group := index / groupBlocks
	if v.summaries == nil || len(v.update.within(group*groupBlocks, (group+1)*groupBlocks)) > 0 {
		return summary(absent)
	}
	return v.summaries[group]
}

// sourceOf is for blocks within one group.
func (v view) sourceOf(from, to int) Source {
	if v.summary(from).known() {
		return Summaries
	}
	var want [groupBlocks]Sum
	if v.fill(from, want[:to-from]); slices.Contains(want[:to-from], absent) {
		return Disk
	}
	return Memory
}

// verify is for blocks within one group.
func (v view) verify(from int, sums, others []Sum) Verdict {
	if want := v.summary(from); want.known() && len(sums) == groupBlocks {
		if summarise(sums) != want && summarise(others) != want {
			return Bad
		}
		return Good
	}
	var want [groupBlocks]Sum
	v.fill(from, want[:len(sums)])
	for i, sum := range sums {
		if want[i] == absent {
			return Undecided
		} else if !want[i].Admits(sum, others[i]) {
			return Bad
		}
	}
	return Good
}
