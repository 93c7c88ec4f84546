package simulation

import (
	"errors"
	"fmt"
	"slices"

	"ssrd/array"
	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
)

// cacheRequest is a client's request.
type cacheRequest struct {
	blockdev.Request
	cells   cells
	sentAt  moment
	version *version // of a change
	// prefetch is for reads that go to the cache disks directly.
	prefetch bool
	// then, if set, follows the verdict.
	then func(error)
}

func (r *cacheRequest) String() string {
	if r.version != nil {
		return fmt.Sprintf("%s of value %v", describeRequest(&r.Request), r.version.value)
	}
	return describeRequest(&r.Request)
}

func (w *cacheWorld) allCells() cells {
	return cells{0, int(w.volumeBytes() / blockBytes * blockCells)}
}

// anyCells returns up to most cells, often at a block that the clients favour.
func (w *cacheWorld) anyCells(most int) cells {
	end, count := w.allCells().end, 1+w.random.IntN(most)
	first := w.random.IntN(end)
	if len(w.hot) > 0 && (w.oneIn(2) || w.brief && !w.oneIn(3)) {
		first = max(0, pick(w.random, w.hot...).first+w.random.IntN(blockCells)-w.random.IntN(count))
	}
	return cells{first, min(first+count, end)}
}

// changedCells are mostly short enough for the log, and aligned to blocks or sectors.
func (w *cacheWorld) changedCells() cells {
	most := pick(w.random, 2, blockCells, blockCells, blockCells, 2*blockCells, 2*blockCells, 20*blockCells)
	if w.brief {
		most = pick(w.random, 2, 2, blockCells)
	}
	return w.anyCells(most).widened(pick(w.random, 1, sectorCells, sectorCells, blockCells, blockCells, blockCells))
}

func (w *cacheWorld) submit() {
	switch n := w.random.IntN(40); {
	case n < 10 || w.readOnly:
		w.submitRead(w.anyCells(pick(w.random, 1, 1, 2*blockCells, 20*blockCells)), nil)
	case n < 12:
		w.submitRace()
	case n < 17:
		w.send(&cacheRequest{Request: blockdev.Request{Op: blockdev.OpFlush}})
	case n < 19:
		w.submitChange(blockdev.OpZero, w.changedCells(), nil)
	case n < 20:
		w.submitChange(blockdev.OpTrim, w.changedCells(), nil)
	case n < 21:
		w.submitRun(w.changedCells().widened(blockCells), 2+w.random.IntN(8))
	case n < 22 && !w.brief:
		w.submitBurst()
	default:
		w.submitChange(blockdev.OpWrite, w.changedCells(), nil)
	}
}

