package simulation

import (
	"bytes"
	"fmt"
	"slices"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid"
)

// Among many faults nearly any outcome has an excuse. A drill gives one fault to an array that has
// recovered from all the others, so that the right result can be demanded in full.

// drill is a story about one active member.
type drill struct {
	held event
	// It may need a mirror or the lack of one, and checksums.
	mirrors   int
	checksums bool
	// favoured ones fit few seeds.
	favoured bool
	run      func(*world, *disk)
}

func newDrill(name event, d drill) drill {
	d.held = situation("drill: " + name)
	return d
}

var drills = []drill{
	newDrill("a member restored from before a stop or a start", drill{mirrors: 2, run: (*world).restoreEarlierRun}),
	newDrill("a member restored from moments ago", drill{mirrors: 2, checksums: true, run: (*world).restoreRecent}),
	newDrill("a member restored from minutes ago", drill{run: (*world).restoreDistant}),
	newDrill("an old page of the table", drill{mirrors: 2, checksums: true, run: (*world).restoreTablePage}),
	newDrill("an old version of a sealed block", drill{checksums: true, run: (*world).outdateSealedBlock}),
	newDrill("a member that drops writes for a while", drill{mirrors: 2, checksums: true, run: (*world).dropWrites}),
	newDrill("a repair that is not kept", drill{mirrors: 2, checksums: true, run: (*world).dropRepair}),
	newDrill("a new member that drops writes", drill{checksums: true, run: (*world).swapForLiar}),
	newDrill("a stuck sector in the table", drill{checksums: true, run: (*world).stickTableSector}),
	newDrill("a trim during a swap", drill{mirrors: 1, checksums: true, favoured: true, run: (*world).trimDuringSwap}),
	newDrill("a rebuild from a worn member", drill{mirrors: 2, run: (*world).rebuildFromWorn}),
}

// These fit too few seeds to be required of a thousand.
var (
	droppedZeroing = drill{held: "drill: an added member that drops a zeroing", run: (*world).addLiar}
	idleOutage     = drill{held: "drill: both links of an idle pair down, and one back", run: (*world).cutIdlePair}
)

func (w *world) preferRareDrill(chosen drill, members []*disk) drill {
	switch {
	case w.mirrors < 2:
	case w.restripes && w.members+w.mirrors <= mostMembers && w.oneIn(4):
		return droppedZeroing
	case !slices.ContainsFunc(members, func(d *disk) bool { return !d.remote }) && w.oneIn(2):
		return idleOutage
	}
	return chosen
}

// holdDrill follows the recovery.
func (w *world) holdDrill() {
	members := slices.DeleteFunc(slices.Clone(w.disks), func(d *disk) bool { return !d.isActive() })
	fitting := slices.DeleteFunc(slices.Clone(drills), func(d drill) bool {
		return d.mirrors != 0 && d.mirrors != w.mirrors || d.checksums && !w.hasChecksums()
	})
	if len(fitting) == 0 || w.cache != nil || slices.ContainsFunc(members, func(d *disk) bool { return d.table.flawedSince(w.now) }) {
		return
	}
	chosen := fitting[w.random.IntN(len(fitting))]
	if i := slices.IndexFunc(fitting, func(d drill) bool { return d.favoured }); i >= 0 && w.oneIn(5) {
		chosen = fitting[i]
	}
	chosen = w.preferRareDrill(chosen, members)
	w.logf("%s", chosen.held)
	w.tally[chosen.held]++
	w.drilling = true
	w.writeDurably(w.allCells()) // so that every block has a checksum, and none a flaw
	w.rest()
	if d := pick(w.random, members...); d.isActive() { // a worn one may have just made way for a spare
		chosen.run(w, d)
	}
}

func (w *world) writeDurably(c cells) {
	w.submitChangeWith(blockdev.OpWrite, c, false, func(error) { w.submitFlush(nil) })
	w.finish()
}

// anyBlockOf returns one that a member holds.
func (w *world) anyBlockOf(d *disk) cells { return cellsOf(w.blockAt(d.column, w.anyPlace())) }

// idleFor lets time pass, and keeps no request waiting.
func (w *world) idleFor(duration time.Duration) {
	until := time.Now().Add(duration)
	w.runUntil(func() bool { return !time.Now().Before(until) && len(w.pending(false)) == 0 })
}

// rest gives the volume time to store its checksums and clear its bitmaps.
func (w *world) rest() { w.idleFor(recentTime + 10*time.Second) }

// keepBusy runs clients on disks that get no new fault.
func (w *world) keepBusy() {
	for steps := w.random.IntN(100); steps > 0 && w.failure == nil; steps-- {
		if len(w.inFlight) < 4 && w.oneIn(4) || !w.advance(false) {
			w.submit()
			w.settle()
		}
	}
	w.finish()
}

