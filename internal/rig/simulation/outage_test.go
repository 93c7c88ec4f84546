package simulation

import (
	"fmt"
	"slices"
	"time"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
	"ssrd/raid"
)

// The excuses let an error pass while a disk is out, and for a while afterwards. The outages
// here are on an array that has no other trouble, so that the outcome can be demanded.

var (
	linkBlips     = situation("outages of every link of a column")
	drainOutages  = situation("outages of a column under a dirty log")
	logOutages    = situation("outages of every cache disk")
	passingErrors = situation("single write errors beside a log")
)

// isUntroubled reports whether nothing has gone wrong that could cost a request.
func (w *world) isUntroubled() bool {
	return !w.readOnly && w.calls == 0 && !w.decay && !w.lies && !w.anyColumnInDoubt() && w.status.State == raid.StateClean && w.cacheStatus.Log.BadBytes == 0 &&
		!slices.ContainsFunc(w.allDisks, func(d *disk) bool {
			return d.faulted || d.role == successor || d.cache != nil && (d.cache.lies || len(d.cache.flaws) > 0)
		})
}

func (w *world) rideOutOutage() {
	if w.finish(); !w.isUntroubled() {
		return
	}
	column := w.random.IntN(len(w.columns))
	members := slices.DeleteFunc(slices.Clone(w.disks), func(d *disk) bool { return d.column != column || !d.isActive() })
	switch n := w.random.IntN(3); {
	case !w.isLogging():
		w.blipLinks(members)
	case n == 0:
		w.interruptDrain(members)
	case n == 1:
		w.interruptCacheDisks()
	default:
		w.failOneWrite(members)
	}
}

// pullBriefly takes disks away together, and brings them back.
func (w *world) pullBriefly(disks []*disk, power bool, duration time.Duration) {
	for _, d := range disks {
		w.pull(d, power)
	}
	w.cureAfter(duration)
}

// cureAfter ends an outage, and gives ssrd a moment to find the disks again.
func (w *world) cureAfter(duration time.Duration) {
	w.workFor(duration)
	w.cureAll()
	w.workFor(3 * time.Second)
}

// workFor lets time pass in short steps, since no disk answers during one.
func (w *world) workFor(duration time.Duration) {
	w.settle()
	for until := time.Now().Add(duration); time.Now().Before(until); {
		if !w.advance(false) {
			w.sleep(time.Second / 4)
		}
	}
}

// flawlessly requires that the requests succeed which are in flight during work.
func (w *world) flawlessly(work func()) {
	w.flawless = true
	work()
	w.finish()
	w.flawless = false
}

// blipLinks requires that reads wait for a column whose members all drop for a moment.
func (w *world) blipLinks(members []*disk) {
	w.submitFlush(nil)
	w.finish()
	if !w.runUntil(func() bool { return w.dirtyRegions(members[0].column) == 0 }) || !w.isUntroubled() {
		return
	}
	w.tally[linkBlips]++
	w.flawlessly(func() {
		w.submitAudit()
		w.pullBriefly(members, false, time.Second/2)
	})
}

func (w *world) logSomeBlocks() {
	for range 1 + w.random.IntN(4) {
		w.submitChangeWith(blockdev.OpWrite, w.anyBlock(), w.oneIn(2), nil)
	}
	w.settle()
}

// interruptDrain requires that the log writes again what a column has lost in a short absence.
func (w *world) interruptDrain(members []*disk) {
	// What went past the log, it could not write again.
	w.submitFlush(nil)
	w.finish()
	bypassedBytes := w.cacheStatus.Log.BypassedBytes
	w.logSomeBlocks()
	w.finish()
	w.submitFlush(nil)
	w.finish()
	drainedBytes := w.cacheStatus.Log.DrainedBytes
	w.runUntil(func() bool { return w.cacheStatus.Log.DrainedBytes > drainedBytes || w.cacheStatus.Log.UsedBytes == 0 })
	if w.cacheStatus.Log.BypassedBytes > bypassedBytes || !w.isUntroubled() {
		return
	}
	if w.tally[drainOutages]++; w.oneIn(2) { // one host has all members
		members = slices.DeleteFunc(slices.Clone(w.disks), func(d *disk) bool { return !d.isActive() })
	}
	w.pullBriefly(members, w.oneIn(2), time.Second)
	w.requireRecovery()
}

// interruptCacheDisks requires that the last copy of the log is waited for, and taken back.
// An outage that is shorter than the timeout costs no request.
func (w *world) interruptCacheDisks() {
	w.tally[logOutages]++
	w.logSomeBlocks()
	w.submitFlush(nil)
	if w.oneIn(2) {
		w.finish()
	}
	disks, duration := w.copies.currentDisks(isPresent), pick(w.random, time.Second, hangTimeout/4, 2*hangTimeout)
	w.flawless = duration < hangTimeout
	if w.submitAudit(); w.oneIn(2) {
		w.pullBriefly(disks, false, duration)
	} else {
		for _, d := range disks {
			w.hang(d)
		}
		w.cureAfter(duration)
	}
	w.requireRecovery()
}

// failOneWrite requires that a write is tried again after a passing error, on any disk.
func (w *world) failOneWrite(members []*disk) {
	d := pick(w.random, append(members, w.copies.currentDisks(isPresent)...)...)
	w.logf("%s will fail one write", d.name)
	w.tally[passingErrors]++
	w.flawlessly(func() {
		d.failsNextWrite = true
		w.submitOverwrites()
	})
	w.requireRecovery()
}

// requireRecovery gives ssrd time. The log must then have drained, and all must work.
func (w *world) requireRecovery() {
	w.finish()
	if !w.runUntil(func() bool {
		return w.cacheStatus.Log.UsedBytes == 0 && (w.isLogging() || w.cacheStatus.State == cachedisk.StateWriteThrough) &&
			w.status.State == raid.StateClean
	}) {
		w.fail(fmt.Errorf("the array is %s after a passing fault, with %+v", w.status.State, w.cacheStatus))
	}
	w.flawlessly(func() {
		w.submitChange(blockdev.OpWrite, w.anyBlock(), func(error) { w.submitFlush(nil) })
		w.submitAudit()
	})
}
