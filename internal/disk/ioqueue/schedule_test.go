package ioqueue

import (
	"errors"
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
)

// newSeekingRig has just measured a read that took as long as on a hard disk.
func newSeekingRig(t *testing.T) *rig {
	r := newRig(t, 0)
	r.Submit(r.read(900))
	r.clock.RunUntil(10 * time.Millisecond)
	r.complete(900)
	return r
}

func (r *rig) write(names ...int64) {
	for _, name := range names {
		request := r.read(name)
		request.Op = blockdev.OpWrite
		r.Submit(request)
	}
}

func TestDeepWritesWaitOnlyBesideReadersOnADiskThatSeeks(t *testing.T) {
	unmeasured, alone, beside := newRig(t, 0), newSeekingRig(t), newSeekingRig(t)
	alone.clock.RunUntil(time.Minute)
	for _, r := range []*rig{unmeasured, alone, beside} {
		r.write(0, 1, 2, 3)
	}
	unmeasured.expectHeld(0, 1, 2, 3)
	alone.expectHeld(0, 1, 2, 3)
	beside.Submit(beside.read(100))
	beside.Submit(&blockdev.Request{Op: blockdev.OpWrite, FUA: true, Offset: 200 * piece, Length: 4096, Completion: blockdev.NewWaiter()})
	beside.expectHeld(0, 1, 100, 200)
	beside.complete(0, 1, 100, 200)
	beside.expectHeld(2, 3)
}

func TestHeldWritesAreReleasedOnceTheReadersHaveGone(t *testing.T) {
	r := newSeekingRig(t)
	r.write(0, 100, 200, 300, 400, 500)
	r.expectHeld(0, 100)
	r.clock.RunUntil(time.Minute)
	r.complete(0)
	r.write(600)
	r.expectHeld(100, 200, 300, 400, 500, 600)
}

func TestMetadataNeitherHoldsWritesBackNorIsHeld(t *testing.T) {
	alone, beside := newSeekingRig(t), newSeekingRig(t)
	alone.clock.RunUntil(time.Minute)
	read := alone.read(100)
	read.Metadata = true
	alone.Submit(read)
	alone.write(0, 1, 2, 3)
	alone.expectHeld(100, 0, 1, 2, 3)
	beside.write(0, 1, 2, 3)
	beside.Submit(&blockdev.Request{Op: blockdev.OpWrite, Metadata: true, Offset: 200 * piece, Length: 4096, Completion: blockdev.NewWaiter()})
	beside.expectHeld(0, 1, 200)
}

func TestCallingOffPrefetchFailsNoWrite(t *testing.T) {
	r := newSeekingRig(t)
	r.write(0, 1, 2, 3)
	r.Prefetch(r.read(50))
	cancelled := errors.New("cancelled")
	r.FailWaiting(cancelled)
	r.expectHeld(0, 1, 2, 3)
	if !errors.Is(r.results[50], cancelled) {
		t.Errorf("the prefetch ended with %v", r.results[50])
	}
}

func TestExtentIsContinuedOutOfTurnForAWhile(t *testing.T) {
	r := newSeekingRig(t)
	for name := range int64(5) {
		r.Prefetch(r.read(name))
	}
	r.Prefetch(r.read(500))
	const pieces = 300
	for name := int64(5); name < pieces; name++ {
		r.Prefetch(r.read(name))
	}
	served := 0
	for ; r.held[0].Offset != 500*piece; served++ {
		if served == 0 {
			r.clock.RunUntil(r.clock.Now() + 7500*time.Microsecond)
		}
		r.clock.RunUntil(r.clock.Now() + 2500*time.Microsecond)
		r.complete(r.held[0].Offset / piece)
	}
	// A seek is worth three pieces.
	if want := 3 * 2 * extentSeeks; served < want-1 || served > want+1 {
		t.Errorf("%d pieces went before the older request, want about %d", served, want)
	}
}

func TestHeldWritesAreSorted(t *testing.T) {
	r := newSeekingRig(t)
	r.write(700, 800, 10, 500, 12, 11)
	r.complete(700, 800)
	r.expectHeld(10, 11, 12, 500)
}

// newSortingRig has seen its disk pass over the first piece of an extent.
func newSortingRig(t *testing.T) *rig {
	r := newSeekingRig(t)
	r.prefetch(700, 701)
	r.expectHeld(700, 701)
	r.clock.RunUntil(20 * time.Millisecond)
	r.complete(701)
	r.clock.RunUntil(30 * time.Millisecond)
	r.complete(700)
	return r
}

func (r *rig) prefetch(names ...int64) {
	for _, name := range names {
		r.Prefetch(r.read(name))
	}
}

func TestExtentOpensWithOnePieceOnADiskThatSortsThem(t *testing.T) {
	r := newSortingRig(t)
	r.prefetch(10, 11, 12)
	r.expectHeld(10)
	r.complete(10)
	r.expectHeld(11, 12)
}

func TestOpeningThatHangsIsNotWaitedFor(t *testing.T) {
	r := newSortingRig(t)
	r.prefetch(10, 11, 12)
	r.clock.RunUntil(time.Second)
	r.expectHeld(10, 11, 12)
}
