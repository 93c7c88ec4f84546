package diskmodel

import (
	"time"

	"ssrd/internal/base/clock"
	"ssrd/internal/disk/blockdev"
)

const (
	linkBytesPerSecond = 550e6
	commandTime        = 30 * time.Microsecond
	// The oldest read is passed over for no longer than readPatience.
	readPatience = 500 * time.Millisecond
	// Cached writes are put in place after idleTime without a command, or once the cache is half full.
	idleTime     = 50 * time.Millisecond
	placingBytes = 2 << 20 // at a time
	// A flush puts runs of longRunBytes in place. It saves shorter ones in a journal, from which
	// the disk could recover them, and so they stay in the cache.
	longRunBytes                   = 256 << 10
	journalTime, journalTimePerRun = 9 * time.Millisecond, 90 * time.Microsecond
)

// HardDisk is a Device with a turning platter, read-ahead and a write cache.
// FUA costs a whole flush, as on SATA under Linux. Zero and trim are free.
type HardDisk struct {
	clock     clock.Clock
	sizeBytes int64
	platter
	read    readCache
	written writeCache

	commands fifo[command]           // reads and flushes
	writes   fifo[*blockdev.Request] // that the cache has not taken yet
	flush    *blockdev.Request       // is under way, and keeps writes out

	head        spot
	busy        bool
	writesTurn  bool
	lastCommand time.Duration
	alarmSet    bool

	unanswered int
	stats      Stats
	freeAt     time.Duration
}

type command struct {
	*blockdev.Request
	arrived time.Duration
}

// Info implements blockdev.Device.
func (d *HardDisk) Info() blockdev.Info {
	return blockdev.Info{Name: d.Name, SizeBytes: d.sizeBytes, SectorBytes: 512, FastZero: true, Rotational: true}
}

// Clock implements Device.
func (d *HardDisk) Clock() clock.Clock { return d.clock }

// Stats implements Device. It counts requests as they come.
func (d *HardDisk) Stats() Stats { return d.stats.until(d.clock.Now(), d.freeAt) }

// Busy implements Device.
func (d *HardDisk) Busy() bool { return d.unanswered > 0 }

// Close implements blockdev.Device. Requests in flight still finish.
func (d *HardDisk) Close() error { return nil }

// Submit implements blockdev.Device.
func (d *HardDisk) Submit(r *blockdev.Request) {
	d.lastCommand = d.clock.Now()
	d.unanswered++
	d.stats.count(r)
	switch {
	case r.Op == blockdev.OpWrite:
		d.writes.push(r)
	case r.Op == blockdev.OpZero || r.Op == blockdev.OpTrim:
		d.answer(r, 0)
	case r.Op == blockdev.OpFlush || !d.answerFromCache(r):
		d.commands.push(command{r, d.lastCommand})
	}
}

// Kick implements blockdev.Device.
func (d *HardDisk) Kick() {
	for d.acceptWrites(); !d.busy && d.step(); {
		d.acceptWrites()
	}
}

func (d *HardDisk) answer(r *blockdev.Request, after time.Duration) {
	d.clock.AfterFunc(after, func() {
		d.unanswered--
		r.Completion.Done(nil)
	})
}

func timeAt(bytesPerSecond float64, bytes int64) time.Duration {
	return time.Duration(float64(bytes) / bytesPerSecond * float64(time.Second))
}

func (d *HardDisk) answerFromCache(r *blockdev.Request) bool {
	if d.read.missingFrom(r.Offset) < r.Offset+r.Length {
		return false
	}
	d.read.noteHit(r.Offset, r.Offset+r.Length)
	d.answer(r, timeAt(linkBytesPerSecond, r.Length))
	return true
}

func (d *HardDisk) acceptWrites() {
	for d.flush == nil && d.writes.count > 0 && d.written.hasRoom((*d.writes.at(0)).Length, d.WriteCacheBytes) {
		r := d.writes.remove(0)
		d.lastCommand = d.clock.Now()
		if d.written.add(run{d.spotAt(r.Offset), r.Offset + r.Length}); r.FUA {
			d.commands.push(command{r, d.lastCommand})
		} else {
			d.answer(r, commandTime+timeAt(linkBytesPerSecond, r.Length))
		}
	}
}