// submitRace reads a block, and changes it during its second read, when the read cache wants
// it. The reads after that must not find the old bytes there.
func (w *cacheWorld) submitRace() {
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
func (w *cacheWorld) submitOverwrites() {
	block := w.anyCells(1).widened(blockCells)
	part := cells{block.first, block.first + 1}
	w.submitChange(blockdev.OpWrite, block, func(error) {
		w.submitChange(blockdev.OpWrite, part, func(error) { w.submitChange(blockdev.OpWrite, part, nil) })
	})
}

// submitRereads writes a block, and reads it until the read cache has it.
func (w *cacheWorld) submitRereads() {
	block := w.hot[0]
	w.submitChange(blockdev.OpWrite, block, func(error) {
		w.submitRead(block, func(error) { w.submitRead(block, nil) })
	})
}

// submitRun writes a sequential stream.
func (w *cacheWorld) submitRun(c cells, count int) {
	if count > 0 && c.end <= w.allCells().end {
		w.submitChange(blockdev.OpWrite, c, func(error) { w.submitRun(cells{c.end, 2*c.end - c.first}, count-1) })
	}
}

// submitBurst sends enough at once to fill a small log.
func (w *cacheWorld) submitBurst() {
	for range 4 + w.random.IntN(16) {
		first := w.random.IntN(w.allCells().end/blockCells-1) * blockCells
		w.submitChange(blockdev.OpWrite, cells{first, first + 2*blockCells - sectorCells*w.random.IntN(3)}, nil)
	}
}

func (w *cacheWorld) submitChange(op blockdev.Op, c cells, then func(error)) {
	// Without the array, it is for the test to keep changes to one block apart.
	if w.stopping || w.array == nil && w.anyInFlight(func(r *cacheRequest) bool { return r.version != nil && r.cells.overlaps(c.widened(blockCells)) }) {
		return
	}
	r := &cacheRequest{Request: blockdev.Request{Op: op, FUA: w.oneIn(5) || w.brief && w.oneIn(5)}, cells: c, then: then}
	v := undefined
	switch op {
	case blockdev.OpWrite:
		w.lastValue++
		w.sentAt[w.lastValue] = w.now
		v, r.Buffers = w.lastValue, [][]byte{c.stamped(w.lastValue)}
	case blockdev.OpZero:
		v, r.Fast, r.NoHole = zeros, w.oneIn(3), w.oneIn(4)
	}
	r.version = w.ledger.add(c, version{value: v, sentAt: w.now, answeredAt: never, durableAt: never})
	if w.bypassesLog(r) && w.status.State == cachedisk.StateWriteBack && w.isMissInFlight(c) {
		w.tally[racingMisses]++
	}
	w.send(r)
}

// bypassesLog reports whether a request is a change that the log never takes.
func (w *cacheWorld) bypassesLog(r *cacheRequest) bool {
	return r.version != nil &&
		(r.Op != blockdev.OpWrite || r.cells != r.cells.widened(sectorCells) || r.cells.widened(blockCells).length() > w.logBytes/16)
}

// isMissInFlight reports whether a member is reading the first block of a range for a client.
func (w *cacheWorld) isMissInFlight(c cells) bool {
	if !w.anyInFlight(func(r *cacheRequest) bool { return r.Op == blockdev.OpRead && r.cells.overlaps(c) }) {
		return false
	}
	column, place := w.locate(c.first / blockCells)
	return slices.ContainsFunc(w.pending(), func(r diskRequest) bool {
		return slices.Contains(w.disks[column*w.mirrors:][:w.mirrors], r.disk) && r.Request.Op == blockdev.OpRead &&
			r.Request.Offset <= offsetOf(place) && offsetOf(place) < r.Request.Offset+r.Request.Length
	})
}

func (w *cacheWorld) anyInFlight(match func(*cacheRequest) bool) bool {
	return slices.ContainsFunc(w.inFlight, match)
}

func (w *cacheWorld) submitRead(c cells, then func(error)) {
	if w.stopping {
		return
	}
	r := &cacheRequest{cells: c, then: then}
	if w.array == nil {
		r.cells, r.prefetch, r.Stream = c.widened(blockCells), w.oneIn(10), w.oneIn(10)
	}
	r.Buffers = [][]byte{make([]byte, r.cells.length())}
	w.send(r)
}

// submitAudit reads the whole volume. If that fails it reads each block by itself, so that
// one lost block is no excuse for another.
func (w *cacheWorld) submitAudit() {
	w.submitRead(w.allCells(), func(err error) {
		for first := 0; err != nil && first < w.allCells().end; first += blockCells {
			w.submitRead(cells{first, first + blockCells}, nil)
		}
	})
	w.settle()
}

func (w *cacheWorld) send(r *cacheRequest) {
	r.Offset, r.Length, r.sentAt = r.cells.offset(), r.cells.length(), w.now
	r.Completion = w.handOver(func(err error) { w.answer(r, err) })
	w.logf("submit %v", r)
	w.inFlight = append(w.inFlight, r)
	if w.array == nil {
		if r.prefetch {
			w.cache.Prefetch([]*blockdev.Request{&r.Request})
		} else {
			w.cache.Submit(&r.Request)
		}
		w.cache.Kick()
		return
	}
	switch r.Op {
	case blockdev.OpRead:
		w.array.StartRead(r.Buffers[0], r.Offset, r.Completion)
	case blockdev.OpWrite:
		w.array.StartWrite(r.Buffers[0], r.Offset, r.FUA, r.Completion)
	case blockdev.OpZero:
		w.array.StartZero(r.Offset, r.Length, array.ZeroOptions{FUA: r.FUA, NoHole: r.NoHole, Fast: r.Fast}, r.Completion)
	case blockdev.OpTrim:
		w.array.StartTrim(r.Offset, r.Length, r.FUA, r.Completion)
	case blockdev.OpFlush:
		w.array.StartFlush(r.Completion)
	}
	w.array.Kick()
}

func (w *cacheWorld) answer(r *cacheRequest, err error) {
	w.inFlight = slices.DeleteFunc(w.inFlight, func(other *cacheRequest) bool { return other == r })
	if w.killed {
		return
	}
	w.logf("answer %v: %v", r, err)
	var abandoned *blockdev.AbandonedError
	switch {
	case w.array == nil && errors.As(err, &abandoned):
		w.submitRead(r.cells, r.then)
		return
	case r.Fast && errors.Is(err, errors.ErrUnsupported):
	case err != nil:
		w.excuse(r, err)
	case r.Op == blockdev.OpRead:
		w.checkRead(r)
	case r.Op == blockdev.OpFlush:
		w.tally[flushes]++
		w.promised = true
		w.ledger.flushed(r.sentAt, w.now)
	case r.Op != blockdev.OpTrim: // which may do nothing
		if r.version.answeredAt = w.now - 1; r.FUA {
			w.tally[fuaChanges]++
			r.version.durableAt, w.promised = w.now, true
		}
	}
	if r.then != nil {
		r.then(err)
	}
}

func (w *cacheWorld) checkRead(r *cacheRequest) {
	w.tally[checkedReads]++
	stableFrom := w.startedAt
	if w.readOnly {
		stableFrom = 0 // it can make nothing durable
	}
	if err := w.ledger.check(r.cells, r.Buffers[0], r.sentAt, stableFrom); err != nil {
		w.fail(fmt.Errorf("%v: %w", r, err))
	}
}

func (w *cacheWorld) excuse(r *cacheRequest, err error) {
	isRead := r.Op == blockdev.OpRead
	switch {
	case isRead && w.stopping:
		w.tally[excuseStopping]++
	case !isRead && w.membersRefused:
		w.tally[excuseMembersRefused]++
	case w.copies.mayBeGone() && (!isRead || w.ledger.changedSince(r.cells, w.copies.emptyAt)):
		w.tally[excuseLogGone]++
	case w.readOnly && len(w.copies.currentDisks(isFaulty)) > 0 && w.ledger.changedSince(r.cells, never):
		w.tally[excuseHalfLogged]++
	default:
		w.fail(fmt.Errorf("needless error: %v: %w", r, err))
	}
}