func (w *world) audit() {
	w.submitAudit()
	w.finish()
}

// restart reports whether the array serves again, which it must after a plain cut.
func (w *world) restart() bool {
	w.cut()
	return w.startToRecover()
}

// requireWhole requires the newest data from every read, and in the end on every member.
func (w *world) requireWhole() {
	w.audit()
	w.keepBusy()
	if w.restoreRedundancy() {
		w.compareMirrors(false)
		w.scrubFully()
		w.compareMirrors(true)
	}
}

// outdateSealedBlock leaves a member with an old version of a block that ends with its own CRC.
// Either it has dropped the new one, or it is out and its mirror cannot read that.
func (w *world) outdateSealedBlock(d *disk) {
	place := w.anyPlace()
	block := cellsOf(w.blockAt(d.column, place))
	w.records = true
	w.writeDurably(block)
	if w.mirrors == 2 && w.oneIn(2) {
		w.failSlot(d.slot)
		w.writeDurably(block)
		for _, other := range w.disks {
			if other.column == d.column && other.role != out {
				w.spoilSector(other, place)
			}
		}
	} else {
		w.dropOneWrite(d, place)
	}
	w.audit()
}

// dropWrites has a member answer writes and not make them: at first those of data, and then all.
// If it is caught, nothing that it says of itself may be believed.
func (w *world) dropWrites(d *disk) {
	d.dropped = extent{dataOffset, offsetOf(w.places())}
	for range 2 {
		for n := w.random.IntN(4); n >= 0 && d.isActive(); n-- {
			w.writeDurably(w.anyBlockOf(d))
		}
		until := time.Now().Add(recentTime)
		w.runUntil(func() bool { return !d.isActive() || time.Now().After(until) })
		d.dropped = extent{0, sizeOf(d.Disk)}
	}
	caught := !d.isActive()
	d.dropped = extent{}
	w.rest()
	for place := range w.usedPlaces() {
		if b := w.blockAt(d.column, place); caught && d.isActive() && !w.isCurrent(d.Peek(offsetOf(place), blockBytes), b) {
			w.fail(fmt.Errorf("%s was failed for dropping writes, and is active again without block %d", d.name, b))
		}
	}
	w.requireWhole()
}

// dropRepair requires that a scrub reports a block which stays wrong or unreadable.
func (w *world) dropRepair(d *disk) {
	place := w.anyPlace()
	if d.dropped = (extent{offsetOf(place), offsetOf(place + 1)}); w.oneIn(3) {
		w.spoilSector(d, place)
	} else {
		w.rotBlock(d, place)
	}
	before := w.status.Members[d.slot]
	w.scrubFully()
	task, after := w.status.Tasks[len(w.status.Tasks)-1], w.status.Members[d.slot]
	switch {
	case task.RepairedBytes > 0 || after.ChecksumHealed > before.ChecksumHealed:
		w.fail(fmt.Errorf("%s has not kept a repair, which is counted: %+v, %+v", d.name, task, after))
	case !d.isActive() || task.Kind != raid.TaskScrub: // it has been failed or swapped out
	case task.State == raid.TaskDone && task.MismatchBytes == 0 && task.UnreadableBytes == 0 && after.Problem == "" && !after.Worn:
		w.fail(fmt.Errorf("%s has not kept a repair, and the scrub reports nothing: %+v", d.name, task))
	}
	w.flawlessly(w.audit)
}

// replaceWithNew starts a swap, or a rebuild if the slot's member is out.
func (w *world) replaceWithNew(slot int) *disk {
	v, d := w.volume, w.addClaimedDisk()
	w.config.Disks = append(slices.Clone(w.config.Disks), d.name)
	w.takeSecondBitmap(slot / w.mirrors)
	w.logf("replace slot %d with %s", slot, d.name)
	w.call(func() error { _, err := v.Replace(slot, d.name, false); return err }, func(err error) {
		if d.dropped == (extent{}) { // one that drops writes may be found out at once
			w.fail(err)
		}
	})
	return d
}

func (w *world) failSlot(slot int) {
	w.excuseDropIn(slot)
	w.logf("fail slot %d", slot)
	w.call(func() error { return w.volume.Fail(slot) }, w.fail)
	w.finish()
}

// swapForLiar leaves the verdict to checkCopiesKept.
func (w *world) swapForLiar(d *disk) {
	if w.mirrors == 2 && len(w.status.Spares) == 0 && w.oneIn(2) {
		w.failSlot(d.slot)
	}
	place := w.anyPlace()
	w.replaceWithNew(d.slot).dropped = extent{offsetOf(place), offsetOf(place + 1)}
	w.rest()
	w.flawlessly(w.audit)
}

