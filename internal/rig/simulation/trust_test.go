package simulation

import (
	"slices"
	"time"

	"ssrd/raid"
)

// This file knows in which blocks silent damage may go unnoticed. Damage anywhere else must be
// repaired or give an error.

var (
	excuseUnverified = excuse("a block corrupted while unverified")
	excuseUnsettled  = excuse("a block corrupted in a stale region")
	excuseOnTrust    = excuse("a block taken on trust, with no good copy after a crash")
	excuseWeak       = excuse("a sealed block corrupted under a CRC32C")
	excuseStaysLost  = excuse("a lost block whose overwrite was not finished")
	excuseOldMark    = excuse("a lost block that was rewritten while the member with its mark was out, under a CRC32C")

	damageAtCuts = situation("cuts with damage beside a recent write")
	lostAtCuts   = situation("cuts with a lost block beside a recent write")
)

// recentTime is how long after its last change a region may still be taken on trust. Only time
// counts in which nothing keeps the volume from storing what it knows.
const recentTime = 30 * time.Second

// trust is what is known of a block's checksum.
type trust struct {
	// verifiedFrom is when it began to apply, or never.
	verifiedFrom moment
	// logged is set if it must outlast a crash. A flush will make it so that is sent from
	// loggedByFlush on, unless that is zero.
	logged        bool
	loggedByFlush tick
	// The rest lasts from a start after a crash to the end of the resync. A stale block is
	// unverified, and refreshing if it will have a checksum afterwards. One that is onTrust has
	// its checksum, which counts only if some copy matches it.
	stale, refreshing, onTrust bool
	// listedFrom is since when status has listed the block as lost in this run, or zero. It is
	// knownLost once a flush has followed.
	listedFrom moment
	knownLost  bool
}

// verify notes that a block's checksum applies, unless its column has been in no state for that.
func (w *world) verify(b int, since moment) {
	switch column, _ := w.locate(b); {
	case !w.hasChecksums() || w.columns[column].inDoubt || !w.hasSoundTable(column, w.now) || w.columns[column].unsoundAt >= since:
	case w.blocks[b].stale:
		w.blocks[b].refreshing = true
	default:
		w.blocks[b].verifiedFrom = min(w.blocks[b].verifiedFrom, w.now)
	}
}

// unverify opens the window in which damage to these blocks may go unnoticed.
func (w *world) unverify(first, end int) {
	for b := first; b < end; b++ {
		w.blocks[b].trust = trust{verifiedFrom: never, stale: w.blocks[b].stale || w.blocks[b].onTrust}
		if w.isDamaged(b) {
			w.giveUp(b)
		}
	}
}

func (w *world) isDamaged(b int) bool {
	column, place := w.locate(b)
	return slices.ContainsFunc(w.disks, func(d *disk) bool { return d.column == column && d.spots[place].damaged })
}

// unverifyColumn does that for the blocks of a column that match.
func (w *world) unverifyColumn(column int, match func(b int) bool) {
	for place := range w.places() {
		if b := w.blockAt(column, place); (w.blocks[b].verifiedFrom != never || w.blocks[b].refreshing) && match(b) {
			w.unverify(b, b+1)
		}
	}
}

// giveUp accepts anything for a block until it is written, since it is damaged on some disk
// while no checksum applies.
func (w *world) giveUp(b int) {
	w.logf("block %d is corrupt and unverified", b)
	switch state := &w.blocks[b]; {
	case w.isCorrupted(b):
	case state.weak && w.records && state.verifiedFrom != never:
		w.tally[excuseWeak]++
	case state.onTrust:
		w.tally[excuseOnTrust]++
	case state.stale:
		w.tally[excuseUnsettled]++
	default:
		w.tally[excuseUnverified]++
	}
	w.stored.add(cellsOf(b), w.now, corrupted)
	w.promised.add(cellsOf(b), w.now, corrupted)
}

func (w *world) isCorrupted(b int) bool {
	return w.anyCandidates(b, func(all versions) bool { return all.has(corrupted) })
}

// hasSoundTable reports false if damage has left no active member with checksums to offer.
func (w *world) hasSoundTable(column int, since moment) bool {
	return !w.anyActive(column, func(d *disk) bool { return d.table.flawedSince(since) }) ||
		w.anyActive(column, func(d *disk) bool { return !d.table.flawedSince(since) && d.troubledAt < since })
}

