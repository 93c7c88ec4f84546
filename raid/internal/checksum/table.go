package checksum

import (
	"iter"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/batch"
	"ssrd/raid/internal/superblock"
)

// Config describes one column's table.
type Config struct {
	Place       superblock.Table
	ColumnBytes int64
	// Generation is higher than any with which the table was written before.
	Generation uint64
	// Members returns the online drives, and how many at the front are active. Only those
	// are believed. It is called with no lock held.
	Members func() (drives []*drive.Drive, active int)
	// Fail reports a drive that does not keep what is written to its table.
	Fail        func(*drive.Drive, error)
	HangTimeout time.Duration
	// The limits on memory: pages of 4 KiB in the cache, and sectors of 0.5 KiB that wait.
	CachePages, PendingSectors int
	SummaryBytes               int64
	// AlwaysSummarise keeps summaries for disks that do not seek too.
	AlwaysSummarise bool
}

// Table is safe for concurrent use. Ranges are whole blocks, in column offsets.
type Table struct {
	config     Config
	store      store
	makingRoom batch.Runner
	roomCursor int64 // belongs to the run of makingRoom

	// mu is never held across I/O.
	mu             sync.Mutex
	pending        map[int64]*update // by page
	pendingSectors int
	pendingSince   time.Time
	cache          *simplelru.LRU[int64, *page]
	loads          map[int64]*load // by page
	index          index
	seekTime       time.Duration
	summarising    bool
}

// New does no I/O.
func New(c Config) *Table {
	t := &Table{config: c, pending: map[int64]*update{}, loads: map[int64]*load{}, seekTime: hardDiskSeek}
	t.cache, _ = simplelru.NewLRU[int64, *page](1, nil) // the size is positive
	t.cache.Resize(c.CachePages)                        // which may be zero
	t.index.shelves = map[int64]*shelf{}
	t.store.table, t.store.turn = t, make(chan struct{}, 1)
	t.store.extent.Store(&extent{places: []superblock.Table{c.Place}, pages: pagesOf(c.ColumnBytes)})
	return t
}

func pagesOf(columnBytes int64) int64 {
	return (columnBytes + superblock.TablePageSpanBytes - 1) / superblock.TablePageSpanBytes
}

// part is the blocks [from, to) of a page. done counts the range's blocks before them.
type part struct {
	number         int64
	from, to, done int
}

func partsOf(offset int64, blocks int) iter.Seq[part] {
	return func(yield func(part) bool) {
		first := offset / blockdev.BlockBytes
		for done := 0; done < blocks; {
			block := first + int64(done)
			from := int(block % pageBlocks)
			p := part{block / pageBlocks, from, min(pageBlocks, from+blocks-done), done}
			if done += p.to - p.from; !yield(p) {
				return
			}
		}
	}
}

// Set records the sums of the blocks from offset on.
func (t *Table) Set(offset int64, sums []Sum) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for p := range partsOf(offset, len(sums)) {
		u := t.updateOf(p)
		for i := p.from; i < p.to; i++ {
			u.sectors[i/sectorBlocks][i%sectorBlocks] = sums[p.done+i-p.from]
		}
	}
}

// Fill gives every block of a range one sum. With sparse, whole pages that are blank stay
// so, which spares a new volume the writing of its table when it is zeroed or trimmed.
func (t *Table) Fill(offset, length int64, sum Sum, sparse bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for p := range partsOf(offset, int(length/blockdev.BlockBytes)) {
		if sparse && p.to-p.from == pageBlocks && t.blank(p.number) {
			continue
		}
		u := t.updateOf(p)
		for i := p.from; i < p.to; i++ {
			u.sectors[i/sectorBlocks][i%sectorBlocks] = sum
		}
	}
}

// updateOf returns an update that has the sectors of a part. The caller holds mu.
func (t *Table) updateOf(p part) *update {
	if len(t.pending) == 0 {
		t.pendingSince = time.Now()
	}
	u := t.pending[p.number]
	if u == nil {
		u = new(update)
		t.pending[p.number] = u
	}
	u.changes++
	for i := p.from / sectorBlocks; i <= (p.to-1)/sectorBlocks; i++ {
		if u.sectors[i] == nil {
			u.sectors[i] = new([sectorBlocks]Sum)
			t.pendingSectors++
		}
	}
	return u
}

// blank reports whether a page has nothing but Unknown sums. The caller holds mu.
func (t *Table) blank(number int64) bool {
	return t.pending[number] == nil && t.index.blank(number) && !t.index.unread(number)
}

// BlankBytes measures how much from the start of a range is known to have no checksums.
func (t *Table) BlankBytes(offset, length int64) int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	for p := range partsOf(offset, int(length/blockdev.BlockBytes)) {
		if !t.blank(p.number) {
			return int64(p.done) * blockdev.BlockBytes
		}
	}
	return length
}

// CoveredBytes is how much has a checksum in the table, as far as Count has got.
func (t *Table) CoveredBytes() int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.index.coveredBlocks * blockdev.BlockBytes
}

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
	Bad
	// Undecided needs a Load.
	Undecided
)

// Verify judges the sums of blocks that were read from offset on. It does no I/O.
func (t *Table) Verify(offset int64, sums []Sum) Verdict {
	t.mu.Lock()
	defer t.mu.Unlock()
	for p := range partsOf(offset, len(sums)) {
		v := t.viewOf(p.number)
		for i := p.from; i < p.to; {
			end := min(p.to, (i/groupBlocks+1)*groupBlocks)
			if verdict := v.verify(i, sums[p.done+i-p.from:][:end-i]); verdict != Good {
				return verdict
			}
			i = end
		}
	}
	return Good
}

// view is all that memory holds of one page. It is valid while mu is held.
type view struct {
	update    *update
	page      *page
	blank     bool
	summaries *[pageGroups]Sum
}

func (t *Table) viewOf(number int64) view {
	v := view{update: t.pending[number]}
	if v.page, _ = t.cache.Get(number); v.page == nil {
		v.blank, v.summaries = t.index.blank(number), t.index.summaries(number)
	}
	return v
}

// at returns the sum of a block, or unchanged if memory does not have it.
func (v view) at(index int) Sum {
	switch sum := v.update.at(index); {
	case sum != unchanged:
		return sum
	case v.page != nil:
		return v.page.sums[index]
	case v.blank || v.summaries != nil && v.summaries[index/groupBlocks] == Unknown:
		return Unknown
	}
	return unchanged
}

// summary returns that of a block's group, unless there is none or an update outdates it.
func (v view) summary(index int) Sum {
	group := index / groupBlocks
	for i := group * groupBlocks; v.update != nil && i < (group+1)*groupBlocks; i++ {
		if v.update.at(i) != unchanged {
			return unchanged
		}
	}
	if v.summaries == nil {
		return unchanged
	}
	return v.summaries[group]
}

// sourceOf is for blocks within one group.
func (v view) sourceOf(from, to int) Source {
	if v.summary(from).Known() {
		return Summaries
	}
	for i := from; i < to; i++ {
		if v.at(i) == unchanged {
			return Disk
		}
	}
	return Memory
}

// verify is for blocks within one group.
func (v view) verify(from int, sums []Sum) Verdict {
	if summary := v.summary(from); summary.Known() && len(sums) == groupBlocks {
		if summarise(sums) != summary {
			return Bad
		}
		return Good
	}
	for i, sum := range sums {
		if want := v.at(from + i); want == unchanged {
			return Undecided
		} else if want.Known() && want != sum {
			return Bad
		}
	}
	return Good
}
