package simulation

import (
	"slices"

	"ssrd/internal/disk/blockdev"
)

var racingMisses = situation("misses raced by a change that bypasses the log")

// anyCells returns up to most cells, often at a block that the clients favour.
func (w *world) anyCells(most int) cells {
	end, count := w.allCells().end, 1+w.random.IntN(most)
	first := w.random.IntN(end)
	if len(w.hot) > 0 && (w.oneIn(2) || w.brief && !w.oneIn(3)) {
		first = max(0, pick(w.random, w.hot...).first+w.random.IntN(blockCells)-w.random.IntN(count))
	}
	return cells{first, min(first+count, end)}
}

func (w *world) anyBlock() cells { return w.anyCells(1).widened(blockCells) }

// changedCells are mostly aligned to blocks or sectors, and short enough for a log.
func (w *world) changedCells() cells {
	most := 4 * blockCells
	switch {
	case w.brief:
		most = pick(w.random, 2, 2, blockCells)
	case w.cached:
		most = pick(w.random, 2, blockCells, blockCells, blockCells, 2*blockCells, 2*blockCells, 20*blockCells)
	}
	return w.anyCells(most).widened(pick(w.random, 1, sectorCells, sectorCells, blockCells, blockCells, blockCells))
}

func (w *world) submit() {
	switch n := w.random.IntN(40); {
	case n < 10 || w.readOnly || n < 13 && !w.cached:
		w.submitRead(w.anyCells(pick(w.random, 1, 1, 2*blockCells, 4*blockCells, 20*blockCells)), nil)
	case n < 12:
		w.submitRace()
	case n < 18:
		w.submitFlush(nil)
	case n < 21:
		w.submitChange(blockdev.OpZero, w.changedCells(), nil)
	case n < 23:
		w.submitChange(blockdev.OpTrim, w.changedCells(), nil)
	case n < 24:
		w.submitStream(w.changedCells().widened(blockCells), 2+w.random.IntN(8))
	case n < 25 && w.cached && !w.brief:
		w.submitBurst()
	default:
		w.submitChange(blockdev.OpWrite, w.changedCells(), nil)
	}
}

// submitRace reads a block, and changes it during its second read, when the read cache wants
// it. The reads after that must not find the old bytes there.
func (w *world) submitRace() {
	c := w.anyCells(1)
	w.submitRead(c, func(error) {
		w.submitRead(c, func(error) { w.submitRead(c, nil) })
		w.submitChange(pick(w.random, blockdev.OpWrite, blockdev.OpZero), c.widened(pick(w.random, 1, blockCells)), func(error) {
			w.submitRead(c, nil)
		})
	})
}

// submitOverwrites logs a block, and then changes it twice past the log. The first change
// cancels the record, so the second goes to the members alone.
func (w *world) submitOverwrites() {
	block := w.anyBlock()
	part := cells{block.first, block.first + 1}
	w.submitChange(blockdev.OpWrite, block, func(error) {
		w.submitChange(blockdev.OpWrite, part, func(error) { w.submitChange(blockdev.OpWrite, part, nil) })
	})
}

// submitRereads writes a block, and reads it until the read cache has it.
func (w *world) submitRereads() {
	block := w.hot[0]
	w.submitChange(blockdev.OpWrite, block, func(error) {
		w.submitRead(block, func(error) { w.submitRead(block, nil) })
	})
}

// submitStream writes one range after another.
func (w *world) submitStream(c cells, count int) {
	if count > 0 && c.end <= w.allCells().end {
		w.submitChange(blockdev.OpWrite, c, func(error) { w.submitStream(cells{c.end, 2*c.end - c.first}, count-1) })
	}
}

// submitBurst sends enough at once to fill a small log.
func (w *world) submitBurst() {
	for range 4 + w.random.IntN(16) {
		first := w.random.IntN(w.allCells().end/blockCells-1) * blockCells
		w.submitChange(blockdev.OpWrite, cells{first, first + 2*blockCells - sectorCells*w.random.IntN(3)}, nil)
	}
}

// bypassesLog reports whether a request is a change that the log never takes.
func (w *world) bypassesLog(r *request) bool {
	return isChange(r) && (r.Op != blockdev.OpWrite || r.cells != r.widened(sectorCells) || r.widened(blockCells).length() > w.logBytes/16)
}

// isMissInFlight reports whether a member is reading the first block of a range for a client.
func (w *world) isMissInFlight(c cells) bool {
	if !w.anyInFlight(func(r *request) bool { return r.Op == blockdev.OpRead && r.overlaps(c) }) {
		return false
	}
	column, place := w.locate(c.first / blockCells)
	return slices.ContainsFunc(w.pending(false), func(op pendingOp) bool {
		r := &op.Request
		return op.disk.column == column && r.Op == blockdev.OpRead && r.Offset <= offsetOf(place) && offsetOf(place) < r.Offset+r.Length
	})
}
