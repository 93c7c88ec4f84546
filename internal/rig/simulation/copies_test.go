package simulation

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid"
)

var (
	swaps = situation("swaps completed")
)

// role is what Status says of a disk.
type role string

const (
	out        role = "out"
	active     role = "active"
	rebuilding role = "rebuilding"
	successor  role = "successor"
)

// block is what the test knows of 4 KiB of the volume, beside its history.
type block struct {
	changing int // requests in flight
	// rewrite is when the latest change of the whole block that has succeeded was sent,
	// and rewrittenAt when it was answered. A crash leaves durableRewrite.
	rewrite, rewrittenAt, durableRewrite moment
	rewritten                            tick // of that answer
	// weak is set while its checksum may be a CRC32C.
	weak bool
	// lostInDoubt is set if it was lost while its column could flush nothing, and so could not record that it is back.
	lostInDoubt bool
	trust
}

// column holds what has befallen all active members of a column since the start.
type column struct {
	// inDoubt means that the volume cannot know whether they have lost writes, and
	// lostWrites that they really may have.
	inDoubt, lostWrites bool
	// unsoundAt is when none last had a sound table.
	unsoundAt moment
	// failedRegions have had a change that failed. Their bits may be set, and not yet stored.
	failedRegions uint64
}

func (w *world) newBlocks() {
	count := int(w.volumeBytes() / blockBytes)
	first, verifiedFrom := zeros, never
	if w.filled {
		first = w.valueOfWrite(1)
		if w.checksums {
			verifiedFrom = 0
		}
	}
	w.promised.extend(count*blockCells, first)
	w.stored.extend(count*blockCells, first)
	w.blocks = slices.Repeat([]block{{weak: w.format == 2 && w.checksums, trust: trust{verifiedFrom: verifiedFrom, logged: verifiedFrom == 0}}}, count)
	if w.growth {
		count = w.shape.columns() * growthBytes / blockBytes
		w.promised.extend(count*blockCells, undefined)
		w.stored.extend(count*blockCells, undefined)
		w.blocks = append(w.blocks, slices.Repeat([]block{{trust: trust{verifiedFrom: never}}}, count)...)
	}
	w.columns, w.unlogged = make([]column, w.shape.columns()), make([]time.Duration, w.shape.columns())
	for range w.columns {
		w.recent = append(w.recent, make([]time.Duration, w.regionOf(w.places()-1)+1))
	}
}

func (w *world) restartBlocks() {
	clear(w.columns)
	for b := range w.blocks {
		state := &w.blocks[b]
		state.rewrite, state.loggedByFlush, state.listedFrom = state.durableRewrite, 0, 0
	}
}

// places is the number of blocks that a column can come to have.
func (w *world) places() int { return len(w.blocks) / len(w.columns) }

func (w *world) beginChange(r *request) {
	if r.FUA {
		w.durableChanges++
	}
	for b, end := r.blocks(); b < end; b++ {
		w.blocks[b].changing++
		w.noteWrittenAround(b)
	}
}

// noteWrittenAround follows a write that sets the bits of a block's region.
func (w *world) noteWrittenAround(b int) {
	w.noteChanging(b)
	column, place := w.locate(b)
	for _, d := range w.disks {
		if d.column == column {
			d.currentFrom[w.regionOf(place)] = never
		}
	}
}

func (w *world) endChange(r *request, unfinished bool) {
	if r.FUA {
		w.durableChanges--
	}
	for b, end := r.blocks(); b < end; b++ {
		if w.blocks[b].changing--; unfinished && r.covers(b) {
			w.noteUnfinished(b, r.change)
		}
		if column, place := w.locate(b); unfinished {
			w.columns[column].failedRegions |= 1 << w.regionOf(place)
		}
		w.noteChanging(b)
	}
}

func (w *world) noteRewritten(r *request) {
	for b, end := r.blocks(); b < end; b++ {
		if !r.covers(b) {
			w.noteChecksumDue(b, r)
			continue
		}
		state := &w.blocks[b]
		if state.rewrite, state.rewrittenAt, state.rewritten = max(state.rewrite, r.sentAt), w.now, r.change.answered; r.FUA {
			state.durableRewrite = state.rewrite
		}
		if r.Op == blockdev.OpWrite {
			state.weak = state.weak && !w.hasSumLog()
			w.verify(b, r.sentAt)
		}
		w.noteChecksumDue(b, r)
	}
}

// observe follows the disks and Status after an event.
func (w *world) observe() {
	for _, d := range w.disks {
		if !d.works() {
			d.troubledAt, w.routine = w.now, w.routine && d.role == out
		}
	}
	if w.volume != nil && !w.killed && !w.routine {
		w.observeVolume(false)
	} else if w.routine && w.volume != nil && !w.killed {
		w.observeTrust()
	}
	w.routine = false
	w.observeCacheDisks()
}

