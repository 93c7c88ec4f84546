package drive

import (
	"errors"
	"sync/atomic"

	"ssrd/internal/base/clock"
	"ssrd/internal/disk/blockdev"
)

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

// LinkState is always LinkUp for a local disk. It does no I/O.
func (d *Drive) LinkState() blockdev.LinkState {
	if remote, ok := d.link.device().(blockdev.Reconnecting); ok {
		return remote.LinkState()
	}
	return blockdev.LinkUp
}

// Reattach goes on with a disk that was removed and has come back as another device. It
// reports false, and leaves the device to the caller, if the drive has been retired.
func (d *Drive) Reattach(device blockdev.Device) bool {
	d.mu.Lock()
	unflushed := d.ledger.unflushed()
	d.mu.Unlock()
	if unflushed {
		d.flusher.noteAbsence(errors.New("the disk was removed with writes not yet flushed"))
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

// Uncache makes the next read of a range, which has been flushed, go to the disk.
func (d *Drive) Uncache(offset, length int64) {
	if cached, ok := d.link.device().(blockdev.Uncacher); ok && d.Info.Buffered {
		cached.Uncache(offset, length)
	}
}
