package drive

import (
	"cmp"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"ssrd/internal/disk/blockdev"
)

const (
	// maxSuspects is several times what a queue gives a disk to read at once.
	maxSuspects   = 4096
	suspicionTime = time.Hour
	// A block is given up once a read of it alone has hung this often. Once may be chance.
	strikesToGiveUp = 2
)

// ErrShunned fails a read at once, because an earlier one in its range hung.
var ErrShunned = fmt.Errorf("the disk hung when this range was last read: %w", syscall.EIO)

// hangs remembers what a disk was reading when it hung. A desktop disk can spend minutes on a bad
// sector, and would otherwise be dropped each time before it has named it. So a long read there
// fails at once, and its owner rewrites the range from another copy, or reads it block by block.
type hangs struct {
	anySuspect atomic.Bool

	mu       sync.Mutex
	count    int64
	lastAt   time.Time
	suspects []suspect // sorted
}

type suspect struct {
	offset  int64 // of a block
	strikes int
}

// within needs mu.
func (h *hangs) within(offset, length int64) (start, end int) {
	find := func(offset int64) int {
		index, _ := slices.BinarySearchFunc(h.suspects, offset, func(s suspect, offset int64) int { return cmp.Compare(s.offset, offset) })
		return index
	}
	return find(offset), find(offset + length)
}

// NoteHang is for a hang whose requests are about to be given up.
func (d *Drive) NoteHang() {
	reads, h := d.readsAtDevice(), d.hangs.Load()
	h.mu.Lock()
	defer h.mu.Unlock()
	h.count, h.lastAt = h.count+1, time.Now()
	for _, r := range reads {
		for offset := blockdev.RoundDown(r.Offset); offset < r.Offset+r.Length && len(h.suspects) < maxSuspects; offset += blockdev.BlockBytes {
			index, end := h.within(offset, blockdev.BlockBytes)
			if index == end {
				h.suspects = slices.Insert(h.suspects, index, suspect{offset: offset})
			} else if r.Length <= blockdev.BlockBytes {
				h.suspects[index].strikes++
			}
		}
	}
	h.anySuspect.Store(len(h.suspects) > 0)
}

func (d *Drive) readsAtDevice() (reads []blockdev.Request) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for io := range d.inFlight.All() {
		if r := &io.Request; r.Op == blockdev.OpRead && io.startTick.Load() != 0 {
			reads = append(reads, blockdev.Request{Offset: r.Offset, Length: r.Length})
		}
	}
	return reads
}

// shuns lets a client try any single block, however long that may take.
func (h *hangs) shuns(r *blockdev.Request, background bool) bool {
	if !h.anySuspect.Load() || r.Op != blockdev.OpRead {
		return false
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if time.Since(h.lastAt) > suspicionTime {
		h.suspects = nil
		h.anySuspect.Store(false)
	}
	start, end := h.within(r.Offset, r.Length)
	return start < end && (r.Length > blockdev.BlockBytes || background && h.suspects[start].strikes >= strikesToGiveUp)
}

// acquit follows a request that has succeeded.
func (h *hangs) acquit(r *blockdev.Request) {
	if !h.anySuspect.Load() {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	start, end := h.within(r.Offset, r.Length)
	h.suspects = slices.Delete(h.suspects, start, end)
	h.anySuspect.Store(len(h.suspects) > 0)
}

// Succeed takes over what is known of the hangs of a disk's earlier Drive.
func (d *Drive) Succeed(earlier *Drive) { d.hangs.Store(earlier.hangs.Load()) }

// Hangs says how often the disk has hung, and when last.
func (d *Drive) Hangs() (count int64, lastAt time.Time) {
	h := d.hangs.Load()
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.count, h.lastAt
}

// Suspects lists the offsets of the blocks that are shunned, in order.
func (d *Drive) Suspects() (offsets []int64) {
	h := d.hangs.Load()
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, s := range h.suspects {
		offsets = append(offsets, s.offset)
	}
	return offsets
}
