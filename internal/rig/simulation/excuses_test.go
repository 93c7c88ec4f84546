package simulation

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
)

var (
	excuseStopping     = excuse("an error while the array stops")
	excuseNoCopy       = excuse("an error for a block with no good copy")
	excuseColumnDown   = excuse("a failed change while a column is down")
	excuseLostWrites   = excuse("a failed change after a last member may have lost writes")
	excuseUnrecordable = excuse("a failed read of mirrors that may differ")
	excuseUnflushed    = excuse("a column that goes back to its last flush")
	excuseUnkeptTable  = excuse("a failed change while a last member keeps dropping writes of checksums")
	excusePrefetch     = excuse("a failed prefetch of a block that a member lacks")

	excuseDrainRefused = excuse("a failed change after the members have failed the log")
	excuseLogGone      = excuse("an error while part of the log has no good copy")
	excuseHalfLogged   = excuse("a failed read of an unflushed write at a read-only start")

	readsOverLostBlocks = situation("reads from the log of blocks that the members have lost")
)

// excuseAtVolume fails the seed unless the members had a reason to fail a request.
func (w *world) excuseAtVolume(r *request, err error) {
	var reason event
	switch {
	case w.stopping:
		reason = excuseStopping
	case r.prefetch && errors.Is(err, drive.ErrShunned):
		reason = excusePrefetch
	case r.Op == blockdev.OpRead:
		reason = w.reasonNotToRead(r, func(int) bool { return true })
	default:
		reason = w.reasonNotToChange(r, err)
	}
	w.accept(reason, r, err)
	w.countUnlistedDamage(r, err)
	if r.Op == blockdev.OpRead {
		return
	}
	if w.noteRefusedBlocks(r); reason != excuseNoCopy { // else no disk has failed, so the checksums still apply
		w.drainRefused = true
		w.unverify(r.blocks())
	}
}

// excuseAtClient fails the seed unless a client's request had to fail.
func (w *world) excuseAtClient(r *request, err error) {
	var reason event
	switch {
	case w.flawless:
	case r.Op != blockdev.OpRead:
		reason = cmp.Or(w.reasonNotToChange(r, err), w.reasonNotToLog(r))
		w.copies.discreditFailed(nil, w.now) // the log may have done its part without them
	case w.stopping:
		reason = excuseStopping
	default:
		reason = cmp.Or(w.reasonNotToRead(r, func(b int) bool { return !w.onlyLogHas(b, r.sent) }), w.reasonNotToReadLog(r))
	}
	w.accept(reason, r, err)
}

func (w *world) accept(reason event, r *request, err error) {
	if reason != "" {
		w.tally[reason]++
		return
	}
	var holders []string
	for b, end := r.blocks(); b < end; b++ {
		if holder := w.goodCopy(b, r.sentAt, nil); holder != nil && !slices.Contains(holders, holder.name) {
			holders = append(holders, holder.name)
		}
	}
	w.fail(fmt.Errorf("needless error: %v, with good copies on %v: %w", r, holders, err))
}

// reasonNotToRead looks at the blocks for which the members are needed.
func (w *world) reasonNotToRead(r *request, needed func(b int) bool) event {
	unsynced := false
	for b, end := r.blocks(); b < end; b++ {
		if !needed(b) {
			continue
		}
		if w.goodCopy(b, r.sentAt, nil) == nil {
			return excuseNoCopy
		}
		if r.prefetch && w.goodCopy(b, r.sentAt, (*disk).isActive) == nil { // it is not worth opening other disks
			return excusePrefetch
		}
		unsynced = unsynced || w.needsRecord(b, r.sentAt)
	}
	if unsynced && (w.anyColumnDown(r.sentAt) || w.anyColumnInDoubt()) {
		return excuseUnrecordable
	}
	return ""
}

func (w *world) reasonNotToChange(r *request, err error) event {
	switch {
	case w.anyColumnDown(r.sentAt):
		return excuseColumnDown
	case w.anyColumnInDoubt():
		return excuseLostWrites
	case w.lacksRest(r):
		return excuseNoCopy
	case w.isListFull(err.Error()) && !w.hasSumLog():
		return excuseFullList
	case errors.Is(err, drive.ErrNotKept) && slices.ContainsFunc(w.disks, func(d *disk) bool { return d.isActive() && d.miswroteSumsAt >= r.sentAt }):
		return excuseUnkeptTable
	}
	return ""
}

// lacksRest reports whether a change covers only part of a block that has no good copy.
func (w *world) lacksRest(r *request) bool {
	first, end := r.blocks()
	lacks := func(b int) bool { return !r.covers(b) && w.goodCopy(b, r.sentAt, nil) == nil }
	return first < end && (lacks(first) || lacks(end-1))
}

func (w *world) reasonNotToLog(r *request) event {
	switch {
	case !w.copies.mayExist && !w.hadLog:
	case w.copies.mayBeGone(r.sentAt):
		return excuseLogGone
	case w.drainRefused:
		return excuseDrainRefused
	case w.wasJammed(r.sentAt):
		return excuseJammed
	case w.copies.lacks(r.cells, func(b int) bool { return !r.covers(b) }):
		return excuseLogGone
	}
	return ""
}

func (w *world) reasonNotToReadLog(r *request) event {
	switch {
	case w.copies.mayBeGone(r.sentAt) && w.promised.changedSince(r.cells, w.copies.emptyAt), w.copies.lacks(r.cells, func(int) bool { return true }),
		r.sentAt < w.emptiedWithGapAt:
		return excuseLogGone
	case w.readOnly && len(w.copies.currentDisks(isFaulty)) > 0 && w.promised.changedSince(r.cells, never):
		return excuseHalfLogged
	}
	return ""
}

// onlyLogHas reports whether the volume has been given nothing that a client's read may show of
// a block. The log must then have all of it, and what ails the members is no excuse.
func (w *world) onlyLogHas(b int, sent tick) bool {
	if !w.hadLog {
		return false
	}
	for cell := b * blockCells; cell < (b+1)*blockCells; cell++ {
		given, allowed := w.stored.cells[cell], w.promised.candidates(cell, w.floorOf(b, sent))
		for _, v := range allowed {
			if given.has(v.value) || allowed.isOpen() {
				return false
			}
		}
	}
	return true
}

func (w *world) countLogRead(r *request) {
	for b, end := r.blocks(); b < end && w.cacheStatus.Log.DirtyBytes > 0; b++ {
		w.tally.count(readsOverLostBlocks, w.onlyLogHas(b, r.sent) && w.goodCopy(b, w.now, nil) == nil)
	}
}
