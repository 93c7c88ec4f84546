package drive

import (
	"fmt"
	"syscall"
	"time"

	"ssrd/internal/disk/blockdev"
)

const (
	ticksPerTimeout = 4
	// stragglerTimeouts is how long one request may take while others complete.
	stragglerTimeouts = 4
)

// Watch fails the drive if it is unplugged, or has work and finishes none of it for
// timeout. It returns when the drive is closed.
func (d *Drive) Watch(timeout time.Duration) {
	ticker := time.NewTicker(max(timeout/ticksPerTimeout, time.Millisecond))
	defer ticker.Stop()
	for {
		select {
		case <-d.closed:
			return
		case <-ticker.C:
		}
		if removable, ok := d.device.(blockdev.Removable); ok {
			if err := removable.Removed(); err != nil {
				d.Fail(err)
			}
		}
		if d.hangs() {
			d.Fail(fmt.Errorf("no answer for %v: %w", timeout, syscall.EIO))
			d.abandon()
			return
		}
	}
}

func (d *Drive) hangs() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.tick++
	oldest := d.inFlight.First()
	return oldest != nil && (d.tick-d.progressTick > ticksPerTimeout || d.tick-oldest.startTick > stragglerTimeouts*ticksPerTimeout)
}

// abandon ends the requests of a failed drive, though the device still holds them.
func (d *Drive) abandon() {
	var abandoned []*io
	d.mu.Lock()
	d.hung = true
	for i := d.inFlight.First(); i != nil; i = d.inFlight.First() {
		d.inFlight.Remove(&i.node)
		i.released = make(chan struct{})
		abandoned = append(abandoned, i)
	}
	d.mu.Unlock()
	if aborter, ok := d.device.(blockdev.Aborter); ok {
		aborter.Abort()
	}
	for _, i := range abandoned {
		i.then.Done(&blockdev.AbandonedError{Released: i.released})
	}
}
