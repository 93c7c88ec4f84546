package simulation

import (
	"fmt"
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/testdisk"
)

var (
	excuseLateWrite   = excuse("a late write to a disk that was dropped")
	excuseBlindRepair = excuse("the last good copy overwritten while unverified")
)

// checkOverwrite judges a change to a disk that is or was a member, also during a start or a command.
func (w *world) checkOverwrite(d *disk, op *testdisk.Op) {
	r := &op.Request
	if d.column < 0 {
		return
	}
	first, end := w.placesOf(r)
	var excused event
	for at := cellAt(max(r.Offset, offsetOf(first))); at < cellAt(min(r.Offset+r.Length, offsetOf(end))); at++ {
		b := w.blockAt(d.column, int(cellOffset(at)-dataOffset)/blockBytes)
		cell, content := b*blockCells+at%blockCells, zeroBlock[:]
		if r.Op == blockdev.OpWrite {
			content = op.Data()[cellOffset(at)-r.Offset:]
		}
		v := cellValue(content, cell)
		if w.stored.candidates(cell, floor{sent: w.stored.now}).has(v) {
			continue
		}
		worse := w.volume != nil && !w.stored.candidates(cell, w.floorOf(b, w.stored.now)).allows(v) &&
			w.goodCopy(b, w.now, func(other *disk) bool { return other == d }) != nil
		switch {
		case !worse && !w.destroysLastCopy(d, cell, v):
		case d.draining:
			excused = excuseLateWrite
		case d.role == out && (d.forced || !d.served): // or its swap or rebuild was given up, and the operator has named it again
			excused = excuseConsent
		case worse:
			w.fail(fmt.Errorf("the good copy of block %d on %s is overwritten with value %v", b, d.name, v))
		case !w.isCorrupted(b):
			w.fail(fmt.Errorf("the last copy of flushed data in block %d, on %s, is overwritten with value %v", b, d.name, v))
		// After a crash the logged checksum decides, and knows nothing of a write that was never flushed.
		case !w.winsWithoutChecksums(d, b), w.hasSumLog() && w.blocks[b].stale && (w.unlogged[d.column] <= 0 || w.holdsUnflushed(d, cell)):
			excused = excuseBlindRepair
		default:
			w.fail(fmt.Errorf("block %d on %s is overwritten with value %v; without checksums it would have been kept", b, d.name, v))
		}
	}
	w.tally.count(excused, excused != "")
}

// destroysLastCopy reports whether no disk but d, in the array or not, can read what was flushed
// to a cell, and d is given other bytes. It does not matter whether ssrd can know that.
func (w *world) destroysLastCopy(d *disk, cell int, next value) bool {
	_, place := w.locate(cell / blockCells)
	flushed := w.stored.candidates(cell, floor{sent: w.stored.now, flushedOnly: true})
	holds := func(other *disk) bool {
		return other.column == d.column && other.spots[place].bad&(1<<(cell%blockCells/sectorCells)) == 0 &&
			flushed.has(w.valueOn(other, cell))
	}
	// A tombstone may take a new disk's zeros, which it has by chance, a part of a block that no disk has whole,
	// and the bytes of a failed write over a lost block.
	staysLost := func() bool {
		held := w.valueOn(d, cell)
		return w.mayBeLost(cell/blockCells) && !slices.ContainsFunc(flushed, func(v version) bool { return v.value == held && v.answered != notYet })
	}
	if !d.served && (next == garbage || next == zeros) && (flushed.has(zeros) || staysLost() || !w.isCurrent(d.Peek(offsetOf(place), blockBytes), cell/blockCells)) {
		return false
	}
	return !flushed.has(next) && !flushed.has(undefined) && holds(d) &&
		!slices.ContainsFunc(w.disks, func(other *disk) bool { return other != d && holds(other) })
}

// valueOn is what a disk has at the place of a cell.
func (w *world) valueOn(d *disk, cell int) value {
	_, place := w.locate(cell / blockCells)
	return cellValue(d.Peek(offsetOf(place)+cellOffset(cell%blockCells), sectorBytes), cell)
}

// holdsUnflushed reports whether what a disk has in a cell is of a write that an earlier run left unflushed.
func (w *world) holdsUnflushed(d *disk, cell int) bool {
	held := w.valueOn(d, cell)
	return !slices.ContainsFunc(w.stored.cells[cell], func(v version) bool {
		return v.value == held && (v.durableAt < w.startedAt || v.sentAt >= w.startedAt)
	})
}

// winsWithoutChecksums reports whether a disk has been the lower slot of its pair since the
// start, and has had nothing wrong with a block. Turning checksums on must not cost that copy.
func (w *world) winsWithoutChecksums(d *disk, b int) bool {
	_, place := w.locate(b)
	return w.volume != nil && d.isActive() && d.slot%w.mirrors == 0 && d.roleFrom <= w.openedAt && d.troubledAt < w.startedAt &&
		!d.spots[place].flawedSince(w.startedAt) && w.isVouchedFor(d, b, w.startedAt)
}
