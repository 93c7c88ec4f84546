package simulation

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
	"ssrd/raid"
)

var excuseBadTable = excuse("the state failed, for a bad sector in the table of a last member, or of both mirrors")

// recover starts with every disk working, though bad sectors and damage stay. It requires
// a full recovery.
func (w *world) recover() {
	w.useClones()
	w.lies, w.recovering = false, true
	if !w.startToRecover() {
		return
	}
	if w.cache != nil {
		w.submitAudit()
		if w.drainFully(); w.failure == nil && w.oneIn(3) {
			// The members alone must now have all the data.
			if w.cut(); !w.startToRecover() {
				return
			}
		}
	}
	if w.oneIn(2) {
		w.submitAudit()
		w.finish()
	}
	if !w.restoreRedundancy() || w.restriping() && !w.finishRestripe() {
		return
	}
	w.submitAudit()
	w.finish()
	if w.rewriteUnreadable(); w.status.LostBytes > 0 {
		w.rest() // status goes by the table, which lags behind a log that was replayed
	}
	if w.status.LostBytes > 0 {
		w.fail(fmt.Errorf("every block has a good copy, yet %d bytes are listed as lost", w.status.LostBytes))
	}
	w.compareMirrors(false)
	mixed := w.hasSumLog() && w.status.Checksums.WeakBytes > 0
	if w.failure == nil && (mixed || slices.ContainsFunc(w.disks, (*disk).isFlawed)) {
		w.scrubFully()
		if w.compareMirrors(true); mixed {
			w.requireConverted()
		}
	}
	if w.failure == nil && w.drills {
		w.holdDrill()
	}
}

// startToRecover names cache disks only if there may be a log, and then the best ones.
func (w *world) startToRecover() bool {
	var l launch
	if w.copies.mayExist {
		w.listBestCacheDisks()
		l = launch{mode: cachedisk.WriteThrough, direct: true}
	}
	for listed := math.MaxInt; len(w.config.Disks) < listed; { // a refusal may advise leaving one out
		listed = len(w.config.Disks)
		w.start(l, false, noFaults)
	}
	if errors.Is(w.refusal, raid.ErrWriteLog) {
		w.followCacheAdvice(w.refusal, false, noFaults)
	}
	if !w.serving() && l.direct && !w.copies.attached {
		w.start(launch{}, false, noFaults) // a first attachment was cut short, and may have made no log
	}
	if !w.serving() {
		w.fail(fmt.Errorf("the array does not assemble: %w", w.refusal))
	}
	return w.failure == nil
}

// restoreRedundancy reports whether the array is clean.
func (w *world) restoreRedundancy() bool {
	stopped := func() bool {
		return w.idle() && slices.ContainsFunc(w.status.Tasks, func(t raid.Task) bool { return w.isListFull(t.Error) && w.needsMarks(t) })
	}
	for slot := range w.members {
		// A rebuild has to wait for a swap in its pair.
		w.runUntil(func() bool {
			other := w.status.Members[slot^(w.mirrors-1)]
			return other.Successor == "" || other.SuccessorProblem != "" || stopped()
		})
		if m := w.status.Members[slot]; !stopped() && (m.State == raid.MemberFailed || m.State == raid.MemberMissing) && (m.Successor == "" || m.SuccessorProblem != "") {
			w.replaceWithNew(slot)
			w.finish()
		}
	}
	clean := func() bool { return w.isClean() && w.idle() }
	ended := w.runUntil(func() bool { return clean() || stopped() })
	if clean() {
		w.tally.count(excuseBadTable, w.status.State != raid.StateClean)
		return w.failure == nil
	}
	if w.tally.count(excuseStoppedByBad, ended); !ended {
		w.fail(fmt.Errorf("the array never became clean: it is %s, with %+v", w.status.State, w.status.Tasks[max(0, len(w.status.Tasks)-2):]))
	}
	return false
}

// isClean allows for the state "failed" that lasts while the latest request of each member of a
// column is a read of a bad sector in its table.
func (w *world) isClean() bool {
	return w.status.State == raid.StateClean || w.status.State == raid.StateFailed && slices.ContainsFunc(w.disks, func(d *disk) bool {
		return d.isActive() && !w.anyActive(d.column, func(other *disk) bool { return other.table.bad == 0 })
	})
}

// idle leaves aside a restripe, which waits for all else.
func (w *world) idle() bool {
	return !slices.ContainsFunc(w.status.Tasks, func(t raid.Task) bool { return t.State == raid.TaskRunning && t.Kind != raid.TaskRestripe })
}

// rewriteUnreadable writes each block that has no good copy, which must bring it back.
func (w *world) rewriteUnreadable() {
	for b := range int(w.sizeBytes / blockBytes) {
		if w.failure == nil && w.goodCopy(b, w.now, (*disk).isActive) == nil {
			w.submitChangeWith(blockdev.OpWrite, cellsOf(b), true, nil)
			w.finish()
			w.submitRead(cellsOf(b), nil)
			w.finish()
		}
	}
}

func (w *world) scrubFully() {
	w.logf("scrub")
	w.call(func() error { _, err := w.volume.Scrub(true); return err }, w.fail)
	if w.finish(); !w.runUntil(w.idle) {
		w.fail(fmt.Errorf("a scrub never ended: %+v", w.status.Tasks[len(w.status.Tasks)-1]))
	}
}

// requireConverted follows a scrub of an array that was upgraded from format 2.
func (w *world) requireConverted() {
	if w.tally[conversions]++; w.status.Checksums.WeakBytes > 0 {
		w.fail(fmt.Errorf("a scrub has left checksums of format 2: %+v", *w.status.Checksums))
	}
}

// compareMirrors requires equal mirrors. Flawed blocks may differ until a scrub, which
// must leave none.
func (w *world) compareMirrors(scrubbed bool) {
	for b := range int(w.sizeBytes / blockBytes) {
		column, place := w.locate(b)
		var first []byte
		for _, d := range w.disks {
			if d.column != column || !d.isActive() {
				continue
			}
			content, spot := d.Peek(offsetOf(place), blockBytes), &d.spots[place]
			flawed := spot.bad != 0 || spot.damaged || !w.isVouchedFor(d, b, w.now)
			switch {
			case flawed && !scrubbed:
			case spot.bad != 0 && !bytes.Equal(content, zeroBlock[:]): // a scrub skips holes
				w.fail(fmt.Errorf("a scrub has left block %d unreadable on %s", b, d.name))
			case !w.isCurrent(content, b):
				w.fail(fmt.Errorf("the array is clean, but block %d is wrong on %s", b, d.name))
			case first == nil:
				first = content
			case !bytes.Equal(first, content):
				w.fail(fmt.Errorf("the array is clean, but its mirrors differ in block %d", b))
			}
		}
	}
}