// checksumNamesValue reports whether the block has had one value all the time, and a
// checksum for it that the volume could read.
func (w *world) checksumNamesValue(b int, since moment) bool {
	column, _ := w.locate(b)
	return w.blocks[b].verifiedFrom < since && w.blocks[b].rewrittenAt < since && !w.blocks[b].onTrust &&
		w.anyActive(column, func(d *disk) bool { return d.troubledAt < since && !d.table.flawedSince(since) }) &&
		!w.anyCandidates(b, func(all versions) bool { return len(all) > 1 })
}

// noteChanging follows the beginning and the end of a change of a block.
func (w *world) noteChanging(b int) {
	column, place := w.locate(b)
	w.recent[column][w.regionOf(place)] = recentTime
	state := &w.blocks[b]
	state.onTrust = state.onTrust || state.stale && state.knownLost
	state.logged, state.loggedByFlush, state.listedFrom, state.knownLost = false, 0, 0, false
}

// noteChecksumDue follows a change that has succeeded.
func (w *world) noteChecksumDue(b int, r *request) {
	if state := &w.blocks[b]; state.verifiedFrom != never && state.changing == 0 {
		state.logged, state.loggedByFlush = r.FUA && !w.stored.changedSince(cellsOf(b), never), r.change.answered
	}
}

// noteChecksumsFlushed follows a flush that has succeeded.
func (w *world) noteChecksumsFlushed(sent tick, sentAt moment) {
	for b := range w.blocks {
		state := &w.blocks[b]
		state.logged = state.logged || state.loggedByFlush != 0 && state.loggedByFlush <= sent && !w.stored.changedSince(cellsOf(b), never)
		state.knownLost = state.knownLost || state.listedFrom != 0 && state.listedFrom < sentAt && state.verifiedFrom != never
	}
}

// mayBeLost reports false if some active member has been able to supply a block ever since it was written.
func (w *world) mayBeLost(b int) bool {
	column, place := w.locate(b)
	return !w.anyActive(column, func(d *disk) bool {
		return !d.spots[place].flawedSince(w.blocks[b].rewrittenAt+1) && w.isVouchedFor(d, b, w.now)
	})
}

// noteUnfinished follows a change that has failed or was cut. A block that may have been recorded as lost
// stays so, since nothing tells the new bytes from damage.
func (w *world) noteUnfinished(b int, c *change) {
	column, _ := w.locate(b)
	if !w.hasChecksums() || !w.mayBeLost(b) || !w.anyActive(column, func(d *disk) bool { return w.holdsPartOf(d, b, c) }) {
		return
	}
	w.tally[excuseStaysLost]++
	w.doubtAllCopies(b)
}

// doubtAllCopies lets a block give an error until it is written. It may still not give wrong bytes.
func (w *world) doubtAllCopies(b int) {
	column, place := w.locate(b)
	for _, d := range w.disks {
		if d.column == column {
			d.spots[place].doubtedAt = w.now
		}
	}
}

func (w *world) holdsPartOf(d *disk, b int, c *change) bool {
	_, place := w.locate(b)
	content := d.Peek(offsetOf(place), blockBytes)
	for i, all := range w.stored.cells[b*blockCells:][:blockCells] {
		held := cellValue(content[cellOffset(i):], b*blockCells+i)
		if slices.ContainsFunc(all, func(v version) bool { return v.change == c && (v.value == held || v.value == undefined) }) {
			return true
		}
	}
	return false
}

// isCalm reports whether nothing keeps the volume from storing what it knows.
func (w *world) isCalm() bool {
	return w.serving() && !w.killed && !w.readOnly && w.hasChecksums() && w.status.Checksums.StaleBytes == 0 &&
		!w.drainRefused && !w.anyColumnInDoubt() && !w.anyColumnDown(w.now-1) &&
		!slices.ContainsFunc(w.disks, func(d *disk) bool { return len(d.Pending()) > 0 || d.role != out && !d.works() })
}

// passCalmTime lets regions cease to be recent.
func (w *world) passCalmTime(duration time.Duration) {
	for column, regions := range w.recent {
		w.unlogged[column] -= duration
		for region := range regions {
			regions[region] -= duration
		}
	}
	for b := range w.blocks {
		if state := &w.blocks[b]; !w.isRecent(b) && state.changing == 0 {
			state.logged = state.verifiedFrom != never && !w.stored.changedSince(cellsOf(b), never)
		}
	}
}

func (w *world) isRecent(b int) bool {
	column, place := w.locate(b)
	return w.recent[column][w.regionOf(place)] > 0
}

// mayBeAdopted reports whether a block may be taken on trust once writes to its column were lost.
func (w *world) mayBeAdopted(b int) bool { return w.isRecent(b) && !w.blocks[b].knownLost }

