package drive

import (
	"time"

	"ssrd/internal/disk/blockdev"
)

// stuckAfter is how long a drive with work may finish none before all its reads count as late.
const stuckAfter = time.Second

// Hedgeable is the Then of a read that another member could serve too.
type Hedgeable interface {
	blockdev.Completion
	// DoneLate gets the device's answer to a read that was given up.
	DoneLate(err error)
}

// GiveUpLateReads ends hedgeable reads with a *blockdev.AbandonedError, so that their
// submitters ask another member. A read is given up if isLate says so of its age. Prefetch
// that still waits in the queue is offered only once the drive is stuck. It returns how
// many hedgeable reads are left.
func (d *Drive) GiveUpLateReads(isLate func(lengthBytes int64, age time.Duration, stuck bool) bool) (left int) {
	var given []*IO
	now := time.Now()
	d.mu.Lock()
	if d.completions != d.seenCompletions || d.inFlight.Len() == 0 {
		d.seenCompletions, d.progressAt = d.completions, now
	}
	for io := range d.inFlight.All() {
		if !io.Hedge || io.givenUp != nil {
			continue
		}
		since := io.submitted.Add(time.Duration(io.queued.Load()))
		stuck := now.Sub(d.progressAt) >= stuckAfter && now.Sub(io.submitted) >= stuckAfter
		if (stuck || io.startTick.Load() != 0) && isLate(io.Request.Length, now.Sub(since), stuck) {
			io.givenUp = make(chan struct{})
			given = append(given, io)
			d.lateReads.Add(1)
		} else {
			left++
		}
	}
	d.mu.Unlock()
	for _, io := range given {
		io.Then.Done(&blockdev.AbandonedError{Released: io.givenUp})
	}
	return left
}

// Late reports whether the device still holds a read that was given up.
func (d *Drive) Late() bool { return d.lateReads.Load() > 0 }

// Backlog is the number of requests that the drive holds.
func (d *Drive) Backlog() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.held
}

// SeekTime is the measured time of a small scattered read, or 0 while that is unknown.
func (d *Drive) SeekTime() time.Duration { return d.queue.SeekTime() }

// ServiceTime is the measured time of a scattered read, or 0 while that is unknown.
func (d *Drive) ServiceTime(lengthBytes int64) time.Duration { return d.queue.ServiceTime(lengthBytes) }
