package drive

import (
	"cmp"
	"fmt"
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
	covers  tally // what had ended when the flush in flight began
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

// harden is the second step of a change with FUA. It starts again if the disk was away in between.
func (f *flusher) harden(io *IO) {
	d := f.drive
	f.join(blockdev.CompletionFunc(func(err error) {
		d.mu.Lock()
		dropped := io.absences != d.ledger.absences
		d.mu.Unlock()
		if err != nil || !dropped {
			io.Then.Done(err)
			return
		}
		io.Request.FUA = true
		d.Submit(io)
		d.Kick()
	}))
}

// advance answers the waiting flushes that need no I/O, and starts one that does.
func (f *flusher) advance() {
	d := f.drive
	for f.takeWaiting() {
		d.mu.Lock()
		// A remote member refuses all work until a flush has heard what it lost.
		err, clean := d.ledger.lost, d.ledger.ended == d.ledger.flushed && !d.Failing()
		f.covers = d.ledger.ended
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
		d.ledger.flushed = f.covers
	}
	if d.ledger.lost != nil {
		err = d.ledger.lost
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

// hasChangesToLose reports whether a failed flush would be the first to lose completed changes.
func (f *flusher) hasChangesToLose() bool {
	d := f.drive
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.ledger.unflushed() && d.ledger.lost == nil
}

// noteAbsence tells the owner what the disk may have dropped, before any request can succeed again.
// It reports whether flushes fail from now on.
func (f *flusher) noteAbsence(cause error) (lost bool) {
	d := f.drive
	d.mu.Lock()
	d.ledger.noteAbsence(fmt.Errorf("%s: %w", d.Info.Name, cause))
	err := d.ledger.lost
	d.mu.Unlock()
	d.owner.Fault(d, cmp.Or(err, fmt.Errorf("%s: %w", d.Info.Name, blockdev.ErrWritesDropped)))
	return err != nil
}
