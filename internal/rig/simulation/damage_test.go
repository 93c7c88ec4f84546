package simulation

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/testdisk"
)

var (
	corruptions  = situation("silent corruptions of data")
	corruptReads = situation("disk reads of corrupt, verified data")
	tableDamages = situation("damaged checksum tables")
)

// lying reports whether disks may corrupt data now. Without checksums nothing is promised.
func (w *world) lying() bool { return w.lies && w.volume != nil && w.hasChecksums() }

func (w *world) hasChecksums() bool { return w.status.Checksums != nil }

// noteSuperblock learns where the table is, if p is a superblock.
func (d *disk) noteSuperblock(p []byte) {
	// The first section of format 2 is the placement. With few slots it starts at byte 512.
	const versionOffset, lengthOffset, tableOffsetOffset = 12, 16, 512 + 4 + 8
	if !bytes.HasPrefix(p, []byte(superblockMagic)) {
		return
	}
	var offset int64
	if binary.LittleEndian.Uint32(p[versionOffset:]) > 1 && binary.LittleEndian.Uint32(p[lengthOffset:]) > tableOffsetOffset {
		offset = int64(binary.LittleEndian.Uint64(p[tableOffsetOffset:]))
	}
	if offset != d.tableOffset {
		d.tableOffset, d.table.damaged, d.table.bad = offset, d.table.damaged || d.table.bad != 0, 0
	}
}

// hasTable reports false also for a disk that has missed a growth, and so a move of the table.
func (w *world) hasTable(d *disk) bool {
	return d.tableOffset != 0 && (d.tableOffset < dataOffset || d.tableOffset >= offsetOf(w.usedPlaces()))
}

func (w *world) touchesTable(d *disk, r *blockdev.Request) bool {
	return w.hasTable(d) && r.Op != blockdev.OpFlush && r.Offset <= d.tableOffset && d.tableOffset < r.Offset+r.Length
}

// rot damages a disk's data, its table or the log of that.
func (w *world) rot(d *disk) {
	if w.hasTable(d) && w.oneIn(6) {
		w.rotTable(d)
	} else if len(d.sumLog.pages) > 0 && w.oneIn(6) {
		w.rotSumLog(d)
	} else if place := w.anyPlace(); w.isWorthDamaging(d, place, place+1) {
		w.rotBlock(d, place)
	}
}

func (w *world) rotTable(d *disk) {
	w.logf("%s rots in its table", d.name)
	w.damageTable(d)
	w.rotSector(d, d.tableOffset)
}

func (w *world) rotBlock(d *disk, place int) {
	w.logf("%s rots in block %d", d.name, w.blockAt(d.column, place))
	w.tally[corruptions]++
	w.damage(d, place)
	d.caughtLying = d.caughtLying || d.spots[place].awaitsRead // it may be a repair that is about to be read back
	w.rotSector(d, offsetOf(place)+w.random.Int64N(blockSectors)*sectorBytes)
}

// rotSector flips a bit, or zeroes the sector.
func (w *world) rotSector(d *disk, offset int64) {
	sector := d.Peek(offset, sectorBytes)
	if sector[w.random.IntN(sectorBytes)] ^= 1 << w.random.IntN(8); w.oneIn(3) {
		clear(sector)
	}
	d.Poke(sector, offset)
}

// isWorthDamaging seldom picks unverified blocks, since they could then no longer be checked.
func (w *world) isWorthDamaging(d *disk, first, end int) bool {
	for place := first; place < end; place++ {
		if w.blocks[w.blockAt(d.column, place)].verifiedFrom == never {
			return w.oneIn(10)
		}
	}
	return true
}

// lieOdds are longer for the log, which is written so often that a mirror would seldom stay in.
func lieOdds(r *blockdev.Request) int {
	if isInSumLog(r) {
		return 40
	}
	return 12
}

