package drive

import (
	"sync/atomic"
	"time"

	"ssrd/internal/disk/blockdev"
)

const (
	// A read is late after lateFactor times what its fallback would need, and minLateness.
	lateFactor  = 3
	minLateness = 25 * time.Millisecond
	// Sending reads twice must not overload a pair that is merely busy. So each costs the credit
	// that readsPerHedge requests earn, and a disk saves up for only a few.
	readsPerHedge = 20
	maxCredit     = 8 * readsPerHedge
	// After a stall of stuckAfter, reads go without credit, and from the queue too.
	stuckAfter = time.Second
	// The reads in flight are looked at less often the longer no new one arrives.
	shortestLook = minLateness / 2
	longestLook  = time.Second
)

// Hedgeable is the Then of a read that has a Fallback.
type Hedgeable interface {
	blockdev.Completion
	// DoneLate gets the device's answer to a read that was given up.
	DoneLate(err error)
}

// hedger ends late reads with a *blockdev.AbandonedError, so that they go to their fallback.
type hedger struct {
	drive     *Drive
	credit    atomic.Int32
	lateReads atomic.Int32 // given up, and still at the device

	// These are guarded by drive.mu. pause is zero while the timer is not set.
	timer *time.Timer
	pause time.Duration
}

// Late reports whether the device still holds a read that was given up.
func (d *Drive) Late() bool { return d.hedger.lateReads.Load() > 0 }

// lookSoon follows the arrival of a read that has a fallback. It needs drive.mu.
func (h *hedger) lookSoon() {
	switch {
	case h.timer == nil:
		h.timer = time.AfterFunc(shortestLook, h.look)
	case h.pause != shortestLook:
		h.timer.Reset(shortestLook)
	}
	h.pause = shortestLook
}

func (h *hedger) look() {
	d, now := h.drive, time.Now()
	stuck := d.queue.Pace().Stall >= stuckAfter
	var late []*IO
	d.mu.Lock()
	h.pause = 0
	for io := range d.inFlight.All() {
		if io.Fallback == nil || io.givenUp != nil {
			continue
		}
		if age := now.Sub(io.submitted); h.givesUp(io, age, stuck && age >= stuckAfter) {
			io.givenUp = make(chan struct{})
			h.lateReads.Add(1)
			late = append(late, io)
		} else {
			h.pause = min(max(age/2, shortestLook), longestLook) // the last is the youngest
		}
	}
	if h.pause > 0 {
		h.timer.Reset(h.pause)
	}
	d.mu.Unlock()
	for _, io := range late {
		io.Then.Done(&blockdev.AbandonedError{Released: io.givenUp})
	}
}

// givesUp takes the credit for a read that is late. Time in our own queue does not count.
func (h *hedger) givesUp(io *IO, age time.Duration, stuck bool) bool {
	other, r := io.Fallback, &io.Request
	age -= time.Duration(io.queued.Load())
	if age < minLateness || !stuck && io.startTick.Load() == 0 || other.Retired() || other.Late() ||
		age < lateFactor*other.queue.Expected(r.Offset, r.Length, io.background) {
		return false
	}
	return stuck || h.spend() || other.hedger.spend()
}

func (h *hedger) earn() {
	if h.credit.Load() < maxCredit {
		h.credit.Add(1)
	}
}

func (h *hedger) spend() bool {
	enough := h.credit.Load() >= readsPerHedge
	if enough {
		h.credit.Add(-readsPerHedge)
	}
	return enough
}
