package drive

import (
	"time"

	"ssrd/internal/disk/blockdev"
)

// CanAbort reports whether Abort will work.
func (d *Drive) CanAbort() bool {
	_, ok := d.link.device().(blockdev.Aborter)
	return ok
}

// Abort fails the requests in flight if the device can, and reports whether so.
func (d *Drive) Abort() bool {
	aborter, ok := d.link.device().(blockdev.Aborter)
	if ok {
		d.queue.FailWaiting(ErrRetired)
		aborter.Abort()
	}
	return ok
}

// Abandon ends the requests in flight with a *blockdev.AbandonedError, though the device still
// holds them. An abandoned change may land at any time, so the owner must write no more.
func (d *Drive) Abandon() {
	d.queue.FailWaiting(ErrRetired)
	var given []blockdev.Completion
	d.mu.Lock()
	if d.letGo == nil && d.inFlight.Len() > 0 {
		d.letGo = make(chan struct{})
	}
	letGo := d.letGo
	for io := range d.inFlight.All() {
		d.unlink(io)
		io.abandoned = true
		if io.givenUp == nil {
			given = append(given, io.Then)
		}
	}
	d.mu.Unlock()
	for _, then := range given {
		then.Done(&blockdev.AbandonedError{Released: letGo})
	}
}

// HoldsAbandoned reports whether the device has yet to answer a request that Abandon ended.
func (d *Drive) HoldsAbandoned() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.letGo != nil
}

// NoteStrayWrites records that changes may have been left on a connection that has ended. Its server
// may still carry them out.
func (d *Drive) NoteStrayWrites() { d.strayAt.Store(new(time.Now())) }

// HadStrayWrites reports whether that has happened within a time.
func (d *Drive) HadStrayWrites(within time.Duration) bool {
	at := d.strayAt.Load()
	return at != nil && time.Since(*at) < within
}

// Retired reports whether Retire has been called.
func (d *Drive) Retired() bool { return d.retired.Load() }

// Retire refuses new work, and closes the device once it holds no request. It
// neither blocks nor completes anything, so it may be called under a lock.
func (d *Drive) Retire() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.retired.Swap(true) {
		return
	}
	if d.held == 0 {
		go d.release()
		return
	}
	go func() {
		d.queue.FailWaiting(ErrRetired)
		d.queue.Kick()
	}()
}

func (d *Drive) release() {
	_ = d.close() // Close reports it
	close(d.released)
}

// Released is closed when a retired drive's device is idle and closed. Until then
// an old write may still land, so the disk must not be opened again.
func (d *Drive) Released() <-chan struct{} { return d.released }

// IsReleased reports whether Released is closed.
func (d *Drive) IsReleased() bool {
	select {
	case <-d.released:
		return true
	default:
		return false
	}
}

// Close retires the drive and closes its device without waiting for requests.
func (d *Drive) Close() error {
	d.Retire()
	d.Abandon()
	return d.close()
}
