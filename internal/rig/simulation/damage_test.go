package simulation

import (
	"bytes"
	"encoding/binary"
	"slices"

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
	return d.tableOffset != 0 && (d.tableOffset < dataOffset || d.tableOffset >= dataOffset+w.sizeBytes/int64(len(w.columns)))
}

func (w *world) touchesTable(d *disk, r *blockdev.Request) bool {
	return w.hasTable(d) && r.Op != blockdev.OpFlush && r.Offset <= d.tableOffset && d.tableOffset < r.Offset+r.Length
}

// rot flips a bit or zeroes a sector, in a disk's data or in its table.
func (w *world) rot(d *disk) {
	offset := d.tableOffset
	if w.hasTable(d) && w.oneIn(6) {
		w.logf("%s rots in its table", d.name)
		w.damageTable(d)
	} else {
		place := w.anyPlace()
		if !w.isWorthDamaging(d, place, place+1) {
			return
		}
		w.logf("%s rots in block %d", d.name, w.blockAt(d.column, place))
		w.tally[corruptions]++
		w.damage(d, place)
		offset = offsetOf(place) + w.random.Int64N(blockSectors)*sectorBytes
	}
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

// miswrite acknowledges a write of data or checksums, and drops it or puts it elsewhere.
func (w *world) miswrite(d *disk, op *testdisk.Op) {
	w.logf("  %s drops that write", d.name)
	w.damageRange(d, &op.Request)
	if w.oneIn(2) {
		data := op.Data()[:min(len(op.Data()), blockBytes)]
		target := blockdev.Request{Op: blockdev.OpWrite, Offset: d.tableOffset, Length: int64(len(data)), Buffers: [][]byte{data}}
		if !w.hasTable(d) || !w.oneIn(4) {
			target.Offset = offsetOf(w.anyPlace())
		}
		w.logf("  %s instead does a %s", d.name, w.describe(d, &target))
		w.damageRange(d, &target)
		d.Poke(data, target.Offset)
	}
	op.Refuse(nil)
}

func (w *world) damageRange(d *disk, r *blockdev.Request) {
	for place, end := w.placesOf(r); place < end; place++ {
		w.tally[corruptions]++
		w.damage(d, place)
	}
	if w.touchesTable(d, r) {
		w.damageTable(d)
	}
}

func (w *world) damage(d *disk, place int) {
	d.spots[place].damaged, d.spots[place].wasDamaged = true, true
	if b := w.blockAt(d.column, place); w.blocks[b].verifiedFrom == never {
		w.giveUp(b)
	}
}

func (w *world) damageTable(d *disk) {
	w.tally[tableDamages]++
	d.table.damaged, d.table.wasDamaged, d.faulted = true, true, true
}

// giveUp accepts anything for a block until it is written, since it is damaged on some disk
// while no checksum applies.
func (w *world) giveUp(b int) {
	w.logf("block %d is corrupt and unverified", b)
	if !w.isCorrupted(b) {
		w.tally[excuseUnverified]++
	}
	w.stored.add(cellsOf(b), w.now, corrupted)
	w.promised.add(cellsOf(b), w.now, corrupted)
}

func (w *world) isCorrupted(b int) bool {
	return w.anyCandidates(b, func(all versions) bool { return all.has(corrupted) })
}

func (w *world) noteRead(d *disk, r *blockdev.Request) {
	if w.touchesTable(d, r) {
		d.table.flawedAt = min(d.table.flawedAt, w.now)
	}
	for place, end := w.placesOf(r); place < end; place++ {
		if d.spots[place].damaged && !w.isCorrupted(w.blockAt(d.column, place)) {
			w.tally[corruptReads]++
		}
	}
}

// verify notes that a block's checksum applies, unless its column is in no state for that.
func (w *world) verify(b int) {
	switch column, _ := w.locate(b); {
	case !w.hasChecksums() || w.columns[column].inDoubt || !w.hasSoundTable(column, w.now):
	case w.blocks[b].stale:
		w.blocks[b].refreshing = true
	default:
		w.blocks[b].verifiedFrom = min(w.blocks[b].verifiedFrom, w.now)
	}
}

// unverify opens the window in which damage to these blocks may go unnoticed.
func (w *world) unverify(first, end int) {
	for b := first; b < end; b++ {
		column, place := w.locate(b)
		if slices.ContainsFunc(w.disks, func(d *disk) bool { return d.column == column && d.spots[place].damaged }) {
			w.giveUp(b)
		}
		w.blocks[b].verifiedFrom, w.blocks[b].refreshing = never, false
	}
}

func (w *world) unverifyColumn(column int) {
	for place := range w.places() {
		if b := w.blockAt(column, place); w.blocks[b].verifiedFrom != never || w.blocks[b].refreshing {
			w.unverify(b, b+1)
		}
	}
}

// hasSoundTable reports false if damage has left no active member with checksums to offer.
func (w *world) hasSoundTable(column int, since moment) bool {
	return !w.anyActive(column, func(d *disk) bool { return d.table.flawedSince(since) }) ||
		w.anyActive(column, func(d *disk) bool { return !d.table.flawedSince(since) && d.troubledAt < since })
}

func (w *world) observeChecksums(starting bool) {
	if !w.hasChecksums() {
		return
	}
	if starting {
		w.noteStaleRegions()
	}
	for column := range w.columns {
		if !w.hasSoundTable(column, w.now) {
			w.unverifyColumn(column)
		}
	}
	if w.status.Checksums != nil && w.status.Checksums.StaleBytes > 0 {
		return
	}
	for b := range w.blocks {
		if w.blocks[b].stale = false; w.blocks[b].refreshing {
			if w.blocks[b].refreshing = false; w.goodCopy(b, w.startedAt, (*disk).isActive) != nil {
				w.verify(b)
			}
		}
	}
}

// noteStaleRegions opens the window for the regions that the members had marked at the cut.
func (w *world) noteStaleRegions() {
	stale := make([]uint64, len(w.columns))
	for _, d := range w.disks {
		if d.role != out {
			stale[d.column] |= d.staleRegions
			if d.staleRegions = 0; d.erredInMetadata {
				stale[d.column] = 1<<64 - 1
			}
		}
	}
	for b := range int(w.sizeBytes / blockBytes) {
		if column, place := w.locate(b); stale[column]&(1<<w.regionOf(place)) != 0 {
			known := w.blocks[b].verifiedFrom != never || w.blocks[b].refreshing
			w.unverify(b, b+1)
			w.blocks[b].stale, w.blocks[b].refreshing = true, known
		}
	}
}

// checksumNamesValue reports whether the block has had one value all the time, and a
// checksum for it that the volume could read.
func (w *world) checksumNamesValue(b int, since moment) bool {
	column, _ := w.locate(b)
	return w.blocks[b].verifiedFrom < since && w.blocks[b].rewrittenAt < since &&
		w.anyActive(column, func(d *disk) bool { return d.troubledAt < since && !d.table.flawedSince(since) }) &&
		!w.anyCandidates(b, func(all versions) bool { return len(all) > 1 })
}
