package simulation

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
	"ssrd/raid"
)

var (
	cleanStops  = situation("clean stops")
	keptLogs    = situation("clean stops that left a log")
	detachments = situation("detachments")
)

const (
	// closingDrainTime is how long a stop drains the log before it leaves the rest.
	closingDrainTime = 20 * time.Second
	// tailMarkPeriod is how long the members' mark may lag behind the log's tail.
	tailMarkPeriod = 10 * time.Second
)

// leadUpToCut chooses what the cut will interrupt or follow.
func (w *world) leadUpToCut(faultOdds int) {
	if w.cacheSwitch != nil && w.detaching { // a change of cache disks is under way
		if w.await(100, faultOdds); w.oneIn(3) {
			w.stop(faultOdds)
		}
		return
	}
	switch n := w.random.IntN(20); {
	case w.faultyCache && !w.readOnly && w.isLogging() && w.oneIn(6):
		w.outrunSnapshots()
	case (faultOdds == noFaults || w.isLogging()) && w.isUntroubled() && w.oneIn(2):
		w.rideOutOutage()
	case n < 5:
		w.stop(faultOdds)
	case w.readOnly:
	case n >= 16 && w.lying():
		w.damageBeforeCut()
	case n >= 12 && n < 16 && w.faultyCache && w.isLogging():
		w.spoilLatestRecords()
	case n >= 14 && n < 18:
		w.workUntilPromise(faultOdds)
	case w.cache == nil:
	case n < 9:
		w.detach()
		w.work(w.random.IntN(100), faultOdds)
	case n < 10:
		w.awaitEmptyLog()
	case (n == 10 || n == 18) && w.isLogging():
		w.loseCancellation()
	case n == 19 && w.isLogging():
		w.loseCacheDisksInTurn()
	case n < 14:
		w.finish()
		w.submitOverwrites()
		w.finish()
	}
}

func (w *world) workUntilPromise(faultOdds int) {
	w.justPromised = false
	for steps := 0; steps < 40 && !w.justPromised; steps++ {
		w.work(1, faultOdds)
	}
}

// outrunSnapshots drains the log past a snapshot of every cache disk, and gives the members
// time to note that. The next start finds the snapshots, and must not take them for the log.
func (w *world) outrunSnapshots() {
	for _, d := range w.copies.listed {
		w.snapshotCacheDisk(d)
	}
	since, loggedBytes := w.now, w.cacheStatus.Log.LoggedBytes
	w.submitChange(blockdev.OpWrite, w.anyBlock(), nil)
	w.awaitEmptyLog()
	drained, until := w.cacheStatus.Log.UsedBytes == 0, time.Now().Add(tailMarkPeriod)
	w.runUntil(func() bool { return time.Now().After(until) && len(w.pending(false)) == 0 })
	troubled := w.anyColumnInDoubt() || slices.ContainsFunc(w.allDisks, func(d *disk) bool {
		return d.role != out && !d.isAway() && (d.troubledAt >= since || d.delay > 0 || d.wornOut || d.failsFlushes)
	})
	for _, d := range w.copies.listed {
		d.cache.snapshot.outrun = drained && !troubled && w.isLogging() && w.cacheStatus.Log.LoggedBytes > loggedBytes
	}
}

// loseCacheDisksInTurn stops both cache disks together, and one reports that a moment before the
// other. Only that one returns.
func (w *world) loseCacheDisksInTurn() {
	w.writeDurably(w.anyBlock())
	disks := w.copies.currentDisks(isReliable)
	if len(disks) < 2 {
		return
	}
	w.hang(disks[1])
	w.pull(disks[0], false)
	w.submitChangeWith(blockdev.OpWrite, w.anyBlock(), true, nil)
	w.workFor(time.Second)
	disks[1].cache.gone = true
}