func (w *world) observeVolume(starting bool) {
	wasRestriping := w.restriping()
	w.status = w.volume.Status()
	w.observeStriping(starting)
	if size := w.status.SizeBytes; size < w.sizeBytes || size > w.wantedBytes {
		w.fail(fmt.Errorf("the volume has %d bytes, want %d to %d", size, w.sizeBytes, w.wantedBytes))
	} else {
		w.sizeBytes = size
	}
	if wasRestriping && !w.restriping() && !starting {
		w.tally.count(finishedRestripes, !w.recovering)
		if w.array != nil {
			w.array.RefreshSize()
		}
	}
	// Those that join come first, because the bitmaps of the active members are needed.
	for _, d := range w.disks {
		if role, slot := w.roleOf(d); role == active && (d.role != role || d.slot != slot) {
			w.join(d, slot)
		}
	}
	for _, d := range w.disks {
		if role, slot := w.roleOf(d); d.role != role {
			w.leave(d, role, slot, starting)
		}
		if d.role != active {
			d.inDoubt, d.lostWrites = false, false
		}
		if d.role == rebuilding {
			w.noteCurrentRegions(d)
		}
	}
	for c := range w.columns {
		w.observeColumn(c)
		w.forgetOldestFormers(c)
	}
	w.observeChecksums(starting)
}

func (w *world) roleOf(d *disk) (r role, slot int) {
	for _, m := range w.status.Members {
		switch {
		case m.Path == d.name && m.State == raid.MemberActive:
			return active, m.Slot
		case m.Path == d.name && m.State == raid.MemberRebuilding:
			return rebuilding, m.Slot
		case m.Successor == d.name:
			return successor, m.Slot
		}
	}
	return out, d.slot
}

// noteDoubt follows the rebuild of a block. If no disk could supply it, it may have been
// marked as lost, and then even the right bytes there do not count.
func (w *world) noteDoubt(d *disk, place int) {
	b := w.blockAt(d.column, place)
	flawed := func(other *disk) bool {
		return other.column == d.column && (other.spots[place].flawedSince(d.roleFrom) || !w.isVouchedFor(other, b, d.roleFrom))
	}
	if slices.ContainsFunc(w.disks, flawed) && w.goodCopy(b, d.roleFrom+1, nil) == nil {
		d.spots[place].doubtedAt = w.now
	}
}

// join makes a disk active.
func (w *world) join(d *disk, slot int) {
	w.logf("%s is active in slot %d", d.name, slot)
	if d.role == successor {
		w.tally[swaps]++
	}
	d.column, d.slot = slot/w.mirrors, slot
	w.displaceOthers(d)
	w.checkCopiesKept(d)
	w.tally.count(fullLostLists, exceeds(len(w.status.Lost), w.limits.LostRanges))
	for place := range d.spots {
		w.noteDoubt(d, place)
	}
	d.role, d.roleFrom, d.served, d.faulted = active, w.now, true, !d.works()
	d.forgetRegions()
}

// leave gives a disk any role but active.
func (w *world) leave(d *disk, next role, slot int, starting bool) {
	w.logf("%s is %s in slot %d", d.name, next, slot)
	previous := d.role
	if d.role, d.column = next, slot/w.mirrors; previous == active {
		if m := w.status.Members[d.slot]; !starting && !d.faulted && !d.caughtLying && m.State != raid.MemberActive {
			w.fail(fmt.Errorf("%s was given up, though it has failed no change and has not hung: %s", d.name, m.Problem))
		}
		// Nothing counts that a liar says of itself, or one that left before the array's creation was complete.
		if creating := starting && w.blank && w.runs == 0; !d.caughtLying && !creating {
			w.noteCurrentRegions(d)
		}
	} else if next == out {
		d.forgetRegions()
	}
	// A rebuild that resumes keeps the marks that it has made.
	if d.slot = slot; previous == active || d.roleFrom == never {
		d.roleFrom = w.now
	}
	d.draining = next == out && len(d.Pending()) > 0
	if next != out && !d.served {
		w.takeSecondBitmap(d.column)
	}
	if next == rebuilding {
		w.displaceOthers(d)
	}
}

func (w *world) displaceOthers(holder *disk) {
	for _, d := range w.disks {
		if d.slot == holder.slot {
			d.displaced = d != holder
		}
	}
}

// takeSecondBitmap follows the coming of a new disk. A column's disks have one bitmap for a member
// without a slot, so what earlier ones lack is then known only until the next cut.
func (w *world) takeSecondBitmap(column int) {
	for _, d := range w.disks {
		if d.column == column && d.displaced && d.role == out {
			d.trackedInMemory, d.offRecord = true, true
		}
	}
}

// forgetFormerMembers follows a growth, which ends the tracking of their regions.
// Checksums still apply.
func (w *world) forgetFormerMembers(column int) {
	for _, d := range w.disks {
		if d.column == column && d.displaced {
			d.forgetRegions()
		}
	}
}

