package simulation

import (
	"errors"
	"fmt"
	"slices"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
	"ssrd/raid"
)

var (
	replays            = situation("logs replayed")
	warmStarts         = situation("warm starts")
	refusalsWithoutLog = situation("starts refused for want of the log")

	excuseNoLog           = excuse("a refused start while part of the log has no good copy")
	excuseFirstAttachment = excuse("a refused first attachment of a faulty cache disk")
	excuseSilentLoss      = excuse("older bytes after silent damage to every copy of the log")
)

// logRun is what has befallen the write log since the start.
type logRun struct {
	// foundLog is set if there may have been a log before the start, and hadLog if also since.
	foundLog, hadLog bool
	// watching is set once the start has been taken into account.
	watching, replaying bool
	// drainRefused is set once the members have failed a change, a flush or a mark.
	drainRefused bool
	// refusedBlocks are those of the changes that they have failed, for whatever reason.
	refusedBlocks map[int]bool
	// jammedAt is when the log was last seen with bad blocks, and no disk on which to carry them along.
	jammedAt moment
	// emptiedWithGapAt is when a log was last drained of which a part may have had no good copy. A read from before may yet say so.
	emptiedWithGapAt moment
	// unloggableBytes were in changes that no log takes.
	unloggableBytes int64
	// pacedWrites is as the status last had it.
	pacedWrites int64
}

func (w *world) isLogging() bool {
	return w.cacheStatus.State == cachedisk.StateWriteBack && !w.stopping
}

// replaysReadOnlyLog reports whether reads may come from records that no flush can reach.
func (w *world) replaysReadOnlyLog() bool {
	return w.cacheStatus.Log.DirtyBytes > 0 && slices.ContainsFunc(w.copies.listed, func(d *disk) bool { return d.cache.writeProtected })
}

func isUnfit(d *disk) bool {
	return d.absent || d.erred || d.cache.lies || len(d.cache.flaws) > 0 || d.cache.abandoned || d.cache.littered
}

// isRefusedForCacheDisks reports whether the cache disks are a reason for the latest refusal.
func (w *world) isRefusedForCacheDisks(changesBefore uint64) bool {
	l := &w.copies
	switch {
	case w.salvage != nil && w.hadLog && slices.ContainsFunc(w.allDisks, func(d *disk) bool { return d.erred }):
		w.tally[excuseBrokenStart]++
	case !w.cached || w.salvage != nil || w.diskChanges() != changesBefore:
		return false
	case errors.Is(w.refusal, raid.ErrWriteLog) && l.mayBeGone(never):
		w.tally[refusalsWithoutLog]++
		w.tally[excuseNoLog]++
	case !l.attached && !w.uncached() && slices.ContainsFunc(l.listed, isUnfit):
		w.tally[excuseFirstAttachment]++
	case errors.Is(w.refusal, raid.ErrWriteLog):
		w.fail(fmt.Errorf("the log is whole, yet the start is refused: %w", w.refusal))
	default:
		return false
	}
	return true
}

// noteOpenedWithoutLog follows a command that knows of no cache disks. Had the members known
// of a log, it would have been refused.
func (w *world) noteOpenedWithoutLog() {
	l := &w.copies
	// The members learn of the end of a log before its disks do, and a cut may have come between.
	unended := l.currentDisks(func(d *disk) bool { return l.mayExist && d.cache.abandoned })
	l.attached = false
	l.dropped(w.now)
	for _, d := range unended {
		d.cache.abandoned = true
	}
}

// noteSilentLoss withdraws the promises that may be broken with no way for ssrd to know.
func (w *world) noteSilentLoss() {
	if since := w.copies.silentLoss(); since != never {
		w.logf("what is durable since %d may be lost; it is now %d", since, w.now)
		w.tally[excuseSilentLoss]++
		// A header vouches for each cancel record, so damage to the ring alone undoes nothing that went past the log.
		headersHold := len(w.copies.currentDisks(func(d *disk) bool { return d.cache.isFlawedAt(extent{0, cacheHeadersEnd}) })) == 0
		w.promised.withdraw(func(c *change) bool { return c.durableAt >= since && (!headersHold || !c.wentPastLog()) })
	}
}

// noteLogAtStart notes what a start that was not refused may have done.
func (w *world) noteLogAtStart() {
	l := &w.copies
	w.noteSilentLoss()
	w.watching, w.hadLog = true, l.mayExist || w.mode == cachedisk.WriteBack
	defer w.observeLog()
	if w.readOnly {
		return
	}
	if w.noteNewMarkDue(w.hadLog); !w.serving() {
		return
	}
	if w.cache != nil {
		w.cacheStatus = w.cache.Status()
	}
	l.started(w.isInUse, w.startedAt)
	if l.attached = !w.uncached(); w.uncached() {
		l.dropped(w.now)
	}
	w.replaying = w.cacheStatus.Log.DirtyBytes > 0
	w.tally.count(replays, w.replaying)
	w.tally.count(warmStarts, w.cacheStatus.Reads.UsedBytes > 0)
}

// noteNewMarkDue notes that the disks which are there may be taken into a new epoch.
func (w *world) noteNewMarkDue(withLog bool) {
	l := &w.copies
	if !l.mayExist {
		l.emptyAt = w.now
		for _, d := range l.disks {
			d.cache.current, d.cache.suspect = !d.absent, d.faulted
		}
	}
	l.mayExist, l.attached = withLog, l.attached && !w.uncached()
	l.handOn(w.cacheOpenedAt)
}

