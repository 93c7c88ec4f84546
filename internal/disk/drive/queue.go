package drive

import (
	"time"

	"ssrd/internal/disk/blockdev"
)

// Submit sends demand work. It needs a Kick.
//
// A device may do FUA as a write and a flush, and does not say which of them failed. So beside
// unflushed changes, one passing error would count as their loss. The drive then takes the two
// steps itself, and can try the first again.
func (d *Drive) Submit(io *IO) {
	if io.flushAfter = io.Request.FUA && d.flusher.hasChangesToLose(); io.flushAfter {
		io.Request.FUA, io.Request.Provisional = false, true
	}
	d.submit(io, false)
}

// submit lets demand pass a request that is in the background, but never cancels it.
func (d *Drive) submit(io *IO, background bool) {
	switch io.speculative = false; {
	case io.Request.Op == blockdev.OpFlush:
		d.flusher.join(io.Then)
	case !d.track(io, background):
	case background:
		d.queue.Prefetch(&io.Request)
	default:
		d.queue.Submit(&io.Request)
	}
}

// send starts a request at once, even a flush.
func (d *Drive) send(io *IO) {
	if d.track(io, false) {
		d.queue.Submit(&io.Request)
		d.queue.Kick()
	}
}

// Prefetch queues a read that demand may pass, and that may be cancelled. It needs a Kick.
func (d *Drive) Prefetch(io *IO) {
	if io.speculative, io.flushAfter = true, false; d.track(io, true) {
		d.queue.Prefetch(&io.Request)
	}
}

// Kick starts what was submitted.
func (d *Drive) Kick() { d.queue.Kick() }

// Expedite turns the waiting prefetch at memberOffset into demand.
func (d *Drive) Expedite(memberOffset int64) { d.queue.Expedite(memberOffset) }

// Withdraw is CancelPrefetch for the one read at memberOffset.
func (d *Drive) Withdraw(memberOffset int64) {
	d.queue.Withdraw(memberOffset, func(c blockdev.Completion) bool {
		io, ok := c.(*IO)
		return ok && io.speculative
	}, ErrCancelled)
}

// CancelPrefetch ends, with ErrCancelled, what was given to Prefetch and still waits.
func (d *Drive) CancelPrefetch() { d.queue.FailWaiting(ErrCancelled) }

// Cost is lower for the mirror that would answer sooner.
func (d *Drive) Cost(memberOffset, lengthBytes int64, prefetch bool) int64 {
	return d.queue.Cost(memberOffset, lengthBytes, prefetch)
}

// SeekBytes is what the disk could transfer in the time of one seek, or zero.
func (d *Drive) SeekBytes() int64 { return d.queue.SeekBytes() }

// ServiceTime is the measured time of a scattered read, or 0 while that is unknown.
func (d *Drive) ServiceTime(lengthBytes int64) time.Duration { return d.queue.ServiceTime(lengthBytes) }
