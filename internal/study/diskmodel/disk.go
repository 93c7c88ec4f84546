package diskmodel

import (
	"time"

	"ssrd/internal/base/clock"
	"ssrd/internal/disk/blockdev"
)

const (
	// reorderDepth is how many of the oldest requests the disk chooses among, as
	// with SATA's command queue.
	reorderDepth = 32
	// patienceSeeks is how long the disk may go without turning to its oldest request.
	patienceSeeks = 25
)

// Disk is the Device of a Profile.
type Disk struct {
	clock     clock.Clock
	profile   Profile
	sizeBytes int64

	waiting    fifo[*blockdev.Request]
	serving    *blockdev.Request
	travelling fifo[*blockdev.Request] // served, and waiting out the latency
	headOffset int64
	freeAt     time.Duration
	turnedAt   time.Duration // when it last turned to the oldest of several requests
	stats      Stats

	// Method values, made once, since each allocates.
	onServed, onArrived func()
}

// New returns an idle disk with its head at offset 0.
func New(clk clock.Clock, profile Profile, sizeBytes int64) *Disk {
	d := &Disk{clock: clk, profile: profile, sizeBytes: sizeBytes}
	d.onServed, d.onArrived = d.served, d.arrived
	return d
}

// Info implements blockdev.Device.
func (d *Disk) Info() blockdev.Info {
	return blockdev.Info{Name: d.profile.Name, SizeBytes: d.sizeBytes, SectorBytes: 512, FastZero: true}
}

// Clock implements Device.
func (d *Disk) Clock() clock.Clock { return d.clock }

// SetProfile changes the timing of the requests that the disk has not begun. The latency must stay the same.
func (d *Disk) SetProfile(profile Profile) { d.profile = profile }

// Submit implements blockdev.Device. An idle disk does nothing until Kick.
func (d *Disk) Submit(r *blockdev.Request) { d.waiting.push(r) }

// Kick implements blockdev.Device.
func (d *Disk) Kick() {
	if d.serving != nil || d.waiting.count == 0 {
		return
	}
	now := d.clock.Now()
	d.serving = d.waiting.remove(d.choose(now))
	cost := d.account(d.serving)
	d.freeAt = now + cost
	d.clock.AfterFunc(cost, d.onServed)
}

// Close implements blockdev.Device. Requests in flight still finish.
func (d *Disk) Close() error { return nil }

// Stats implements Device.
func (d *Disk) Stats() Stats { return d.stats.until(d.clock.Now(), d.freeAt) }

// Busy implements Device.
func (d *Disk) Busy() bool { return d.serving != nil || d.travelling.count > 0 }

// Utilisation is the share of the clock's time that the disk has been busy.
func (d *Disk) Utilisation() float64 {
	return float64(d.Stats().Busy) / float64(max(d.clock.Now(), 1))
}

// choose returns the index of the waiting request to serve next.
func (d *Disk) choose(now time.Duration) int {
	candidates := min(d.waiting.count, reorderDepth)
	if candidates == 1 {
		return 0
	}
	best, soonest := 0, d.reachTime(*d.waiting.at(0))
	if now-d.turnedAt < patienceSeeks*(d.profile.Seek+d.profile.FullStroke/2) {
		for i := 1; i < candidates && soonest > 0; i++ {
			if reach := d.reachTime(*d.waiting.at(i)); reach < soonest {
				best, soonest = i, reach
			}
		}
	}
	if best == 0 {
		d.turnedAt = now
	}
	if soonest < d.profile.Seek || soonest == 0 {
		return best
	}
	return d.startOfRun(best, candidates)
}

// startOfRun walks back from a request through the waiting ones that lead up to it
// without a seek. A disk that has to seek anyway starts with the first of them.
func (d *Disk) startOfRun(index, candidates int) int {
	for i := 0; i < candidates; i++ {
		r := *d.waiting.at(i)
		gap := (*d.waiting.at(index)).Offset - r.Offset - r.Length
		if transfers(r) && r.Length > 0 && gap >= 0 && d.profile.transferTime(gap) < d.profile.Seek {
			index, i = i, -1
		}
	}
	return index
}

// transfers reports whether r needs the head. Flush, zero and trim are free.
func transfers(r *blockdev.Request) bool {
	return r.Op == blockdev.OpRead || r.Op == blockdev.OpWrite
}

func (d *Disk) reachTime(r *blockdev.Request) time.Duration {
	if !transfers(r) {
		return 0
	}
	return d.profile.moveTime(r.Offset-d.headOffset, d.sizeBytes)
}

// account moves the head past r, and returns how long that takes.
func (d *Disk) account(r *blockdev.Request) time.Duration {
	if !transfers(r) {
		return 0
	}
	cost := d.reachTime(r) + d.profile.transferTime(r.Length)
	d.headOffset = r.Offset + r.Length
	d.stats.Busy += cost
	d.stats.count(r)
	return cost
}

func (d *Disk) served() {
	r := d.serving
	d.serving = nil
	// A real disk has moved on before the host can react to a completion.
	d.Kick()
	if d.profile.Latency == 0 {
		r.Completion.Done(nil)
		return
	}
	d.travelling.push(r)
	d.clock.AfterFunc(d.profile.Latency, d.onArrived)
}

func (d *Disk) arrived() { d.travelling.remove(0).Completion.Done(nil) }
