package array

import (
	"sync"
	"time"

	"ssrd/internal/base/clock"
	"ssrd/internal/base/rangelock"
	"ssrd/internal/disk/blockdev"
)

// guard is the controller's mutex, with the means to do what was decided under it.
type guard struct {
	sync.Mutex
	backend  backend
	withdraw func(offset, length int64)
	clock    clock.Clock
	work     sync.Pool // of deferredWork
}

// deferredWork is what was decided under the mutex and must be done without it.
type deferredWork struct {
	guard     *guard
	demand    []*blockdev.Request
	prefetch  []*blockdev.Request
	batchEnds []int // indexes that cut prefetch into batches
	expedite  []byteRange
	withdraw  []byteRange
	granted   []rangelock.Holder
	ready     []*read // whose pages are all filled, or have failed
}

type byteRange struct{ offset, length int64 }

// lock takes the mutex. The deferredWork's unlock releases it.
func (g *guard) lock() *deferredWork {
	f := g.work.Get().(*deferredWork)
	g.Lock()
	return f
}

// do runs a step under the mutex, and then the work that it has noted.
func (g *guard) do(step func(*deferredWork)) {
	f := g.lock()
	step(f)
	f.unlockAndKick()
}

func (g *guard) after(delay time.Duration, step func(*deferredWork)) {
	g.clock.AfterFunc(delay, func() { g.do(step) })
}

// unlock releases the mutex and does the work. It reports whether the volume was
// given requests, which then need a Kick.
func (f *deferredWork) unlock() (submitted bool) {
	f.guard.Unlock()
	// Finishing a read can make more reads ready. This loop keeps that off the stack.
	for next := 0; ; next++ {
		submitted = f.submit() || submitted
		if next == len(f.ready) {
			break
		}
		f.ready[next].finishSlice(f)
	}
	f.ready = f.ready[:0]
	f.guard.work.Put(f)
	return submitted
}

// unlockAndKick is unlock for callers that no client's Kick will follow.
func (f *deferredWork) unlockAndKick() {
	if g := f.guard; f.unlock() {
		g.backend.Kick()
	}
}

func (f *deferredWork) endBatch() {
	if last := len(f.batchEnds) - 1; len(f.prefetch) > 0 && (last < 0 || f.batchEnds[last] < len(f.prefetch)) {
		f.batchEnds = append(f.batchEnds, len(f.prefetch))
	}
}

func (f *deferredWork) submit() bool {
	if len(f.demand)+len(f.prefetch)+len(f.expedite)+len(f.withdraw)+len(f.granted) == 0 {
		return false
	}
	volume := f.guard.backend
	for _, request := range f.demand {
		volume.Submit(request)
	}
	start := 0
	for _, end := range f.batchEnds {
		volume.Prefetch(f.prefetch[start:end])
		start = end
	}
	for _, waitedFor := range f.expedite {
		volume.Expedite(waitedFor.offset, waitedFor.length)
	}
	for _, unwanted := range f.withdraw {
		f.guard.withdraw(unwanted.offset, unwanted.length)
	}
	for _, holder := range f.granted {
		holder.Granted()
	}
	f.demand, f.prefetch, f.batchEnds = f.demand[:0], f.prefetch[:0], f.batchEnds[:0]
	f.expedite, f.withdraw, f.granted = f.expedite[:0], f.withdraw[:0], f.granted[:0]
	return true
}
