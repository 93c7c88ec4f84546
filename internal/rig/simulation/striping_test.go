package simulation

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid"
)

// This file follows the blocks through a restripe. A place that holds no data meanwhile is given to a block of the
// new space, of which there are just as many. Nothing is promised for those, so the other files need no new cases.

var (
	watermarkMoves = situation("restripe: moves of the watermark among the faults")
	heldChanges    = situation("restripe: blocks moved under a change")
	// These are too rare to be required of a thousand seeds.
	watermarksUndone event = "restripe: starts that go back to an earlier watermark"
	additionsUndone  event = "restripe: starts that go back to fewer members"
)

type location struct{ column, place int }

// striping is where the blocks are, as of the latest Status.
type striping struct {
	// before is the shape that blocks from movedBlocks up to fromBlocks still have.
	before                               shape
	movedBlocks, fromBlocks, totalBlocks int
	// These are nil unless a restripe is under way.
	locations []location
	blocksAt  map[location]int
	// batchFrom is before the batch under way began.
	batchFrom moment
}

func (s *striping) restriping() bool { return s.locations != nil }

func (w *world) locate(b int) (column, place int) {
	if w.restriping() {
		return w.locations[b].column, w.locations[b].place
	}
	return w.shape.locate(b)
}

func (w *world) blockAt(column, place int) int {
	if w.restriping() {
		return w.blocksAt[location{column, place}]
	}
	return w.shape.blockAt(column, place)
}

func (s shape) locationOf(b int) location {
	column, place := s.locate(b)
	return location{column, place}
}

// placedBlocks are those, from the first on, that have a place of their own.
func (w *world) placedBlocks() int { return max(int(w.sizeBytes/blockBytes), w.movedBlocks) }

// observeStriping comes before all else that follows from a Status.
func (w *world) observeStriping(starting bool) {
	r := w.status.Restripe
	if !w.readOnly {
		w.pausedDurably = r != nil && r.Paused && (starting || w.pausedDurably)
		w.stripingInDoubt = w.adding || r != nil && !w.pausedDurably
	}
	if r == nil && !w.restriping() && len(w.status.Members) == w.members {
		return
	}
	if r == nil || len(w.status.Members) != w.members || int(r.MovedBytes/blockBytes) != w.movedBlocks {
		w.moveBlocks(r, starting)
		w.batchFrom = w.now
	}
	if r != nil && (starting || r.Waiting != "") {
		w.batchFrom = w.now
	}
	if r != nil && !w.readOnly && (r.Waiting == "" && !w.pausedDurably) {
		w.expectBatch()
	}
}

func (w *world) moveBlocks(r *raid.RestripeStatus, starting bool) {
	var was []location
	for b := range w.placedBlocks() {
		column, place := w.locate(b)
		was = append(was, location{column, place})
	}
	earlier, earlierMembers := w.striping, w.members
	w.reshape(len(w.status.Members))
	w.striping = w.stripingOf(r)
	w.logf("%d members, and the watermark at block %d", w.members, w.movedBlocks)
	undone := w.members < earlierMembers || w.members == earlierMembers && r != nil && (!earlier.restriping() || w.movedBlocks < earlier.movedBlocks)
	if undone && !starting {
		w.fail(fmt.Errorf("the restripe has gone back to %+v", r))
	}
	w.tally.count(additionsUndone, w.members < earlierMembers)
	w.tally.count(watermarksUndone, undone && w.members == earlierMembers)
	w.tally.count(watermarkMoves, !undone && !starting && !w.recovering)
	placed := max(int(w.status.SizeBytes/blockBytes), w.movedBlocks)
	for b := range w.blocks {
		switch column, place := w.locate(b); {
		case b >= placed && b < len(was):
			w.define(b, undefined)
			fallthrough
		case b >= placed:
			w.blocks[b] = block{trust: trust{verifiedFrom: never}}
		case b < len(was) && was[b] == location{column, place}:
		case starting: // its checksum has not been followed in this place
			w.blocks[b] = block{weak: w.format == 2 && w.checksums}
			w.unverify(b, b+1)
		default:
			if b >= len(was) {
				w.define(b, zeros)
			}
			w.noteMoved(b, earlier.batchFrom)
		}
	}
}

// define gives a block a value that no client has written.
func (w *world) define(b int, v value) {
	for _, h := range []*history{&w.stored, &w.promised} {
		h.answer(h.add(cellsOf(b), w.now, v), true, w.now)
	}
}

// noteMoved follows a durable write of the whole block to its new place.
func (w *world) noteMoved(b int, since moment) {
	state := &w.blocks[b]
	w.tally.count(heldChanges, state.changing > 0)
	*state = block{changing: state.changing, rewrite: since, durableRewrite: since, rewrittenAt: w.now, weak: !w.hasSumLog(), trust: trust{verifiedFrom: never}}
	w.noteWrittenAround(b)
	if w.verify(b, since); state.verifiedFrom == never || state.weak && w.records {
		if w.isDamaged(b) {
			w.giveUp(b)
		}
	}
	state.logged = state.verifiedFrom != never && state.changing == 0
}

