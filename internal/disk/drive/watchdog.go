package drive

import (
	"time"

	"ssrd/internal/disk/blockdev"
)

const (
	ticksPerTimeout = 4
	// stragglerTimeouts is how long one request may take while others complete. In a
	// deep queue on a slow disk, age alone says little.
	stragglerTimeouts = 4
)

// Watch calls onHang whenever the drive has had work and finished none of it for
// timeout. It returns when stop is closed or the drive is released. Counting ticks
// keeps clocks off the data path, and a paused process does not blame its disks.
func (d *Drive) Watch(timeout time.Duration, stop <-chan struct{}, onHang func(*Drive)) {
	ticker := time.NewTicker(max(timeout/ticksPerTimeout, time.Millisecond))
	defer ticker.Stop()
	for {
		select {
		case <-stop:
			return
		case <-d.released:
			return
		case <-ticker.C:
			if d.hangs() {
				onHang(d)
			}
		}
	}
}

func (d *Drive) hangs() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	now := d.tick.Add(1)
	hangs := d.inFlight.Len() > 0 && now-d.progressTick > ticksPerTimeout
	// Time spent in our own queue is not the disk's fault.
	for io := d.inFlight.First(); io != nil && !hangs; io = io.node.Next() {
		started := io.startTick.Load()
		hangs = started != 0 && now-started > stragglerTimeouts*ticksPerTimeout
	}
	if hangs {
		d.failing.Store(true)
	}
	return hangs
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

// Abandon ends a retired drive's requests with a *blockdev.AbandonedError, though
// the device still holds them.
func (d *Drive) Abandon() {
	d.queue.FailWaiting(ErrRetired)
	var given []blockdev.Completion
	d.mu.Lock()
	for io := range d.inFlight.All() {
		d.unlink(io)
		io.abandoned = true
		if io.givenUp == nil {
			given = append(given, io.Then)
		}
	}
	d.mu.Unlock()
	for _, then := range given {
		then.Done(&blockdev.AbandonedError{Released: d.released})
	}
}
