package simulation

import (
	"encoding/binary"
	"fmt"
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/testdisk"
)

// The log of checksums suffers what the table does. This file knows when that may cost a start the log.

var (
	sumLogDamages   = situation("log of checksums: pages damaged or unreadable")
	anchorDamages   = situation("log of checksums: anchors among those")
	halfSoundStarts = situation("log of checksums: starts with it damaged on one mirror")
	unsoundStarts   = situation("log of checksums: starts with it damaged on every member")
	ringWraps       = situation("overflow: writes to a ring of checksums that has wrapped")
	fullRings       = situation("overflow: writes that fill a ring of checksums")
)

const anchorTailOffset = 32

// sumLog is the condition of a disk's log of checksums, as far as that has been used.
type sumLog struct {
	// pages begin with the anchor.
	pages []sumLogPage
	// foundFlawed lasts until a start has got as far as opening the members.
	foundFlawed bool
	// foundInStart is the first that found it so.
	foundInStart int
}

type sumLogPage struct {
	spot
	// number is that of the page which was last written here.
	number uint64
}

func (w *world) hasSumLog() bool { return w.hasChecksums() && w.status.FormatVersion >= 3 }

// isInSumLog leaves out the zeroing of a new member's first MiB.
func isInSumLog(r *blockdev.Request) bool {
	return r.Op != blockdev.OpFlush && sumLogOffset <= r.Offset && r.Offset < dataOffset
}

func pagesOfSumLog(r *blockdev.Request) (first, end int) {
	if !isInSumLog(r) {
		return 0, 0
	}
	return int(r.Offset-sumLogOffset) / blockBytes, int(min(r.Offset+r.Length, dataOffset)-sumLogOffset+blockBytes-1) / blockBytes
}

// extend precedes a request.
func (l *sumLog) extend(d *disk, r *blockdev.Request) {
	if _, end := pagesOfSumLog(r); d.cache == nil && d.column >= 0 && end > len(l.pages) {
		l.pages = append(l.pages, make([]sumLogPage, end-len(l.pages))...)
	}
}

func (l *sumLog) pagesOf(r *blockdev.Request) (first, end int) {
	first, end = pagesOfSumLog(r)
	return first, min(end, len(l.pages))
}

func (d *disk) sumLogTail() uint64 {
	return binary.LittleEndian.Uint64(d.Peek(sumLogOffset+anchorTailOffset, 8))
}

// noteSumLogWrite precedes a change, whether the disk will keep it or not.
func (w *world) noteSumLogWrite(d *disk, op *testdisk.Op) {
	first, end := d.sumLog.pagesOf(&op.Request)
	for i := max(first, 1); i < end && op.Request.Op == blockdev.OpWrite; i++ {
		number := binary.LittleEndian.Uint64(op.Data()[(i-first)*blockBytes:]) / blockSectors
		d.sumLog.pages[i].number = number
		w.tally.count(ringWraps, number >= uint64(i))
		w.tally.count(fullRings, d.isActive() && number+1 == d.sumLogTail()+uint64(w.limits.RingBlocks))
	}
}

// anySumLogPage prefers those that a start would need.
func (w *world) anySumLogPage(d *disk) int {
	needed, tail := []int{0, w.random.IntN(len(d.sumLog.pages))}, d.sumLogTail()
	for i, page := range d.sumLog.pages {
		if i > 0 && page.number >= tail && page.number > 0 {
			needed = append(needed, i, i)
		}
	}
	return pick(w.random, needed...)
}

func (w *world) rotSumLog(d *disk) {
	i := w.anySumLogPage(d)
	w.logf("%s rots in page %d of its log of checksums", d.name, i)
	w.damageSumLog(d, i)
	w.rotSector(d, sumLogOffset+int64(i)*blockBytes)
}

func (w *world) spoilSumLog(d *disk) {
	i := w.anySumLogPage(d)
	w.logf("%s has a bad sector in page %d of its log of checksums", d.name, i)
	w.tally[sumLogDamages]++
	w.tally.count(anchorDamages, i == 0)
	d.sumLog.pages[i].bad = 1
}

func (w *world) damageSumLog(d *disk, i int) {
	w.tally[sumLogDamages]++
	w.tally.count(anchorDamages, i == 0)
	d.sumLog.pages[i].damaged, d.sumLog.pages[i].wasDamaged, d.caughtLying = true, true, true
}

// noteSumLogRead follows a read, which may be that of a start. The start goes on to mend what it finds.
func (w *world) noteSumLogRead(d *disk, r *blockdev.Request, failed bool) {
	for i, end := d.sumLog.pagesOf(r); i < end && w.volume == nil && !w.killed; i++ {
		page := &d.sumLog.pages[i]
		if (i == 0 || page.number >= d.sumLogTail()) && (page.damaged || page.bad != 0 || failed) && !d.sumLog.foundFlawed {
			d.sumLog.foundFlawed, d.sumLog.foundInStart = true, w.starts
		}
	}
}

// hasSoundSumLog reports whether the start has found the whole log on some active member.
func (w *world) hasSoundSumLog(column int) bool {
	isFlawed := func(d *disk) bool { return d.sumLog.foundFlawed }
	anyFlawed, sound := w.anyActive(column, isFlawed), w.anyActive(column, func(d *disk) bool { return !isFlawed(d) })
	// A start that was cut short may have had only that member, and has left the column stale.
	sound = sound && !w.anyActive(column, func(d *disk) bool { return isFlawed(d) && d.sumLog.foundInStart < w.starts })
	w.tally.count(halfSoundStarts, anyFlawed && sound)
	w.tally.count(unsoundStarts, !sound)
	for _, d := range w.disks {
		d.sumLog.foundFlawed = d.sumLog.foundFlawed && d.column != column
	}
	return sound
}

func describeSumLog(r *blockdev.Request) string {
	first, end := pagesOfSumLog(r)
	switch {
	case first > 0:
		return fmt.Sprintf(" of the log's pages %d to %d", first, end-1)
	case r.Op != blockdev.OpWrite:
		return " of the anchor"
	}
	fields := slices.Concat(r.Buffers...)[anchorTailOffset:]
	return fmt.Sprintf(" of the anchor, from %d to %d", binary.LittleEndian.Uint64(fields), binary.LittleEndian.Uint64(fields[8:]))
}
