package drive

import (
	"errors"
	"time"

	"ssrd/internal/disk/blockdev"
)

const (
	// writeRetries is how often a failed write is sent again before its disk is blamed.
	writeRetries = 2
	// These space out the tries of a request that waits for its disk to return.
	shortestHoldPause = 200 * time.Millisecond
	longestHoldPause  = 2 * time.Second
)

// retrier sends failed requests again. Its times are guarded by drive.mu.
type retrier struct {
	drive *Drive
	// outageSeenAt is when a request last met the outage, or zero once the disk has answered.
	outageBeganAt, outageSeenAt time.Time
}

// noteAnswer needs drive.mu.
func (t *retrier) noteAnswer(err error) {
	if !IsOutage(err) {
		t.outageSeenAt = time.Time{}
	}
}

// retry sends a failed request again if that is safe and may help, and reports whether so.
func (t *retrier) retry(io *IO, err error) bool {
	d, op := t.drive, io.Request.Op
	switch {
	case errors.Is(err, ErrCancelled) && !io.speculative:
		// A repair or a write of checksums waited in the same queue as the prefetch.
		t.resend(io, d.queue.Prefetch)
		return true
	case errors.Is(err, blockdev.ErrWritesLost):
		if lost := d.flusher.noteAbsence(err); op == blockdev.OpFlush {
			return !lost && t.hold(io, err)
		}
		// The device refuses all work until a flush has heard of the loss.
		d.send(&IO{Request: blockdev.Request{Op: blockdev.OpFlush}, Then: blockdev.CompletionFunc(func(error) {})})
		return t.hold(io, err)
	case errors.Is(err, blockdev.ErrDisconnected):
		return t.hold(io, err)
	case op == blockdev.OpRead, IsOutage(err), errors.Is(err, blockdev.ErrSlowZero):
		return false
	case op == blockdev.OpFlush:
		return false // a second one would claim success for what the first has lost
	}
	return t.repeatChange(io)
}

func (t *retrier) repeatChange(io *IO) bool {
	d := t.drive
	d.mu.Lock()
	// FUA may be a write and a flush, so it is as safe to repeat as a flush.
	safe := io.retries < writeRetries && !io.abandoned && !d.retired.Load() && (!io.Request.FUA || !d.ledger.unflushed())
	if safe {
		d.counters.Errors++
	}
	d.mu.Unlock()
	if safe {
		io.retries++
		t.resend(io, d.queue.Submit)
	}
	return safe
}

// hold keeps a request for a disk that may yet return. The limit counts from the start of
// the outage, or else requests that wait for each other would each take the whole of it.
func (t *retrier) hold(io *IO, cause error) bool {
	d := t.drive
	limit, now := d.owner.HoldLimit(d, cause), time.Now()
	d.mu.Lock()
	if now.Sub(t.outageSeenAt) > limit {
		t.outageBeganAt = now
	}
	t.outageSeenAt = now
	waited := max(now.Sub(t.outageBeganAt), now.Sub(io.submitted))
	d.mu.Unlock()
	if d.Retired() || waited >= limit {
		return false
	}
	d.failing.Store(true)
	time.AfterFunc(min(max(waited/4, shortestHoldPause), longestHoldPause, limit-waited), func() { t.resend(io, d.queue.Submit) })
	return true
}

// resend starts nothing that its submitter has been told to give up on.
func (t *retrier) resend(io *IO, enqueue func(*blockdev.Request)) {
	d := t.drive
	d.mu.Lock()
	unwanted := io.abandoned || d.retired.Load()
	io.absences = d.ledger.absences
	d.mu.Unlock()
	if unwanted {
		d.finish(io, ErrRetired)
		return
	}
	enqueue(&io.Request)
	d.queue.Kick()
}