// noteCurrentRegions finds the regions in which the bitmaps show that a disk which is not
// active has the current data.
func (w *world) noteCurrentRegions(d *disk) {
	dirty := w.dirtyRegions(d.column) | d.bitmap(mirrorBitmapOffset)
	if d.role == out && w.status.Members[d.slot].State == raid.MemberActive { // it was swapped out
		dirty |= d.bitmap(thirdBitmapOffset)
	}
	if d.role == out {
		dirty |= w.columns[d.column].failedRegions
	}
	for place := range d.spots {
		if w.blocks[w.blockAt(d.column, place)].changing > 0 || w.blockAt(d.column, place) >= w.placedBlocks() {
			dirty |= 1 << w.regionOf(place)
		}
	}
	for region := range d.currentFrom {
		switch {
		case dirty&(1<<region) != 0:
		case d.role == out:
			d.currentFrom[region] = d.roleFrom
		case d.currentFrom[region] == never:
			for place := range d.spots {
				if w.regionOf(place) == region {
					w.noteDoubt(d, place)
				}
			}
			d.currentFrom[region] = w.now
		}
	}
}

func (w *world) dirtyRegions(column int) (dirty uint64) {
	for _, d := range w.disks {
		if d.column == column && d.isActive() {
			dirty |= d.bitmap(mirrorBitmapOffset)
		}
	}
	return dirty
}

func (w *world) observeColumn(index int) {
	c := &w.columns[index]
	for _, d := range w.disks { // the volume may come to doubt one although no flush has failed
		if d.column == index && d.isActive() && d.cutOffUnflushed && d.slot < len(w.status.Members) {
			d.inDoubt = d.inDoubt || strings.Contains(w.status.Members[d.slot].Problem, "writes may have been lost")
		}
	}
	if !c.inDoubt && !w.anyActive(index, func(d *disk) bool { return !d.inDoubt }) {
		w.logf("column %d may have lost writes", index)
		c.inDoubt = true
	}
	// The volume may keep either of two members that are both in doubt.
	if c.inDoubt && !c.lostWrites && w.anyActive(index, func(d *disk) bool { return d.lostWrites }) {
		c.lostWrites = true
		w.tally[excuseUnflushed]++
	}
}

func (w *world) anyActive(column int, match func(*disk) bool) bool {
	return slices.ContainsFunc(w.disks, func(d *disk) bool { return d.column == column && d.isActive() && match(d) })
}

func (w *world) anyColumnInDoubt() bool {
	return slices.ContainsFunc(w.columns, func(c column) bool { return c.inDoubt })
}

// anyColumnDown reports whether some column has had no member that worked all the time.
func (w *world) anyColumnDown(since moment) bool {
	for c := range w.columns {
		if !w.anyActive(c, func(d *disk) bool { return d.troubledAt < since && d.roleFrom <= since }) {
			return true
		}
	}
	return false
}

// needsRecord reports whether a read of the block may have had to mark a mirror as behind,
// so that the other's bytes stand. That takes a superblock in every column.
func (w *world) needsRecord(b int, since moment) bool {
	column, place := w.locate(b)
	working, dirty := 0, w.dirtyRegions(column)&(1<<w.regionOf(place)) != 0
	for _, d := range w.disks {
		if d.column == column && d.isActive() && d.troubledAt < since && d.roleFrom <= since {
			working++
		}
		dirty = dirty || d.column == column && !d.isActive() && d.caughtLying // it may differ anywhere
	}
	return working < w.mirrors && dirty
}

// goodCopy returns a disk that could have supplied a block at every moment since then, with
// bytes that are current and that the volume can know to be so. among may be nil.
func (w *world) goodCopy(b int, since moment, among func(*disk) bool) *disk {
	column, place := w.locate(b)
	for _, d := range w.disks {
		if d.column == column && (among == nil || among(d)) && d.troubledAt < since && !d.spots[place].flawedSince(since) &&
			w.isKnownCurrent(d, b, since) && w.isCurrent(d.Peek(offsetOf(place), blockBytes), b) {
			return d
		}
	}
	return nil
}

func (w *world) isKnownCurrent(d *disk, b int, since moment) bool {
	_, place := w.locate(b)
	switch {
	case w.isCorrupted(b) || !w.isVouchedFor(d, b, since):
		return false
	case d.isActive():
		return d.roleFrom <= since
	case d.forgotten || d.erredInMetadata:
		return false
	case d.currentFrom[w.regionOf(place)] <= since:
		return true
	}
	return d.served && d.role == out && !w.blocks[b].weak && w.checksumNamesValue(b, since)
}

// noteUnreadable follows a failed read. Where mirrors may differ and neither can be read, the
// block is marked as lost on the higher slot.
func (w *world) noteUnreadable(failed *disk, place int) {
	if failed.column < 0 || w.dirtyRegions(failed.column)&(1<<w.regionOf(place)) == 0 ||
		w.anyActive(failed.column, func(d *disk) bool { return d != failed && d.spots[place].bad == 0 }) {
		return
	}
	for _, d := range w.disks {
		if d.column == failed.column && d.isActive() && w.anyActive(d.column, func(other *disk) bool { return other.slot < d.slot }) {
			d.spots[place].doubtedAt = w.now
		}
	}
}

// isVouchedFor reports false if the disk may have the block marked as lost.
func (w *world) isVouchedFor(d *disk, b int, since moment) bool {
	_, place := w.locate(b)
	doubtedAt := d.spots[place].doubtedAt
	return doubtedAt == 0 || w.blocks[b].rewrite > doubtedAt && w.blocks[b].rewrittenAt < since
}
