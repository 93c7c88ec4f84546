package array

import (
	"fmt"
	"syscall"

	"ssrd/cache"
	"ssrd/internal/base/rangelock"
	"ssrd/internal/disk/blockdev"
)

// ZeroOptions qualify StartZero.
type ZeroOptions struct {
	FUA    bool // durable before it completes
	NoHole bool // the range stays allocated
	Fast   bool // fail with errors.ErrUnsupported, changing nothing, unless it is quicker than writing
}

// StartWrite writes p at offset; with fua it is durable when done is called. p
// belongs to the Array until then.
func (a *Array) StartWrite(p []byte, offset int64, fua bool, done Completion) {
	a.startWrite(blockdev.Request{Op: blockdev.OpWrite, Offset: offset, Length: int64(len(p)), FUA: fua}, p, done)
}

// StartZero makes a range read as zeros.
func (a *Array) StartZero(offset, length int64, o ZeroOptions, done Completion) {
	a.startWrite(blockdev.Request{Op: blockdev.OpZero, Offset: offset, Length: length, FUA: o.FUA, NoHole: o.NoHole, Fast: o.Fast}, nil, done)
}

// StartTrim says that a range is unused. Its content becomes undefined.
func (a *Array) StartTrim(offset, length int64, fua bool, done Completion) {
	a.startWrite(blockdev.Request{Op: blockdev.OpTrim, Offset: offset, Length: length, FUA: fua}, nil, done)
}

// StartFlush makes durable every change that has completed.
func (a *Array) StartFlush(done Completion) {
	a.startWrite(blockdev.Request{Op: blockdev.OpFlush}, nil, done)
}

// writeOp is a write, zero, trim or flush. Unless it is a flush, it holds a lock on
// the pages that it touches.
type writeOp struct {
	array   *Array
	done    Completion
	request blockdev.Request
	buffer  [1][]byte
	lock    rangelock.Lock
}

func (a *Array) startWrite(request blockdev.Request, p []byte, done Completion) {
	flush := request.Op == blockdev.OpFlush
	if !flush && a.backend.ReadOnly() {
		done.Done(fmt.Errorf("the volume is read-only: %w", syscall.EPERM))
		return
	}
	outside := syscall.ENOSPC
	if request.Op == blockdev.OpTrim {
		outside = syscall.EINVAL
	}
	a.guard.Lock()
	if err := a.gate.check(request.Offset, request.Length, outside); err != nil || request.Length == 0 && !flush {
		a.guard.Unlock()
		done.Done(err)
		return
	}
	a.gate.unfinished++
	w := reuse(&a.freeWrites)
	w.array, w.done, w.request = a, done, request
	w.request.Completion = w
	if p != nil {
		w.buffer[0] = p
		w.request.Buffers = w.buffer[:]
	}
	granted := flush || w.acquire()
	a.guard.Unlock()
	if granted {
		a.backend.Submit(&w.request)
	}
}

func (w *writeOp) acquire() bool {
	first, count := pagesOf(w.request.Offset, w.request.Length)
	w.lock = rangelock.Lock{Start: first * cache.PageBytes, End: (first + count) * cache.PageBytes, Holder: w}
	if !w.array.writeLocks.Acquire(&w.lock) {
		return false
	}
	w.array.cache.Invalidate(first, count)
	return true
}

// Granted is called when the earlier requests on its pages are done. Whoever released them
// does the Kick.
func (w *writeOp) Granted() {
	a := w.array
	a.guard.Lock()
	a.cache.Invalidate(pagesOf(w.request.Offset, w.request.Length))
	a.guard.Unlock()
	a.backend.Submit(&w.request)
}

// Done takes the volume's answer.
func (w *writeOp) Done(err error) {
	a, done := w.array, w.done
	f := a.guard.lock()
	if w.request.Op != blockdev.OpFlush {
		f.granted = a.writeLocks.Release(&w.lock, f.granted)
	}
	*w = writeOp{}
	a.freeWrites = append(a.freeWrites, w)
	a.gate.end()
	f.unlockAndKick()
	done.Done(err)
}