// awaitEmptyLog requires an idle log to drain, and write-back to end if a disk has failed.
func (w *world) awaitEmptyLog() {
	w.finish()
	status, since := &w.cacheStatus, w.now
	if !w.runUntil(func() bool {
		return status.Log.UsedBytes == 0 && status.State != cachedisk.StateDraining || w.drainRefused || w.hasOnlyBadBlocks() || w.copies.mayBeGone(since)
	}) {
		w.fail(fmt.Errorf("an idle log was never drained: %+v", *status))
	}
}

func (w *world) closer() func() error {
	if w.array != nil {
		return w.array.Close
	}
	return w.cache.Close
}

// stop starts a clean stop, which is as good as a flush.
func (w *world) stop(faultOdds int) {
	if w.array == nil {
		w.finish() // as the array does
	}
	if w.brief && !w.readOnly {
		w.submitRereads()
		w.finish()
	}
	w.logf("stop")
	w.stopping = true
	r, began := w.asFlush("the stop's "), time.Now()
	w.call(w.closer(), func(err error) {
		switch w.logf("stopped: %v", err); {
		case w.killed || w.readOnly:
		case err != nil:
			w.excuseAtClient(r, err)
		default:
			w.noteStop(r.sentAt, time.Since(began))
		}
	})
	slow := w.cached && w.oneIn(2)
	for slow && w.calls > 0 && time.Since(began) <= closingDrainTime {
		w.sleep(hangTimeout / 4)
		for range len(w.pending(false)) {
			w.advance(false)
		}
	}
	switch n := w.random.IntN(4); {
	case slow || n < 2 && w.cached:
		w.finish()
	case n < 3:
		w.await(80, faultOdds)
	default: // the members have a new mark, or some have been told of the stop
		for until := w.superblockWrites + 1 + w.random.IntN(2*w.members); w.superblockWrites < until && w.advance(false); {
		}
	}
}

// asFlush stands for a command that may fail whenever a flush may.
func (w *world) asFlush(name string) *request {
	return &request{Request: blockdev.Request{Op: blockdev.OpFlush}, name: name, sentAt: w.now}
}

// noteStop requires that a clean stop leaves a log only if it could not drain it.
func (w *world) noteStop(sentAt moment, took time.Duration) {
	w.tally[cleanStops]++
	w.copies.discreditFailed(nil, w.now)
	w.promised.flushed(w.promised.now, w.now, false)
	w.noteFlushed(w.stored.now, sentAt, false)
	if took < closingDrainTime && w.isCalm() && !w.anyColumnDown(sentAt) {
		w.passCalmTime(recentTime)
	}
	if !w.anyColumnDown(sentAt) && !w.keepsLogOnFailedDisks() { // or the new epoch may not have been recorded
		w.copies.epochAt = sentAt
	}
	switch {
	case w.cache == nil || w.cache.Status().Log.CapacityBytes == 0:
		w.copies.dropped(w.now)
	case took < closingDrainTime && !w.copies.mayBeGone(sentAt) && !w.drainRefused && w.cache.Status().Log.BadBytes == 0 && !w.anyColumnDown(sentAt):
		w.fail(errors.New("the stop left a log that it could have drained"))
	default:
		w.tally[keptLogs]++
	}
}

func (w *world) detach() {
	w.logf("detach")
	c, r := w.cache, w.asFlush("the detaching's ")
	w.detaching, w.copies.attached = true, false
	w.call(func() error { return c.Detach(context.Background()) }, func(err error) {
		switch w.logf("detached: %v", err); {
		case w.killed:
		case errors.Is(err, raid.ErrWriteLog):
			w.noteBadBlocksRefusal(err)
		case err != nil:
			w.excuseAtClient(r, err)
		default:
			w.tally[detachments]++
		}
		w.detaching = false
	})
}

// keepsLogOnFailedDisks reports whether a stop has left a log, and no disk that could carry it into a new epoch.
func (w *world) keepsLogOnFailedDisks() bool {
	if w.cache == nil {
		return false
	}
	status := w.cache.Status()
	return status.Log.CapacityBytes > 0 && !slices.ContainsFunc(status.Disks, func(d cachedisk.DiskStatus) bool {
		return d.State == cachedisk.DiskActive || d.State == cachedisk.DiskWorn
	})
}
