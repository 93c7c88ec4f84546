package drive

import (
	"sync/atomic"
	"time"

	"ssrd/internal/disk/blockdev"
)

const (
	ticksPerTimeout = 4
	// stragglerTimeouts is how long one request may take while others complete. In a
	// deep queue on a slow disk, age alone says little.
	stragglerTimeouts = 4
	// presencePeriod is how soon a disk that was pulled, or a lost link, is noticed without any request.
	presencePeriod = 2 * time.Second
)

// watchdog counts ticks and not time, so that a paused process does not blame its disks.
type watchdog struct {
	drive        *Drive
	tick         atomic.Uint64 // from 1
	progressTick uint64        // guarded by drive.mu
}

// Watch calls onHang whenever the drive has had work and finished none of it for timeout, and
// onLinkLost for as long as that holds. It tells the Owner while the disk is gone. It does no I/O, and
// returns when stop is closed or the drive is released.
func (d *Drive) Watch(timeout time.Duration, stop <-chan struct{}, onHang func(*Drive), onLinkLost func()) {
	ticks, presence := time.Tick(max(timeout/ticksPerTimeout, time.Millisecond)), time.Tick(presencePeriod)
	for {
		select {
		case <-stop:
			return
		case <-d.released:
			return
		case <-presence:
			d.checkPresence(onLinkLost)
		case <-ticks:
			if !d.maySpinUp() && d.watchdog.hangs() {
				d.failing.Store(true)
				onHang(d)
			}
		}
	}
}

func (d *Drive) checkPresence(onLinkLost func()) {
	switch err := d.Removed(); {
	case d.Retired():
	case err != nil:
		d.failing.Store(true)
		d.owner.Fault(d, err)
	case d.LinkState() == blockdev.LinkLost:
		onLinkLost()
	}
}

// noteProgress needs drive.mu.
func (w *watchdog) noteProgress() { w.progressTick = w.tick.Load() }

func (w *watchdog) hangs() bool {
	d := w.drive
	d.mu.Lock()
	defer d.mu.Unlock()
	now := w.tick.Add(1)
	hangs := d.inFlight.Len() > 0 && now-w.progressTick > ticksPerTimeout
	// Time spent in our own queue is not the disk's fault.
	for io := d.inFlight.First(); io != nil && !hangs; io = io.node.Next() {
		started := io.startTick.Load()
		hangs = started != 0 && now-started > stragglerTimeouts*ticksPerTimeout
	}
	return hangs
}
