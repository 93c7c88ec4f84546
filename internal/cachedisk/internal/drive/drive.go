// Package drive is one open cache disk. It retries writes, gives up on a disk that hangs,
// and remembers why the disk can no longer be relied on.
package drive

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"ssrd/internal/base/list"
	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/disk/blockdev"
)

const (
	writeTries = 3
	// wornReads is how many reads may fail, or give wrong bytes, before the disk is worn.
	wornReads = 20
)

// Health is what has happened to a drive.
type Health struct {
	// Fault is why the drive takes no more writes. Reads are still tried, unless it hung.
	Fault error
	// Worn is set after many bad reads. The drive still takes writes.
	Worn                            bool
	ReadBytes, WrittenBytes, Errors int64
}

// Drive is safe for concurrent use.
type Drive struct {
	device    blockdev.Device
	onTrouble func()
	needsKick atomic.Bool
	troubled  atomic.Bool
	closed    chan struct{}

	mu       sync.Mutex
	health   Health
	badReads int
	hung     bool
	inFlight list.List[io] // oldest first
	// The watchdog counts ticks, so that a paused process does not blame its disks.
	tick, progressTick int64
	header             header.Header
}

// New takes over a device. onTrouble is called when the drive fails and when it becomes
// worn, and must not block.
func New(device blockdev.Device, onTrouble func()) *Drive {
	return &Drive{device: device, onTrouble: onTrouble, closed: make(chan struct{})}
}

// Info describes the device.
func (d *Drive) Info() blockdev.Info { return d.device.Info() }

// io is a request at the device.
type io struct {
	drive     *Drive
	request   blockdev.Request
	then      blockdev.Completion
	node      list.Node[io]
	tries     int
	startTick int64
	released  chan struct{} // made when it is abandoned
}

// Submit starts a request. If the drive cannot take it, it completes inside Submit. A
// write or flush that fails has failed the drive. Any request may end with a
// *blockdev.AbandonedError.
func (d *Drive) Submit(r *blockdev.Request) {
	d.mu.Lock()
	if err := d.health.Fault; err != nil && (d.hung || r.Op != blockdev.OpRead) {
		d.mu.Unlock()
		r.Completion.Done(err)
		return
	}
	started := &io{drive: d, request: *r, then: r.Completion, startTick: d.tick}
	started.request.Completion = started
	if d.inFlight.Len() == 0 {
		d.progressTick = d.tick
	}
	d.inFlight.Push(&started.node, started)
	d.mu.Unlock()
	d.device.Submit(&started.request)
	d.needsKick.Store(true)
}

// Kick starts what was submitted.
func (d *Drive) Kick() {
	if d.needsKick.Load() && d.needsKick.Swap(false) {
		d.device.Kick()
	}
}

// Done takes the device's answer.
func (i *io) Done(err error) {
	d, r := i.drive, &i.request
	d.mu.Lock()
	if i.released != nil {
		d.mu.Unlock()
		close(i.released)
		return
	}
	d.progressTick = d.tick
	outage := errors.Is(err, blockdev.ErrDisconnected) || errors.Is(err, blockdev.ErrWritesLost)
	// A flush that failed may have lost other writes, and a second one would hide that.
	// FUA may be a write and a flush.
	if i.tries++; err != nil && r.Op == blockdev.OpWrite && !r.FUA && !outage && i.tries < writeTries {
		d.health.Errors++
		d.mu.Unlock()
		d.device.Submit(r)
		d.device.Kick()
		return
	}
	d.inFlight.Remove(&i.node)
	if err == nil && r.Op == blockdev.OpRead {
		d.health.ReadBytes += r.Length
	} else if err == nil {
		d.health.WrittenBytes += r.Length
	}
	d.mu.Unlock()
	switch {
	case err == nil:
	case r.Op == blockdev.OpRead && !errors.Is(err, blockdev.ErrWritesLost):
		d.NoteBadRead()
	case r.Op == blockdev.OpFlush:
		d.Fail(fmt.Errorf("a flush failed: %w", d.causeOf(err)))
	default:
		d.Fail(fmt.Errorf("a write failed: %w", d.causeOf(err)))
	}
	i.then.Done(err)
}

// causeOf names a disk's removal, which the kernel may report as a lack of space.
func (d *Drive) causeOf(err error) error {
	if removable, ok := d.device.(blockdev.Removable); ok {
		return cmp.Or(removable.Removed(), err)
	}
	return err
}

// NoteBadRead counts a read that failed or gave wrong bytes.
func (d *Drive) NoteBadRead() {
	d.mu.Lock()
	d.health.Errors++
	d.badReads++
	worn := d.badReads == wornReads
	d.health.Worn = d.health.Worn || worn
	d.mu.Unlock()
	if worn {
		d.troubled.Store(true)
		d.onTrouble()
	}
}

// Fail stops writes to the drive. The first cause is kept.
func (d *Drive) Fail(cause error) {
	d.mu.Lock()
	first := d.health.Fault == nil
	if first {
		d.health.Fault = cause
		d.health.Errors++
	}
	d.mu.Unlock()
	if first {
		d.troubled.Store(true)
		d.onTrouble()
	}
}

// Troubled reports whether the drive has failed or is worn. It takes no lock.
func (d *Drive) Troubled() bool { return d.troubled.Load() }

// Health returns the drive's state and counters.
func (d *Drive) Health() Health {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.health
}

// Close releases the device, and ends Watch.
func (d *Drive) Close() error {
	close(d.closed)
	return d.device.Close()
}