// step does the most urgent thing, and reports false if there is none.
func (d *HardDisk) step() bool {
	idleIn := d.lastCommand + idleTime - d.clock.Now()
	switch {
	case d.flush != nil:
		d.continueFlush()
	case d.readAhead(d.read.busyEnd):
	case d.commands.count > 0 && (d.writes.count == 0 || !d.writesTurn):
		d.writesTurn = true
		d.serve(d.commands.remove(d.choose()).Request)
	case (d.writes.count > 0 || d.written.bytes > d.WriteCacheBytes/2 || idleIn <= 0) && d.place(0):
		d.writesTurn = false
	case d.readAhead(d.read.idleEnd):
	case len(d.written.runs) > 0 && !d.alarmSet:
		d.alarmSet = true
		d.clock.AfterFunc(idleIn, func() {
			d.alarmSet = false
			d.Kick()
		})
	default:
		return false
	}
	return true
}

// choose returns the index of the command to serve next. No read passes a flush.
func (d *HardDisk) choose() (best int) {
	now := d.clock.Now()
	if now-d.commands.at(0).arrived >= readPatience {
		return 0
	}
	var soonest time.Duration
	for i := 0; i < min(d.commands.count, d.QueueDepth) && d.commands.at(i).Op == blockdev.OpRead; i++ {
		r := d.commands.at(i)
		from := d.read.missingFrom(r.Offset)
		if from >= r.Offset+r.Length {
			return i
		}
		if reach := d.reachTime(now, d.head, d.spotAt(from), 0); i == 0 || reach < soonest {
			best, soonest = i, reach
		}
	}
	return best
}

func (d *HardDisk) serve(r *blockdev.Request) {
	if r.Op != blockdev.OpRead {
		d.flush = r
	} else if !d.answerFromCache(r) {
		d.transfer(run{d.spotAt(d.read.missingFrom(r.Offset)), r.Offset + r.Length}, 0, func() {
			d.read.noteRead(r.Offset, r.Offset+r.Length)
			d.answer(r, 0)
		})
	}
}

// readAhead takes one step towards an offset, if there is one to take.
func (d *HardDisk) readAhead(end int64) bool {
	s := d.read.growing
	if end = min(end, d.sizeBytes, d.head.offset+aheadStepBytes); s == nil || end <= s.end {
		return false
	}
	d.transfer(run{d.head, end}, 0, func() { s.end = end })
	return true
}

// place starts to write the nearest cached run of at least leastBytes, if there is one.
func (d *HardDisk) place(leastBytes int64) bool {
	index := d.written.soonest(d.platter, d.clock.Now(), d.head, leastBytes)
	if index < 0 {
		return false
	}
	r := d.written.take(d.platter, index, placingBytes)
	d.read.growing = nil
	d.transfer(r, writeSettle, func() { d.written.bytes -= r.bytes() })
	return true
}

func (d *HardDisk) continueFlush() {
	if d.place(longRunBytes) {
		return
	}
	c := &d.written
	var cost time.Duration
	if runs := min(c.freshRuns, int64(len(c.runs))); runs > 0 {
		cost = journalTime + time.Duration(runs)*journalTimePerRun + timeAt(d.OuterBytesPerSecond, min(c.freshBytes, c.bytes))
		d.read.growing = nil
	}
	d.occupy(cost, func() {
		d.answer(d.flush, 0)
		d.flush, c.freshRuns, c.freshBytes = nil, 0, 0
	})
}

func (d *HardDisk) transfer(r run, settle time.Duration, then func()) {
	end := d.spotAt(r.end)
	cost := d.reachTime(d.clock.Now(), d.head, r.spot, settle) + end.along - r.along
	d.head = end
	d.occupy(cost, then)
}

func (d *HardDisk) occupy(cost time.Duration, then func()) {
	d.busy, d.freeAt = true, d.clock.Now()+cost
	d.stats.Busy += cost
	d.clock.AfterFunc(cost, func() {
		then()
		d.busy = false
		d.Kick()
	})
}