// expectBatch takes the places that the next batch may reach for written.
func (w *world) expectBatch() {
	for b := w.movedBlocks; b < w.totalBlocks; b++ {
		to := w.locationOf(b)
		holder := w.blocksAt[to]
		if holder < w.fromBlocks {
			return
		}
		w.noteWrittenAround(holder)
	}
}

// reshape follows a change in the number of members.
func (w *world) reshape(members int) {
	before, places := w.shape.columns(), w.places()
	w.members = members
	columns := w.shape.columns()
	w.wantedBytes = w.wantedBytes / int64(before) * int64(columns)
	for column := before; column < columns; column++ {
		w.recent = append(w.recent, slices.Clone(w.recent[0]))
	}
	w.recent, w.columns, w.unlogged = w.recent[:columns], resized(w.columns, columns), resized(w.unlogged, columns)
	w.blocks = resized(w.blocks, places*columns)
	for _, h := range []*history{&w.stored, &w.promised} {
		h.extend(max(0, len(w.blocks)*blockCells-len(h.cells)), undefined)
	}
	for _, d := range w.disks {
		if d.slot >= members {
			d.column, d.slot, d.role, d.roleFrom, d.served = -1, -1, out, never, false
		}
	}
}

func resized[T block | column | time.Duration](list []T, length int) []T {
	return append(list[:min(length, len(list))], make([]T, max(0, length-len(list)))...)
}

func (w *world) stripingOf(r *raid.RestripeStatus) (s striping) {
	if r == nil {
		return s
	}
	s = striping{
		before: w.shape, movedBlocks: int(r.MovedBytes / blockBytes), fromBlocks: int(w.status.SizeBytes / blockBytes), totalBlocks: int(r.TotalBytes / blockBytes),
		locations: make([]location, len(w.blocks)), blocksAt: map[location]int{},
	}
	s.before.members = r.FromMembers
	var unplaced []int
	for b := range w.blocks {
		switch {
		case b < s.movedBlocks || b >= s.totalBlocks:
			s.put(b, w.locationOf(b))
		case b < s.fromBlocks:
			s.put(b, s.before.locationOf(b))
		default:
			unplaced = append(unplaced, b)
		}
	}
	for b := range s.totalBlocks {
		if _, taken := s.blocksAt[w.locationOf(b)]; !taken && len(unplaced) > 0 {
			s.put(unplaced[0], w.locationOf(b))
			unplaced = unplaced[1:]
		}
	}
	if len(s.blocksAt) != len(w.blocks) {
		w.fail(fmt.Errorf("at %+v, two blocks have one place", *r))
	}
	return s
}

func (s *striping) put(b int, at location) { s.locations[b], s.blocksAt[at] = at, b }

// noteWatermark keeps those of a disk's two copies of the superblock, of which p may be the next.
func (d *disk) noteWatermark(p []byte) {
	const lengthOffset, membersOffset, firstSection, restripeKind = 16, 64, 512, 10
	if !bytes.HasPrefix(p, []byte(superblockMagic)) {
		return
	}
	le := binary.LittleEndian
	found := storedWatermark{members: int(le.Uint32(p[membersOffset:])), movedBlocks: math.MaxInt}
	for at := firstSection; at < int(le.Uint32(p[lengthOffset:])); at += 4 + int(le.Uint16(p[at+2:])) {
		if le.Uint16(p[at:]) == restripeKind {
			found.movedBlocks = int(le.Uint64(p[at+4+8:]) / blockBytes)
		}
	}
	d.watermarks = [2]storedWatermark{d.watermarks[1], found}
}

type storedWatermark struct{ members, movedBlocks int }

// checkCrashRule requires that no other block is written to a place while a start could look for one there. It
// could take its watermark from either superblock of any active member.
func (w *world) checkCrashRule(d *disk, op *testdisk.Op) {
	if !w.restriping() || !d.isActive() || d.column >= w.before.columns() || op.Request.Op != blockdev.OpWrite {
		return
	}
	lowest := w.movedBlocks
	for _, other := range w.disks {
		for _, stored := range other.watermarks {
			if other.isActive() && stored.members == w.members {
				lowest = min(lowest, stored.movedBlocks)
			}
		}
	}
	for place, end := w.placesOf(&op.Request); place < end; place++ {
		b, at := w.before.blockAt(d.column, place), offsetOf(place)-op.Request.Offset
		if b < lowest || b >= min(w.movedBlocks, w.fromBlocks) || at < 0 || at+tagBytes > op.Request.Length || w.isDamaged(w.blockAt(d.column, place)) {
			continue
		}
		if sector, v := readTag(op.Data()[at:]); v != zeros && sector/blockSectors > b && !w.isCorrupted(b) {
			w.fail(fmt.Errorf("the old place of block %d on %s is given to block %d, while a superblock has the watermark at %d", b, d.name, sector/blockSectors, lowest))
		}
	}
}
