package checksum

import (
	"cmp"
	"iter"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/blockset"
	"ssrd/raid/internal/superblock"
)

// Config describes one column's table.
type Config struct {
	Geometry superblock.Geometry
	// Generation is higher than any with which the table was written before.
	Generation uint64
	ReadOnly   bool
	// Members returns the online drives, and how many at the front are active. Only those
	// are believed. It is called with no lock held.
	Members func() (drives []*drive.Drive, active int)
	// Distrust reports a drive that has answered a write without making it.
	Distrust    func(*drive.Drive, error)
	HangTimeout time.Duration
	Limits
}

// Limits bound one table's memory.
type Limits struct {
	CachePages                 int
	WaitingBytes, SummaryBytes int64
	// AlwaysSummarise keeps summaries for disks that do not seek too.
	AlwaysSummarise bool
	// RingBlocks, unless zero, leaves the rest of the log unused.
	RingBlocks int64
}

// Table is safe for concurrent use. Ranges are whole blocks, in column offsets.
type Table struct {
	// Hash is for new checksums.
	Hash Hash
	// Upkeep takes them to the disks.
	Upkeep Upkeep

	config Config
	store  store

	// mu is never held across I/O.
	mu       sync.Mutex
	waiting  waiting
	log      *log // nil in format 2
	cache    *simplelru.LRU[int64, *page]
	loads    map[int64]*load // by page
	index    index
	seekTime time.Duration
	measured bool // or else seekTime is a guess
	// mayHideLost is set while pages that have not been seen may have lost blocks.
	mayHideLost bool
	// outdated is the anchor's.
	outdated bool
}

// New does no I/O. Upkeep.Open must follow.
func New(c Config) *Table {
	t := &Table{config: c, loads: map[int64]*load{}, seekTime: hardDiskSeek, mayHideLost: true, outdated: true}
	t.cache, _ = simplelru.NewLRU[int64, *page](1, nil) // the size is positive
	t.cache.Resize(c.CachePages)                        // which may be zero
	t.index.shelves, t.index.pinned = map[int64]*shelf{}, map[int64]*page{}
	t.store.table, t.store.turn, t.Upkeep.table = t, make(turn, 1), t
	t.store.places.Store(&[]superblock.Geometry{c.Geometry})
	if c.Geometry.Table.LogBytes > 0 {
		t.Hash, t.log, t.Upkeep.log = XXH3, newLog(), &logStore{table: t, turn: make(turn, 1)}
	}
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
	t.add(record{offset: offset, blocks: len(sums), sums: sums})
}

// Fill gives every block of a range one sum. With sparse, whole pages that are blank stay
// so, which spares a new volume the writing of its table when it is zeroed or trimmed.
func (t *Table) Fill(offset, length int64, sum Sum, sparse bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for p := range partsOf(offset, int(length/blockdev.BlockBytes)) {
		if !sparse || p.to-p.from < pageBlocks || !t.blank(p.number) {
			t.add(record{offset: offset + int64(p.done)*blockdev.BlockBytes, blocks: p.to - p.from, fill: sum})
		}
	}
}

// add needs mu.
func (t *Table) add(r record) {
	if t.waiting.add(r); t.log != nil {
		t.log.append(r)
	}
}

// remembered is a page as it was last seen, or nil. Memory may still have what the disks have lost. It needs mu.
func (t *Table) remembered(number int64) *page {
	cached, _ := t.cache.Peek(number)
	return cmp.Or(cached, t.index.pinned[number])
}

// blank reports whether a page has nothing but Unknown sums. It needs mu.
func (t *Table) blank(number int64) bool {
	return t.waiting.updates[number] == nil && t.index.entry(number).blank()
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

// ReadyFor reports whether a write to a range needs neither Upkeep.MakeRoom nor a look for lost blocks.
func (t *Table) ReadyFor(offset, length int64) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return !t.Upkeep.full() && !t.mayBeLost(offset, length)
}

// MayBeLost reports false if no block of a range is lost. Otherwise only a Load can tell.
func (t *Table) MayBeLost(offset, length int64) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.mayBeLost(offset, length)
}

func (t *Table) mayBeLost(offset, length int64) bool {
	for p := range partsOf(offset, int(length/blockdev.BlockBytes)) {
		if e := t.index.entry(p.number); e.lost > 0 || e.unread || !e.seen && t.mayHideLost || t.waiting.updates[p.number].within(p.from, p.to).hasLost() {
			return true
		}
	}
	return false
}

// AroundLost returns ranges that include every lost block which Count has seen.
func (t *Table) AroundLost() (ranges blockset.Set) {
	columnBytes := t.store.place().ColumnBytes()
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, number := range t.index.pagesWithLost() {
		offset := number * superblock.TablePageSpanBytes
		ranges = append(ranges, blockset.Range{Offset: offset, Length: min(superblock.TablePageSpanBytes, columnBytes-offset)})
	}
	return ranges
}

// Totals leaves out the sums that wait.
func (t *Table) Totals() Totals {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.index.totals
}
