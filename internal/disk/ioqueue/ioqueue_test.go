package ioqueue

import (
	"errors"
	"slices"
	"testing"

	"ssrd/internal/base/clock"
	"ssrd/internal/disk/blockdev"
)

const piece = 512 << 10

// rig is a queue over a device that holds every request. Requests are named by
// their offset in pieces.
type rig struct {
	*Queue
	t       *testing.T
	clock   clock.Virtual
	held    []*blockdev.Request
	results map[int64]error
}

type holdingDevice struct{ rig *rig }

func (d holdingDevice) Submit(r *blockdev.Request) { d.rig.held = append(d.rig.held, r) }
func (d holdingDevice) Clock() clock.Clock         { return &d.rig.clock }
func (holdingDevice) Kick()                        {}

func newRig(t *testing.T, prefetches int64) *rig {
	r := &rig{t: t, results: map[int64]error{}}
	r.Queue = New(holdingDevice{r})
	for name := range prefetches {
		r.Prefetch(r.read(name))
	}
	return r
}

func (r *rig) read(name int64) *blockdev.Request {
	done := blockdev.CompletionFunc(func(err error) { r.results[name] = err })
	return &blockdev.Request{Offset: name * piece, Length: piece, Completion: done}
}

func (r *rig) complete(names ...int64) {
	for _, name := range names {
		i := slices.IndexFunc(r.held, func(h *blockdev.Request) bool { return h.Offset == name*piece })
		request := r.held[i]
		r.held = slices.Delete(r.held, i, i+1)
		request.Completion.Done(nil)
	}
}

func (r *rig) expectHeld(want ...int64) {
	r.t.Helper()
	var got []int64
	for _, request := range r.held {
		got = append(got, request.Offset/piece)
	}
	if !slices.Equal(got, want) || r.inFlight() != len(want) {
		r.t.Fatalf("the device holds %v (inFlight is %d), want %v", got, r.inFlight(), want)
	}
}

func TestDemandPassesPrefetch(t *testing.T) {
	r := newRig(t, 12)
	r.expectHeld(0, 1, 2, 3, 4)
	r.Submit(r.read(100))
	r.complete(0, 1, 2, 3, 4)
	r.expectHeld(100)
	r.complete(100)
	r.expectHeld(5, 6, 7, 8, 9)
}

func TestConstantDemandDoesNotStarvePrefetch(t *testing.T) {
	r := newRig(t, 0)
	for name := range int64(5) {
		r.Submit(r.read(100 + name))
	}
	for name := range int64(10) {
		r.Prefetch(r.read(name))
	}
	r.complete(100, 101, 102)
	r.expectHeld(103, 104)
	r.complete(103)
	r.expectHeld(104, 0, 1, 2, 3, 4)
	r.complete(0, 1, 2, 3, 4)
	r.expectHeld(104)
}

func TestShortPrefetchRidesWithTheReadItContinues(t *testing.T) {
	r := newRig(t, 0)
	r.Submit(r.read(100))
	for _, name := range []int64{50, 101} {
		short := r.read(name)
		short.Length = 4096
		r.Prefetch(short)
	}
	r.expectHeld(100, 101)
}

func TestFlushHoldsNothingBack(t *testing.T) {
	r := newRig(t, 0)
	r.Submit(&blockdev.Request{Op: blockdev.OpFlush, Offset: 100 * piece})
	r.Prefetch(r.read(0))
	r.expectHeld(100, 0)
}

func TestExpedite(t *testing.T) {
	r := newRig(t, 8)
	r.Expedite(0) // already at the device
	r.Expedite(6 * piece)
	r.expectHeld(0, 1, 2, 3, 4, 6)
	r.complete(0, 1, 2, 3, 4, 6)
	r.expectHeld(5, 7)
}

func TestWithdraw(t *testing.T) {
	r := newRig(t, 8)
	unwanted := errors.New("unwanted")
	r.Withdraw(0, func(blockdev.Completion) bool { return true }, unwanted) // already at the device
	r.Withdraw(5*piece, func(blockdev.Completion) bool { return false }, unwanted)
	r.Withdraw(6*piece, func(blockdev.Completion) bool { return true }, unwanted)
	if len(r.results) != 1 || !errors.Is(r.results[6], unwanted) {
		t.Fatalf("results %v, want only piece 6 withdrawn", r.results)
	}
	r.complete(0, 1, 2, 3, 4)
	r.expectHeld(5, 7)
}

func TestFailWaiting(t *testing.T) {
	r := newRig(t, 7)
	gone := errors.New("gone")
	r.FailWaiting(gone)
	r.complete(0, 1, 2, 3, 4)
	if len(r.results) != 7 || r.results[4] != nil || !errors.Is(r.results[6], gone) || !errors.Is(r.results[5], gone) || r.Busy() {
		t.Fatalf("results %v, busy %v", r.results, r.Busy())
	}
}

func TestCostKeepsAStreamOnItsSpindleUntilThatIsBehind(t *testing.T) {
	used, idle := newRig(t, 0), newRig(t, 0)
	used.Prefetch(used.read(100))
	if used.Cost(101*piece, piece, true) >= idle.Cost(101*piece, piece, true) {
		t.Error("a short wait should beat a seek")
	}
	for name := range int64(16) {
		used.Prefetch(used.read(101 + name))
	}
	if used.Cost(117*piece, piece, true) <= idle.Cost(117*piece, piece, true) {
		t.Error("a seek should beat a long wait")
	}
}
