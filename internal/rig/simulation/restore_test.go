package simulation

import (
	"bytes"
	"fmt"
	"slices"
	"time"

	"ssrd/internal/rig/testdisk"
)

// These drills take a member back in time.

// distantTime of writing is enough for a member that lacks it to be recognised as a whole.
const distantTime = 150 * time.Second

func (w *world) snapshotMember(d *disk) *testdisk.Disk {
	if w.oneIn(2) {
		w.keepBusy() // so that its bitmaps are not clear
	}
	w.logf("a snapshot is taken of %s", d.name)
	return d.Clone(d.options)
}

func (w *world) writeSomeBlocksOf(d *disk) {
	for range 1 + w.random.IntN(4) {
		w.writeDurably(w.anyBlockOf(d))
	}
	if !w.oneIn(3) {
		w.rest()
	}
}

func (w *world) restore(d *disk, snapshot *testdisk.Disk) {
	w.logf("%s returns to its snapshot", d.name)
	d.Restore(snapshot)
	d.forgetRegions()
	d.caughtLying = true
}

// whileAway does something to a member, while the array is down or while the member is
// disconnected. It reports whether the array serves afterwards.
func (w *world) whileAway(d *disk, tamper func()) bool {
	if w.oneIn(2) {
		w.cut()
		tamper()
		w.start(launch{}, false, noFaults)
		return w.serving()
	}
	w.pull(d, false)
	if w.settle(); w.mirrors == 2 && w.oneIn(2) {
		w.writeDurably(w.anyBlockOf(d))
	}
	tamper()
	w.cure(d)
	w.idleFor(hangTimeout / 2)
	return true
}

// restoreEarlierRun requires that a member is rebuilt or refused whose snapshot is older than a
// stop or a start. That takes no checksums.
func (w *world) restoreEarlierRun(d *disk) {
	snapshot := w.snapshotMember(d)
	if w.writeSomeBlocksOf(d); w.oneIn(2) {
		w.call(w.closer(), w.fail)
		w.stopping = true
		w.finish()
		w.noteStop(w.now, 0)
	} else if !w.restart() {
		return
	}
	w.cut()
	w.restore(d, snapshot)
	d.mayBeRefused = true // it may be somebody's backup
	w.start(launch{}, false, noFaults)
	if d.mayBeRefused = false; !w.serving() {
		w.cut()
		w.logf("%s is wiped", d.name)
		d.Restore(newClaimedDisk(sizeOf(d.Disk)))
		w.config.Degraded, d.forgotten = true, true
		w.start(launch{}, false, noFaults)
	}
	if w.serving() {
		w.requireWhole()
	}
}

// restoreRecent leaves it to the mirror's checksums to find each block that the member lacks.
func (w *world) restoreRecent(d *disk) {
	snapshot := w.snapshotMember(d)
	recent := slices.Clone(w.recent[d.column])
	w.writeSomeBlocksOf(d)
	if w.whileAway(d, func() {
		// Its bitmap makes those regions stale again, and there format 2 lets the lower slot win.
		for region := 0; !w.hasSumLog() && region < len(recent); region++ {
			w.recent[d.column][region] = max(w.recent[d.column][region], recent[region])
		}
		for place := range w.usedPlaces() {
			if !bytes.Equal(d.Peek(offsetOf(place), blockBytes), snapshot.Peek(offsetOf(place), blockBytes)) {
				w.damage(d, place)
			}
		}
		w.damageTable(d)
		w.restore(d, snapshot)
	}) {
		w.requireWhole()
	}
}

// restoreDistant requires that the member is recognised, with or without checksums. If it has no
// mirror, errors and a refusal are right, and old bytes are not.
func (w *world) restoreDistant(d *disk) {
	snapshot := w.snapshotMember(d)
	for began := time.Now(); time.Since(began) < distantTime && w.failure == nil; w.idleFor(time.Second) {
		w.writeDurably(w.anyBlockOf(d))
	}
	w.writeSomeBlocksOf(d)
	switch serving := w.whileAway(d, func() {
		w.restore(d, snapshot)
		d.mayBeRefused = w.mirrors == 1
	}); {
	case serving && w.mirrors == 2:
		w.requireWhole()
	case serving:
		w.audit()
	}
}

// restoreTablePage leaves the data right on both mirrors.
func (w *world) restoreTablePage(d *disk) {
	page := d.Peek(d.tableOffset, blockBytes)
	w.records = false // or the checksums of format 2 would stay as they are
	w.writeSomeBlocksOf(d)
	w.rest()
	if bytes.Equal(page, d.Peek(d.tableOffset, blockBytes)) {
		w.fail(fmt.Errorf("the table of %s has not changed at byte %d", d.name, d.tableOffset))
	}
	w.logf("%s has an old page in its table", d.name)
	w.damageTable(d)
	if d.Poke(page, d.tableOffset); w.oneIn(2) || w.restart() {
		w.flawlessly(w.audit)
		w.requireWhole()
	}
}