// stickTableSector requires that a last member can be copied, though a sector of its table
// stays unreadable.
func (w *world) stickTableSector(d *disk) {
	w.logf("%s has a stuck sector in its table", d.name)
	d.table.bad, d.dropped = 1, extent{d.tableOffset, d.tableOffset + sectorBytes}
	slot, spare := d.slot^(w.mirrors-1), len(w.status.Spares) > 0
	if w.mirrors == 2 {
		w.failSlot(slot)
	}
	if !spare && (w.oneIn(2) || w.restart()) {
		w.replaceWithNew(slot)
	}
	if !w.runUntil(func() bool { return w.anyActive(d.column, func(other *disk) bool { return other != d }) }) {
		w.fail(fmt.Errorf("all the data of %s can be read, yet it was never copied: %+v", d.name, w.status.Tasks))
	}
	w.flawlessly(w.audit)
}

// trimDuringSwap writes part of a block that the two disks have each trimmed in their own way.
func (w *world) trimDuringSwap(d *disk) {
	b, next := w.blockAt(d.column, 0), w.replaceWithNew(d.slot)
	for !w.isCurrent(next.Peek(offsetOf(0), blockBytes), b) && w.advance(false) {
	}
	sector := cells{b * blockCells, b*blockCells + sectorCells}
	w.flawlessly(func() {
		w.submitChange(blockdev.OpTrim, cellsOf(b), func(error) { w.submitChange(blockdev.OpWrite, sector, nil) })
	})
	if !w.runUntil(next.isActive) {
		w.fail(fmt.Errorf("a swap never ended: %+v", w.status.Tasks))
	}
	w.submitFlush(nil)
	w.finish()
	w.setAbsent(d, true) // as the operator may now
	w.flawlessly(w.audit)
}

// rebuildFromWorn loses most blocks of a column, in one run or in many. All the others must be
// copied. The lost ones must take writes in any order, and stay lost without the table's word.
func (w *world) rebuildFromWorn(d *disk) {
	places, stride := w.usedPlaces(), pick(w.random, 1, 2)
	for _, other := range w.disks {
		for place := 1; place < places-1 && other.column == d.column; place += stride {
			w.spoilSector(other, place)
		}
	}
	if w.failSlot(d.slot); len(w.status.Spares) > 0 {
		w.rest()
	}
	if !w.restoreRedundancy() {
		return
	}
	w.compareMirrors(false)
	for _, place := range w.random.Perm(places)[:min(places, 12)] {
		w.writeDurably(cellsOf(w.blockAt(d.column, place)))
	}
	if w.audit(); w.hasChecksums() {
		w.rest()
		w.cut()
		for _, other := range w.disks {
			if other.column == d.column && w.hasTable(other) {
				w.rotTable(other)
			}
		}
		if w.startToRecover() {
			w.audit()
		}
	}
}

// addLiar restripes a volume of holes onto a disk that keeps its old bytes in one place. Holes have no
// checksums, so only the restripe can find that out.
func (w *world) addLiar(*disk) {
	w.submitChangeWith(blockdev.OpZero, w.allCells(), false, func(error) { w.submitFlush(nil) })
	w.finish()
	w.rest()
	fromBlocks, place := int(w.sizeBytes/blockBytes), w.anyPlace()
	w.offered = nil
	w.add()
	liar := pick(w.random, w.offered...)
	liar.Poke([]byte("garbage"), offsetOf(place))
	liar.dropped = extent{offsetOf(place), offsetOf(place + 1)}
	w.finish()
	w.runUntil(func() bool { return !w.restriping() || !liar.isActive() })
	// Beside a disk that cannot zero fast, zeros are written as data and have checksums.
	checksummed := slices.ContainsFunc(w.disks, func(d *disk) bool { return d.isActive() && d.options.Plain })
	if liar.isActive() && !checksummed && w.blockAt(liar.column, place) < fromBlocks && !bytes.Equal(liar.Peek(offsetOf(place), blockBytes), zeroBlock[:]) {
		w.fail(fmt.Errorf("%s is active, though it has dropped the zeroing of block %d", liar.name, w.blockAt(liar.column, place)))
	}
}

// cutIdlePair requires that either mirror will do afterwards, since nothing was written meanwhile.
func (w *world) cutIdlePair(d *disk) {
	w.idleFor(distantTime)
	if !w.isUntroubled() {
		return
	}
	for _, other := range w.disks {
		if other.column == d.column && other.isActive() {
			w.pull(other, false)
		}
	}
	w.workFor(hangTimeout / 2)
	w.cure(d)
	w.workFor(hangTimeout)
	w.flawlessly(func() { w.writeDurably(w.anyBlockOf(d)) })
}
