package drive

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"ssrd/internal/base/clock"
	"ssrd/internal/disk/blockdev"
)

const (
	// writeRetries is how often a failed write is sent again before its member is blamed.
	writeRetries = 2
	// These space out the tries of a request that waits for its member to return.
	shortestHoldPause = 200 * time.Millisecond
	longestHoldPause  = 2 * time.Second
)

// IsOutage reports whether an error concerns the whole member, and not some of its sectors.
func IsOutage(err error) bool {
	return err != nil && (errors.Is(err, blockdev.ErrDisconnected) || errors.Is(err, blockdev.ErrWritesLost) ||
		errors.Is(err, ErrRetired) || errors.Is(err, ErrCancelled) || Abandonment(err) != nil)
}

// retry sends a failed request again if that is safe and may help, and reports whether so.
// A flush that failed is never repeated, since the second would claim success for what
// the first has lost.
func (d *Drive) retry(io *IO, err error) bool {
	r := &io.Request
	if errors.Is(err, blockdev.ErrWritesLost) {
		d.noteLoss(err)
		if r.Op == blockdev.OpFlush {
			return false
		}
		// The device refuses all work until a flush has heard of the loss.
		d.send(&IO{Request: blockdev.Request{Op: blockdev.OpFlush}, Then: blockdev.CompletionFunc(func(error) {})})
	}
	if errors.Is(err, blockdev.ErrWritesLost) || errors.Is(err, blockdev.ErrDisconnected) {
		return d.hold(io, err)
	}
	if r.Op == blockdev.OpRead || r.Op == blockdev.OpFlush || io.retries == writeRetries || IsOutage(err) || errors.Is(err, blockdev.ErrSlowZero) {
		return false
	}
	d.mu.Lock()
	// FUA may be a write and a flush, so it is as safe to repeat as a flush.
	safe := !io.abandoned && !d.retired.Load() && (!r.FUA || d.changes == d.flushed)
	if safe {
		d.counters.Errors++
	}
	d.mu.Unlock()
	if safe {
		io.retries++
		d.resend(io)
	}
	return safe
}

// hold keeps a request for a member that may yet return. The limit counts from the start of
// the outage, or else requests that wait for each other would each take the whole of it.
func (d *Drive) hold(io *IO, cause error) bool {
	limit, now := d.owner.HoldLimit(d, cause), time.Now()
	d.mu.Lock()
	if now.Sub(d.outageSeenAt) > limit {
		d.outageBeganAt = now
	}
	d.outageSeenAt = now
	waited := max(now.Sub(d.outageBeganAt), now.Sub(io.submitted))
	d.mu.Unlock()
	if d.Retired() || waited >= limit {
		return false
	}
	d.failing.Store(true)
	time.AfterFunc(min(max(waited/4, shortestHoldPause), longestHoldPause, limit-waited), func() { d.resend(io) })
	return true
}

func (d *Drive) resend(io *IO) {
	if d.Retired() {
		d.finish(io, ErrRetired)
		return
	}
	d.queue.Submit(&io.Request)
	d.queue.Kick()
}

// noteLoss tells the owner before any request can succeed again.
func (d *Drive) noteLoss(cause error) {
	d.mu.Lock()
	if d.lost == nil {
		d.lost = fmt.Errorf("writes may have been lost: %s: %w", d.Info.Name, cause)
	}
	err := d.lost
	d.mu.Unlock()
	d.owner.Fault(d, err)
}

// link leads to a drive's device, which changes only when a disk returns under a new name.
type link struct {
	current atomic.Pointer[blockdev.Device]
}

func (l *link) device() blockdev.Device    { return *l.current.Load() }
func (l *link) Submit(r *blockdev.Request) { l.device().Submit(r) }
func (l *link) Kick()                      { l.device().Kick() }

// clockedLink passes a model disk's virtual clock on to the queue.
type clockedLink struct {
	*link
	clocked
}

type clocked interface{ Clock() clock.Clock }

// Removed says why the disk is gone, or returns nil. It does no I/O.
func (d *Drive) Removed() error {
	if removable, ok := d.link.device().(blockdev.Removable); ok {
		return removable.Removed()
	}
	return nil
}

// Reattach goes on with a disk that was removed and has come back as another device. It
// reports false, and leaves the device to the caller, if the drive has been retired.
func (d *Drive) Reattach(device blockdev.Device) bool {
	d.mu.Lock()
	unflushed := d.changes > d.flushed
	d.mu.Unlock()
	if unflushed {
		d.noteLoss(errors.New("the disk was removed with writes not yet flushed"))
	}
	d.mu.Lock()
	if d.retired.Load() {
		d.mu.Unlock()
		return false
	}
	old := *d.link.current.Swap(&device)
	d.mu.Unlock()
	old.Kick()
	_ = old.Close() // it is gone
	d.failing.Store(false)
	return true
}

// Grow measures the disk again, after extending a file to wantBytes.
func (d *Drive) Grow(wantBytes int64) (sizeBytes int64, err error) {
	device := d.link.device()
	if grower, ok := device.(blockdev.Grower); ok {
		return grower.Grow(wantBytes)
	}
	return device.Info().SizeBytes, nil
}
