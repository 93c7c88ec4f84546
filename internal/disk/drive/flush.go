package drive

import (
	"sync"

	"ssrd/internal/disk/blockdev"
)

// flusher keeps one flush in flight at a time. The kernel tells only one caller
// about a failed write-back, so of two concurrent flushes one could report success
// for lost data. Flushes that arrive meanwhile share the next one.
type flusher struct {
	drive *Drive

	mu      sync.Mutex
	running bool
	next    []blockdev.Completion

	// These belong to whoever set running.
	io      *IO
	current []blockdev.Completion
	// The drive's counts when the flush in flight began.
	covers, coversFailures uint64
}

func (f *flusher) join(then blockdev.Completion) {
	f.mu.Lock()
	f.next = append(f.next, then)
	busy := f.running
	f.running = true
	f.mu.Unlock()
	if !busy {
		f.advance()
	}
}

// advance answers the waiting flushes that need no I/O, and starts one that does.
func (f *flusher) advance() {
	d := f.drive
	for f.takeWaiting() {
		d.mu.Lock()
		// A remote member refuses all work until a flush has heard what it lost.
		err, clean := d.lost, d.changes == d.flushed && d.failures == d.failuresFlushed && !d.Failing()
		f.covers, f.coversFailures = d.changes, d.failures
		d.mu.Unlock()
		if d.Retired() {
			err = ErrRetired
		}
		if err != nil {
			d.owner.Fault(d, err)
		}
		// After a loss every flush fails, but what was written since must still be saved.
		if !clean && !d.Retired() {
			f.start()
			return
		}
		f.answer(err)
	}
}

func (f *flusher) takeWaiting() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.current, f.next = f.next, f.current[:0]
	f.running = len(f.current) > 0
	return f.running
}

func (f *flusher) start() {
	if f.io == nil || f.io.abandoned {
		f.io = &IO{Request: blockdev.Request{Op: blockdev.OpFlush}, Then: f}
	}
	f.drive.send(f.io)
}

// Done ends the flush in flight.
func (f *flusher) Done(err error) {
	d := f.drive
	d.mu.Lock()
	if err == nil {
		d.flushed, d.failuresFlushed = f.covers, f.coversFailures
	}
	if d.lost != nil {
		err = d.lost
	}
	d.mu.Unlock()
	f.answer(err)
	f.advance()
}

func (f *flusher) answer(err error) {
	for _, then := range f.current {
		then.Done(err)
	}
	clear(f.current)
}

// Distrust makes the next flush reach the device even if nothing was changed
// through this Drive, for what an earlier process left in the disk's cache.
func (d *Drive) Distrust() {
	d.mu.Lock()
	d.changes++
	d.failures++
	d.mu.Unlock()
}
