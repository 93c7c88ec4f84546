package mirror

import (
	"sync"

	"ssrd/internal/base/rangelock"
)

// rangeLocks order the writes and repairs of ranges of whole blocks.
type rangeLocks struct {
	mu    sync.Mutex
	table rangelock.Table
}

// request reports whether a lock is granted at once. If not, its Holder is told later.
func (r *rangeLocks) request(l *rangelock.Lock) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.table.Acquire(l)
}

// lock waits for the writes and repairs in a range, and keeps new ones out.
func (r *rangeLocks) lock(offset, length int64) *rangelock.Lock {
	granted := make(rangelock.Signal)
	l := &rangelock.Lock{Start: offset, End: offset + length, Holder: granted}
	if !r.request(l) {
		<-granted
	}
	return l
}

func (r *rangeLocks) unlock(l *rangelock.Lock) {
	var room [4]rangelock.Holder
	r.mu.Lock()
	granted := r.table.Release(l, room[:0])
	r.mu.Unlock()
	for _, holder := range granted {
		holder.Granted()
	}
}

// Await waits for the writes and repairs that have begun in a range.
func (m *Mirror) Await(offset, length int64) { m.ranges.unlock(m.ranges.lock(offset, length)) }