// miswrite acknowledges a write of data or checksums, and drops it or puts it elsewhere.
func (w *world) miswrite(d *disk, op *testdisk.Op) {
	if isInSumLog(&op.Request) || w.touchesTable(d, &op.Request) {
		d.miswroteSumsAt = w.now
	}
	if w.noteDropped(d, &op.Request); w.oneIn(2) {
		data := op.Data()[:min(len(op.Data()), blockBytes)]
		target := blockdev.Request{Op: blockdev.OpWrite, Offset: d.tableOffset, Length: int64(len(data)), Buffers: [][]byte{data}}
		switch n := w.random.IntN(5); {
		case n == 0 && w.hasTable(d):
		case n == 1 && len(d.sumLog.pages) > 0:
			target.Offset = sumLogOffset + int64(w.anySumLogPage(d))*blockBytes
		default:
			target.Offset = offsetOf(w.anyPlace())
		}
		w.logf("  %s instead does a %s", d.name, w.describe(d, &target))
		w.damageRange(d, &target)
		d.Poke(data, target.Offset)
	}
	op.Refuse(nil)
}

func (w *world) noteDropped(d *disk, r *blockdev.Request) {
	w.logf("  %s drops that write", d.name)
	d.caughtLying = true
	w.damageRange(d, r)
	for place, end := w.placesOf(r); place < end; place++ {
		if d.role != active && d.role != out && w.blocks[w.blockAt(d.column, place)].changing == 0 {
			d.spots[place].droppedCopy = true
		}
	}
}

// checkCopiesKept requires that a disk which becomes active has what was copied to it. Only a
// client's write may count without having been read back.
func (w *world) checkCopiesKept(d *disk) {
	for place := range d.spots {
		b := w.blockAt(d.column, place)
		if d.spots[place].droppedCopy && !w.isCurrent(d.Peek(offsetOf(place), blockBytes), b) && w.isVouchedFor(d, b, w.now) &&
			w.goodCopy(b, d.roleFrom+1, nil) != nil {
			w.fail(fmt.Errorf("%s is active, though it has dropped the copy of block %d", d.name, b))
		}
		d.spots[place].droppedCopy = false
	}
}

// damageBeforeCut damages a block in one of the ways that a crash must not make worse, and
// writes beside it.
func (w *world) damageBeforeCut() {
	w.finish()
	d, place := w.anyMember(), w.anyPlace()
	block := cellsOf(w.blockAt(d.column, place))
	if block.end > w.allCells().end || !w.isWorthDamaging(d, place, place+1) {
		return
	}
	w.lies = false
	defer func() { w.lies = true }()
	if w.oneIn(2) {
		w.dropOneWrite(d, place)
		return
	}
	for _, other := range w.disks {
		if other.column == d.column {
			w.rotBlock(other, place)
		}
	}
	w.submitRead(block, nil)
	w.finish()
	if beside := cellsOf(w.blockAt(d.column, place^1)); beside.end <= w.allCells().end { // a restripe may not have filled it
		w.writeDurably(beside)
	}
}

// dropOneWrite writes and flushes a block, which one member does not keep.
func (w *world) dropOneWrite(d *disk, place int) {
	d.dropped = extent{offsetOf(place), offsetOf(place + 1)}
	w.writeDurably(cellsOf(w.blockAt(d.column, place)))
	d.dropped = extent{}
}

func (w *world) damageRange(d *disk, r *blockdev.Request) {
	for place, end := w.placesOf(r); place < end; place++ {
		w.tally[corruptions]++
		w.damage(d, place)
	}
	if w.touchesTable(d, r) {
		w.damageTable(d)
	}
	for i, end := d.sumLog.pagesOf(r); i < end; i++ {
		w.damageSumLog(d, i)
	}
}

func (w *world) damage(d *disk, place int) {
	d.spots[place].damaged, d.spots[place].wasDamaged = true, true
	if b := w.blockAt(d.column, place); w.blocks[b].verifiedFrom == never || w.blocks[b].weak && w.records {
		w.giveUp(b)
	}
}

func (w *world) damageTable(d *disk) {
	w.tally[tableDamages]++
	d.table.damaged, d.table.wasDamaged, d.caughtLying = true, true, true
}

func (w *world) noteRead(d *disk, r *blockdev.Request) {
	if w.touchesTable(d, r) {
		d.table.flawedAt = min(d.table.flawedAt, w.now)
		w.countTableRead()
	}
	for place, end := w.placesOf(r); place < end; place++ {
		// What it has dropped may be the very bytes that it had.
		d.spots[place].droppedCopy = d.spots[place].droppedCopy && !w.isCurrent(d.Peek(offsetOf(place), blockBytes), w.blockAt(d.column, place))
		if d.spots[place].awaitsRead = false; d.spots[place].damaged && !w.isCorrupted(w.blockAt(d.column, place)) {
			w.tally[corruptReads]++
		}
	}
}
