package drive

import (
	"sync"
	"sync/atomic"
	"time"
)

// A disk with more than WearLimit bad reads within WearPeriod is worn.
const (
	WearLimit  = 20
	WearPeriod = time.Hour
)

// wear counts a disk's bad reads. Its methods are the Drive's.
type wear struct {
	worn atomic.Bool

	mu       sync.Mutex
	badReads int
	since    time.Time // of the first that is counted
}

// NoteBadRead counts a read that failed or gave wrong bytes, and reports whether that one
// made the disk worn. The reader calls it, since only the reader can tell wrong bytes.
func (w *wear) NoteBadRead() (becameWorn bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if now := time.Now(); w.badReads == 0 || now.Sub(w.since) > WearPeriod {
		w.badReads, w.since = 0, now
	}
	w.badReads++
	return w.badReads > WearLimit && !w.worn.Swap(true)
}

// MarkWorn is for a fault that is enough by itself. It reports whether the disk was not worn before.
func (w *wear) MarkWorn() bool { return !w.worn.Swap(true) }

// ForgetWear is for an operator who has found the cause elsewhere, as in a cable.
func (w *wear) ForgetWear() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.badReads = 0
	w.worn.Store(false)
}

// Worn reports whether the disk has had too many bad reads. It takes no lock. A worn disk
// stays in service, since it may hold the only good copy of other blocks.
func (w *wear) Worn() bool { return w.worn.Load() }
