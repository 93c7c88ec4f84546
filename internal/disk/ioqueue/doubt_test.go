package ioqueue

import (
	"errors"
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
)

// withdrawOne withdraws a prefetch that waits behind the window, and lets the window finish.
func (r *rig) withdrawOne() {
	for name := range int64(6) {
		r.Prefetch(r.read(700 + name))
	}
	r.Withdraw(705*piece, func(blockdev.Completion) bool { return true }, errors.New("withdrawn"))
	r.drain()
}

// drain completes all requests at a hard disk's pace.
func (r *rig) drain() {
	for end := int64(-1); len(r.held) > 0; {
		took := 2500 * time.Microsecond
		if r.held[0].Offset != end {
			took = 10 * time.Millisecond
		}
		r.clock.RunUntil(r.clock.Now() + took)
		end = r.held[0].Offset + piece
		r.complete(r.held[0].Offset / piece)
	}
}

func TestWindowIsNarrowWhileWithdrawalsOutnumberDemand(t *testing.T) {
	for name, c := range map[string]struct {
		demands int
		later   time.Duration
		want    []int64
	}{
		"after withdrawals": {want: []int64{0, 1}},
		"long after":        {later: time.Minute, want: []int64{0, 1, 2, 3, 4}},
		"beside demand":     {demands: 3, want: []int64{0, 1, 2, 3, 4}},
	} {
		t.Run(name, func(t *testing.T) {
			r := newSeekingRig(t)
			for range 3 {
				r.withdrawOne()
			}
			for range c.demands {
				r.Submit(r.read(800))
				r.drain()
			}
			r.clock.RunUntil(r.clock.Now() + c.later)
			r.Prefetch(r.read(600))
			r.drain()
			for name := range int64(8) {
				r.Prefetch(r.read(name))
			}
			r.expectHeld(c.want...)
		})
	}
}

func TestExtentIsNotContinuedOutOfTurnAfterAWithdrawal(t *testing.T) {
	r := newSeekingRig(t)
	r.withdrawOne()
	for _, name := range []int64{0, 1, 2, 3, 4, 500, 5} {
		r.Prefetch(r.read(name))
	}
	r.complete(0)
	r.expectHeld(1, 2, 3, 4, 500)
}
