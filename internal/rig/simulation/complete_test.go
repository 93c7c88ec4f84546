package simulation

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"syscall"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/testdisk"
)

var (
	failedRequests = situation("disk requests failed")
	badSectorReads = situation("reads of bad sectors")
)

var (
	errInjected  = fmt.Errorf("injected: %w", syscall.EIO)
	errBadSector = fmt.Errorf("bad sector: %w", syscall.EIO)
)

// placesOf gives the blocks of the volume's data that a request to a disk touches.
func (w *world) placesOf(r *blockdev.Request) (first, end int) {
	if r.Op == blockdev.OpFlush || r.Offset+r.Length <= dataOffset {
		return 0, 0
	}
	end = min(int((r.Offset+r.Length-dataOffset+blockBytes-1)/blockBytes), w.usedPlaces())
	return min(int(max(r.Offset-dataOffset, 0)/blockBytes), end), end
}

// sectorsAt has a bit for each sector that a request covers of the block at offset.
func sectorsAt(r *blockdev.Request, offset int64) uint8 {
	from, to := max(r.Offset-offset, 0)/sectorBytes, min(r.Offset+r.Length-offset, blockBytes)/sectorBytes
	if from >= to {
		return 0
	}
	return uint8(1<<to - 1<<from)
}

// touch is the part of a request that falls on one spot.
type touch struct {
	*spot
	sectors uint8
	// whole is set if it has a part in every sector, and covers if it has every byte.
	whole, covers bool
	// ofData is false for the table and its log.
	ofData bool
}

func (w *world) touches(d *disk, r *blockdev.Request) (touches []touch) {
	if d.cache != nil {
		return nil
	}
	for place, end := w.placesOf(r); place < end; place++ {
		sectors := sectorsAt(r, offsetOf(place))
		covers := r.Offset <= offsetOf(place) && r.Offset+r.Length >= offsetOf(place+1)
		touches = append(touches, touch{&d.spots[place], sectors, sectors == 0xff, covers, true})
	}
	if len(touches) == 0 && w.touchesTable(d, r) {
		touches = append(touches, touch{&d.table, 1, true, true, false})
	}
	for i, end := d.sumLog.pagesOf(r); i < end; i++ {
		touches = append(touches, touch{&d.sumLog.pages[i].spot, 0xff, true, true, false})
	}
	return touches
}

// complete lets a disk answer a request, as well as its condition allows.
func (w *world) complete(d *disk, op *testdisk.Op, inject bool) {
	r := &op.Request
	d.sumLog.extend(d, r)
	touches := w.touches(d, r)
	// ssrd looks at a disk that has returned before it goes on with it.
	if d.reopened && !op.Doomed() && (r.Op != blockdev.OpRead || len(touches) > 0 || d.cache != nil && w.touchesRing(r)) {
		d.severed = false
	}
	w.noteRequest(d, r)
	err := w.outcome(d, op, touches, inject)
	if w.log != nil && !w.killed {
		w.logf("  %s: %s: %v", d.name, w.describe(d, r), err)
	}
	w.routine = err == nil && len(touches) > 0 && touches[0].ofData && !w.restriping()
	if r.Op == blockdev.OpRead {
		w.noteSumLogRead(d, r, err != nil)
	} else if err == nil {
		d.countFlushesOwed(r)
	}
	switch {
	case err != nil:
		w.failRequest(d, op, touches, err)
	case d.cache != nil:
		w.serveOnCacheDisk(pendingOp{op, d})
	case r.Op == blockdev.OpRead:
		w.noteRead(d, r)
		op.Run()
	case r.Op == blockdev.OpFlush || r.Fast && d.options.Plain:
		op.Run()
	default:
		w.change(d, op, touches)
	}
}

// noteRequest follows what a cut may be aimed at.
func (w *world) noteRequest(d *disk, r *blockdev.Request) {
	w.wrote = w.wrote || r.Op != blockdev.OpRead && r.Op != blockdev.OpFlush
	w.justPromised = w.justPromised || r.FUA && (d.cache != nil || writesSuperblock(r))
	if writesSuperblock(r) {
		w.superblockWrites++
	}
}

// outcome is the error that a request gets, or nil.
func (w *world) outcome(d *disk, op *testdisk.Op, touches []touch, inject bool) error {
	switch r := &op.Request; {
	case op.Doomed():
		return testdisk.ErrGone
	case d.failsNextWrite && r.Op == blockdev.OpWrite && !isMetadata(d, r, touches):
		d.failsNextWrite = false
		fallthrough
	case inject, d.dead, d.wornOut && r.Op != blockdev.OpRead, d.failsFlushes && r.Op == blockdev.OpFlush:
		w.tally[failedRequests]++
		return errInjected
	case slices.ContainsFunc(touches, func(t touch) bool { return d.stumbles(r, t) }):
		w.tally[badSectorReads]++
		return errBadSector
	}
	return nil
}

func isMetadata(d *disk, r *blockdev.Request, touches []touch) bool {
	if d.cache != nil {
		return r.Offset < ringOffset
	}
	return len(touches) == 0 || !touches[0].ofData
}

// failRequest lets a change land in part. A flush may lose what it should have saved.
func (w *world) failRequest(d *disk, op *testdisk.Op, touches []touch, err error) {
	if d.cache != nil {
		w.noteCacheFailure(d, op)
	} else {
		w.noteFailure(d, &op.Request, touches)
	}
	if op.Request.Op == blockdev.OpFlush && !op.Doomed() {
		if d.wornOut || d.failsFlushes {
			op.Refuse(err)
			return
		}
		w.prepareLoss(d)
	}
	op.Fail(err)
}