func (w *world) observeChecksums(starting bool) {
	if !w.hasChecksums() {
		return
	}
	if starting {
		w.noteCrash()
	}
	if !w.hasSumLog() {
		for b := range w.blocks {
			w.blocks[b].weak = true
		}
		for column := range w.unlogged {
			w.unlogged[column] = recentTime
		}
	}
	for column := range w.columns {
		sound := w.hasSoundTable(column, w.now)
		if !sound {
			w.columns[column].unsoundAt = w.now
		}
		if !sound || w.columns[column].inDoubt {
			w.unverifyColumn(column, func(b int) bool { return !sound || w.mayBeAdopted(b) })
		}
	}
	w.observeLostBlocks()
	if w.observeTrust(); w.status.Checksums.StaleBytes > 0 {
		return
	}
	for b := range w.blocks {
		state := &w.blocks[b]
		if state.stale, state.onTrust = false, false; state.refreshing {
			if state.refreshing = false; w.goodCopy(b, w.startedAt, (*disk).isActive) != nil {
				w.verify(b, w.now)
			}
		}
	}
}

// observeTrust gives up the checksums of blocks on trust that no member has. Nothing tells damage there
// from a write that the crash cut off before its checksum, nor a former member's copy from an old one.
func (w *world) observeTrust() {
	for b := range w.blocks {
		if w.blocks[b].onTrust && w.goodCopy(b, w.openedAt, (*disk).isActive) == nil {
			if w.isDamaged(b) {
				w.giveUp(b)
			}
			w.blocks[b].stale = true
			w.unverify(b, b+1)
		}
	}
}

func (w *world) observeLostBlocks() {
	for b := range w.blocks {
		state, offset := &w.blocks[b], int64(b)*blockBytes
		switch {
		case !slices.ContainsFunc(w.status.Lost, func(r raid.Range) bool { return r.Offset <= offset && offset < r.Offset+r.Length }):
			state.listedFrom, state.knownLost = 0, state.knownLost && w.goodCopy(b, w.now, nil) == nil
		case state.listedFrom == 0 && state.changing == 0:
			state.listedFrom = w.now
		}
		if state.listedFrom != 0 {
			column, _ := w.locate(b)
			state.lostInDoubt = state.lostInDoubt || w.columns[column].inDoubt
		}
	}
}

// noteCrash opens the window for the regions that were being written at the cut, or for a whole
// column if nothing says which those were.
func (w *world) noteCrash() {
	for column, regions := range w.recent {
		unknown := slices.ContainsFunc(w.disks, func(d *disk) bool { return d.column == column && d.role != out && d.erredInMetadata })
		if !w.hasSoundSumLog(column) {
			w.unlogged[column], unknown = recentTime, true
		}
		for region := 0; unknown && region < len(regions); region++ {
			regions[region] = recentTime
		}
	}
	for b := range w.placedBlocks() {
		column, _ := w.locate(b)
		if w.blocks[b].lostInDoubt && w.unlogged[column] > 0 {
			w.tally[excuseStaysLost]++
			w.doubtAllCopies(b)
		}
		w.blocks[b].lostInDoubt = false
		switch state := &w.blocks[b]; {
		case !w.mayBeAdopted(b):
			state.stale = state.stale || w.isRecent(b) // a lost block is exempt only until it is written
		case state.logged && !state.weak && w.unlogged[column] <= 0:
			state.onTrust = true
		default:
			known := state.verifiedFrom != never || state.refreshing
			state.stale = true
			w.unverify(b, b+1)
			state.refreshing = known
			w.noteOldMark(b)
		}
	}
}

// noteOldMark follows a crash that has left a block stale. Bytes that match no checksum are then either
// a client's, or the damage for which a member that is behind has marked the block.
func (w *world) noteOldMark(b int) {
	column, place := w.locate(b)
	if w.blocks[b].weak && slices.ContainsFunc(w.disks, func(d *disk) bool {
		doubtedAt := d.spots[place].doubtedAt
		return d.column == column && !d.isActive() && doubtedAt != 0 && w.stored.changedSince(cellsOf(b), doubtedAt)
	}) {
		w.tally[excuseOldMark]++
		w.doubtAllCopies(b)
	}
}

// countCutWithDamage counts a cut that puts the rules above to the test.
func (w *world) countCutWithDamage() {
	var damaged, lost bool
	for b, state := range w.blocks {
		if w.isRecent(b) && w.isDamaged(b) {
			damaged, lost = damaged || state.logged, lost || state.knownLost
		}
	}
	w.tally.count(damageAtCuts, damaged)
	w.tally.count(lostAtCuts, lost)
}
