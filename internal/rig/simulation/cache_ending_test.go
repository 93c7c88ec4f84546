package simulation

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
)

const (
	// closingDrainTime is how long a stop drains the log before it leaves the rest.
	closingDrainTime = 20 * time.Second
	// tailMarkPeriod is how long the members' mark may lag behind the log's tail.
	tailMarkPeriod = 10 * time.Second
)

// leadUpToCut chooses what the cut will interrupt or follow.
func (w *cacheWorld) leadUpToCut(faultOdds int) {
	switch n := w.random.IntN(20); {
	case n < 5:
		w.stop(faultOdds)
	case w.readOnly:
	case n < 9 && w.cache != nil:
		w.detach()
		w.work(w.random.IntN(100), faultOdds)
	case n < 10:
		w.awaitEmptyLog()
	case n < 12 && w.faulty && w.isLogging():
		w.outrunSnapshots()
	case n < 14:
		w.finish()
		w.submitOverwrites()
		w.finish()
	case n < 18:
		w.workUntilPromise(faultOdds)
	}
}

func (w *cacheWorld) workUntilPromise(faultOdds int) {
	w.promised = false
	for steps := 0; steps < 40 && !w.promised; steps++ {
		w.work(1, faultOdds)
	}
}

// outrunSnapshots drains the log past a snapshot of every cache disk, and gives the members
// time to note that. The next start finds the snapshots, and must not take them for the log.
func (w *cacheWorld) outrunSnapshots() {
	for _, d := range w.copies.listed {
		w.takeSnapshot(d)
	}
	loggedBytes := w.status.Log.LoggedBytes
	w.submitChange(blockdev.OpWrite, w.anyCells(1).widened(blockCells), nil)
	w.awaitEmptyLog()
	drained, until := w.status.Log.UsedBytes == 0, time.Now().Add(tailMarkPeriod)
	w.runUntil("the wait for the mark", func() bool { return time.Now().After(until) && len(w.pending()) == 0 })
	troubled := slices.ContainsFunc(w.disks, func(d *cacheWorldDisk) bool { return d.dead || d.hung || d.wornOut })
	for _, d := range w.copies.listed {
		d.copy.snapshot.outrun = drained && !troubled && w.isLogging() && w.status.Log.LoggedBytes > loggedBytes
	}
}

// awaitEmptyLog requires an idle log to drain, and write-back to end if a disk has failed.
func (w *cacheWorld) awaitEmptyLog() {
	if w.finish(); w.cache != nil && !w.readOnly {
		w.runUntil("the draining of an idle log", func() bool {
			return w.status.Log.UsedBytes == 0 && w.status.State != cachedisk.StateDraining || w.membersRefused || w.copies.mayBeGone()
		})
	}
}

func (w *cacheWorld) closer() func() error {
	if w.array != nil {
		return w.array.Close
	}
	return w.cache.Close
}

// stop starts a clean stop, which is as good as a flush.
func (w *cacheWorld) stop(faultOdds int) {
	if w.array == nil {
		w.finish() // as the array does
	}
	if w.brief && !w.readOnly {
		w.submitRereads()
		w.finish()
	}
	w.logf("stop")
	w.stopping = true
	sentAt, began := w.now, time.Now()
	w.call(w.closer(), func(err error) {
		switch w.logf("stopped: %v", err); {
		case w.killed || w.readOnly:
		case err != nil:
			w.excuse(&cacheRequest{Request: flushRequest}, fmt.Errorf("the stop: %w", err))
		default:
			w.tally[cleanStops]++
			w.ledger.flushed(sentAt, w.now)
			w.copies.epochAt = sentAt
			w.noteStop(time.Since(began))
		}
	})
	slow := w.oneIn(4)
	for slow && w.calls > 0 && time.Since(began) <= closingDrainTime {
		w.sleep(hangTimeout / 4)
	}
	switch n := w.random.IntN(4); {
	case slow || n < 2:
		w.finish()
	case n < 3:
		w.await(60, faultOdds)
	default: // the members have a new mark, and the volume has not yet been closed
		for until := w.superblockWrites + 1 + w.random.IntN(2*w.members); w.superblockWrites < until && w.advance(); {
		}
	}
}

// noteStop requires that a clean stop leaves a log only if it could not drain it.
func (w *cacheWorld) noteStop(took time.Duration) {
	switch {
	case w.cache == nil || w.cache.Status().Log.CapacityBytes == 0:
		w.copies.dropped(w.now)
	case took < closingDrainTime && !w.copies.mayBeGone() && !w.membersRefused:
		w.fail(errors.New("the stop left a log that it could have drained"))
	default:
		w.tally[keptLogs]++
	}
}

func (w *cacheWorld) detach() {
	w.logf("detach")
	c := w.cache
	w.detaching, w.copies.attached = true, false
	w.call(func() error { return c.Detach(context.Background()) }, func(err error) {
		switch w.logf("detached: %v", err); {
		case w.killed:
		case err != nil:
			w.excuse(&cacheRequest{Request: flushRequest}, fmt.Errorf("detaching: %w", err))
		default:
			w.tally[detachments]++
		}
		w.detaching = false
	})
}