// observeCacheDisks follows their faults after an event.
func (w *world) observeCacheDisks() {
	for _, d := range w.copies.disks {
		c := d.cache
		if w.killed || d.isAway() {
			continue
		}
		if d.faulted && !c.suspect {
			c.suspect, c.wholeUntil = true, w.now
			// A stop flushes the log too.
			if w.stopping || w.anyInFlight(func(r *request) bool { return (r.Op == blockdev.OpFlush || isChange(r)) && r.sentAt <= c.passedAt }) {
				c.wholeUntil = 0
			}
		}
		if d.lapsed = w.serving() && (!d.works() || d.lapsed && !w.isInUse(d)); d.lapsed {
			d.troubledAt, c.unreadableAt = w.now, w.now
		}
	}
	w.drainRefused = w.drainRefused || w.hadLog && w.volume != nil && w.isMarkDue() && (w.anyColumnDown(w.now) || w.anyColumnInDoubt())
}

// isMarkDue reports whether the log may be waiting for the members to store a new mark.
func (w *world) isMarkDue() bool {
	return !w.isLogging() || w.detaching || slices.ContainsFunc(w.copies.listed, func(d *disk) bool { return d.erred || len(d.cache.flaws) > 0 })
}

// observeLog follows the status of the cache disks.
func (w *world) observeLog() {
	if w.cache == nil || !w.watching || w.killed {
		return
	}
	status := w.cache.Status()
	if status.Reads.BadHits > 0 && !slices.ContainsFunc(w.copies.disks, func(d *disk) bool { return w.faultyCache || d.erred }) {
		w.fail(errors.New("a sound cache disk lacks what the read cache has put there"))
	}
	if status.Log.PacedWrites > w.pacedWrites { // no room is freed while a failed disk counts
		w.pacedWrites = status.Log.PacedWrites
		w.copies.discreditFailed(nil, w.now)
	}
	if w.observeBadBlocks(status); w.stopping {
		return
	}
	if w.cacheStatus.Log.UsedBytes > 0 && status.Log.UsedBytes == 0 && w.copies.mayBeGone(never) {
		w.emptiedWithGapAt = w.now
	}
	w.cacheStatus = status
	if w.readOnly || status.Log.UsedBytes > 0 || status.State == cachedisk.StateStuck {
		return
	}
	w.replaying = false
	w.copies.emptied(w.cacheOpenedAt, w.now)
	if status.State == cachedisk.StateWriteThrough || status.State == cachedisk.StateDetached {
		w.copies.dropped(w.now)
	}
}

func (w *world) isInUse(d *disk) bool {
	return slices.ContainsFunc(w.cacheStatus.Disks, func(s cachedisk.DiskStatus) bool {
		return s.Path == d.name && (s.State == cachedisk.DiskActive || s.State == cachedisk.DiskWorn)
	})
}

// checkLogOverwrite fails a change to a cache disk that destroys the last copy of flushed data.
// It goes by the stamps in the ring, and not by what the records say.
func (w *world) checkLogOverwrite(d *disk, e extent, data []byte) {
	if w.salvage != nil {
		w.fail(fmt.Errorf("accepting a loss has written to %s", d.name))
	}
	if !w.copies.mayExist || !d.cache.current {
		return
	}
	for at := max(e.start, ringOffset); at < min(e.end, ringOffset+w.logBytes); at += blockBytes {
		old := d.Peek(at, blockBytes)
		for i := range blockSectors {
			sector, v := readTag(old[i*sectorBytes:])
			cell := sector * sectorCells
			if cell < 0 || cell >= len(w.promised.cells) || v == zeros || cellValue(old[i*sectorBytes:], cell) != v {
				continue
			}
			wanted := w.promised.candidates(cell, floor{sent: w.promised.now, flushedOnly: true})
			if wanted[0].value != v || w.membersHave(cell, wanted) || d.cache.isFlawedAt(extent{at, at + blockBytes}) {
				continue
			}
			// A later write has replaced it, and may have been spoiled on every disk. That block must then fail, and not go back.
			if len(wanted) > 1 && (w.copies.carried[cell/blockCells] || len(w.copies.gaps()) > 0) {
				continue
			}
			if kept := data[at-e.start:]; !wanted.has(cellValue(kept[i*sectorBytes:], cell)) && !w.logHas(cell, wanted, d, e) {
				w.fail(fmt.Errorf("%s loses the last copy of the flushed value %v of sector %d, at %d", d.name, v, sector, at))
				return
			}
		}
	}
}

// membersHave reports whether the volume has flushed one of the wanted versions.
func (w *world) membersHave(cell int, wanted versions) bool {
	flushed := w.stored.candidates(cell, floor{sent: w.stored.now, flushedOnly: true})
	return wanted.isOpen() || flushed.isOpen() || wanted.has(flushed[0].value)
}

// logHas looks for one of the wanted versions in every ring, except where a disk is being written.
func (w *world) logHas(cell int, wanted versions, written *disk, e extent) bool {
	for _, d := range w.copies.disks {
		for at := int64(ringOffset); at < ringOffset+w.logBytes; at += blockBytes {
			v := cellValue(d.Peek(at+cellOffset(cell%blockCells), sectorBytes), cell)
			if v != zeros && wanted.has(v) && (d != written || !e.overlaps(extent{at, at + blockBytes})) {
				return true
			}
		}
	}
	return false
}