// stumbles reports whether a request must read a bad sector. A disk with large sectors has
// to read one in order to write a part of it.
func (d *disk) stumbles(r *blockdev.Request, t touch) bool {
	return t.bad&t.sectors != 0 && (r.Op == blockdev.OpRead || d.options.SectorBytes == blockBytes && !t.whole)
}

func (w *world) noteFailure(d *disk, r *blockdev.Request, touches []touch) {
	w.failedAfterWriting = w.failedAfterWriting || w.wrote || r.Op != blockdev.OpRead
	if d.erred = true; r.Op == blockdev.OpRead {
		for _, t := range touches {
			t.flawedAt = w.now
		}
		for place, end := w.placesOf(r); place < end && !w.killed; place++ {
			if d.spots[place].bad != 0 || end == place+1 {
				w.noteUnreadable(d, place)
			}
			// A remote member reads 512 bytes in order to write a part of them.
			if d.remote && d.column >= 0 && r.Length == sectorBytes && w.blocks[w.blockAt(d.column, place)].changing > 0 {
				w.noteFault(d)
			}
		}
		if len(touches) == 0 {
			w.noteFault(d)
			d.erredInMetadata = d.erredInMetadata || !w.killed && (w.volume == nil || !d.isActive())
		} else if touches[0].spot == &d.table {
			d.table.flawedAt = never // until it is read
		}
		return
	}
	w.noteFault(d)
	// A remote member may carry out a FUA request in steps, of which only the last has FUA.
	// Growth sends one of its own, which zeroes the old metadata in the new space.
	durable := w.durableChanges > 0 || w.growing && r.Op == blockdev.OpZero && len(touches) == 0
	d.inDoubt = d.inDoubt || r.FUA || r.Op == blockdev.OpFlush || d.remote && durable
}

func (w *world) change(d *disk, op *testdisk.Op, touches []touch) {
	r := &op.Request
	if d.foreign {
		w.fail(fmt.Errorf("%s belongs to a clone, and is written to", d.name))
	}
	w.checkOverwrite(d, op)
	w.checkCrashRule(d, op)
	w.noteSumLogWrite(d, op)
	first, end := w.placesOf(r)
	if d.column >= 0 && d.dropped.overlaps(extentOf(r)) {
		w.noteDropped(d, r)
		op.Refuse(nil)
		return
	}
	if w.touchesTable(d, r) {
		w.countTableWrite(d)
	}
	if r.Op == blockdev.OpWrite && len(touches) > 0 && d.column >= 0 && w.lying() && w.oneIn(lieOdds(r)) && w.isWorthDamaging(d, first, end) {
		w.miswrite(d, op)
		return
	}
	for _, t := range touches {
		if t.flawedSince(w.now) {
			t.flawedAt = w.now
		}
		t.awaitsRead = true
		t.bad, t.damaged, t.droppedCopy = t.bad&^t.sectors, t.damaged && !t.covers, t.droppedCopy && !t.covers
	}
	d.noteSuperblock(op.Data())
	d.noteWatermark(op.Data())
	op.Run()
}

func (w *world) describe(d *disk, r *blockdev.Request) string {
	text := [...]string{"read", "write", "flush", "zero", "trim"}[r.Op]
	if r.FUA {
		text += " FUA"
	}
	switch first, end := w.placesOf(r); {
	case r.Op == blockdev.OpFlush || d.cache != nil:
		return describeRequest(r)
	case first < end && d.column >= 0:
		var blocks []int
		for place := first; place < end; place++ {
			blocks = append(blocks, w.blockAt(d.column, place))
		}
		return fmt.Sprintf("%s of %d bytes in blocks %v", text, r.Length, blocks)
	case writesBitmap(r):
		for at := int64(0); at < r.Length; at += blockBytes {
			name := [...]string{"mirror", "third", "stale"}[(r.Offset+at-mirrorBitmapOffset)/blockBytes]
			text += fmt.Sprintf(", %s bitmap %b", name, binary.LittleEndian.Uint64(r.Buffers[0][at:]))
		}
		return text
	case writesSuperblock(r):
		return fmt.Sprintf("%s of superblock %d at %d", text, binary.LittleEndian.Uint64(r.Buffers[0][72:]), r.Offset)
	case w.touchesTable(d, r):
		return text + " of the table"
	case isInSumLog(r):
		return text + describeSumLog(r)
	}
	return fmt.Sprintf("%s at %d+%d", text, r.Offset, r.Length)
}

func writesBitmap(r *blockdev.Request) bool {
	return r.Op == blockdev.OpWrite && mirrorBitmapOffset <= r.Offset && r.Offset <= staleBitmapOffset
}

func writesSuperblock(r *blockdev.Request) bool {
	return r.Op == blockdev.OpWrite && bytes.HasPrefix(r.Buffers[0], []byte(superblockMagic))
}

func (d *disk) countFlushesOwed(done *blockdev.Request) {
	switch {
	case done.Op == blockdev.OpFlush:
		d.flushesOwed = max(d.flushesOwed-1, 0)
	case done.FUA:
	case slices.ContainsFunc(d.Pending(), func(op *testdisk.Op) bool { return op.Request.Op == blockdev.OpFlush }):
		d.flushesOwed = 2
	default:
		d.flushesOwed = 1
	}
}
