package simulation

import (
	"errors"
	"fmt"
	"slices"

	"ssrd/array"
	"ssrd/internal/disk/blockdev"
)

var (
	checkedReads = situation("reads checked")
	flushes      = situation("flushes")
	fuaChanges   = situation("changes with FUA")
)

// request is a client's, or one that the volume is given.
type request struct {
	blockdev.Request
	cells
	name   string // what goes before its description
	sentAt moment
	sent   tick
	change *change
	value  value // of a client's change
	// prefetch is set for a read that nobody waits for.
	prefetch bool
	// then, if set, follows the verdict.
	then func(error)
}

func (r *request) String() string {
	text := r.name + describeRequest(&r.Request)
	if first, end := r.blocks(); first < end {
		text += fmt.Sprintf(" (blocks %d to %d)", first, end-1)
	}
	if r.value != zeros {
		text += fmt.Sprint(" of value ", r.value)
	}
	return text
}

func describeRequest(r *blockdev.Request) string {
	text := [...]string{"read", "write", "flush", "zero", "trim"}[r.Op]
	if r.Op != blockdev.OpFlush {
		text += fmt.Sprintf(" %d+%d", r.Offset, r.Length)
	}
	if r.FUA {
		text += " FUA"
	}
	return text
}

// allCells are those that clients see.
func (w *world) allCells() cells {
	size := w.sizeBytes
	if w.array != nil {
		served, _ := w.array.Size() // it never fails
		size = min(size, served)
	}
	return cells{0, cellAt(size)}
}

func (w *world) anyInFlight(match func(*request) bool) bool {
	return slices.ContainsFunc(w.inFlight, match)
}

func isChange(r *request) bool { return r.change != nil }

// submitRead judges the answer, and then passes it to then unless that is nil.
func (w *world) submitRead(c cells, then func(error)) {
	if w.stopping {
		return
	}
	r := &request{cells: c, then: then}
	if w.drilling {
		r.cells = c.widened(blockCells)
	} else if w.array == nil {
		r.cells, r.prefetch, r.Stream = c.widened(blockCells), w.oneIn(10), w.oneIn(10)
	}
	r.Buffers = [][]byte{make([]byte, r.length())}
	w.send(r)
}

// submitAudit reads the whole volume. If that fails it reads each block by itself, so that
// one lost block is no excuse for another.
func (w *world) submitAudit() {
	_, blocks := w.allCells().blocks()
	var readFrom func(b int)
	readFrom = func(b int) {
		if b < blocks {
			w.submitRead(cellsOf(b), func(error) { readFrom(b + 1) })
		}
	}
	w.submitRead(w.allCells(), func(err error) {
		if err != nil {
			readFrom(0)
		}
	})
	w.settle()
}

func (w *world) submitFlush(then func(error)) {
	w.send(&request{Request: blockdev.Request{Op: blockdev.OpFlush}, then: then})
}

func (w *world) submitChange(op blockdev.Op, c cells, then func(error)) {
	w.submitChangeWith(op, c, w.oneIn(5) || w.brief && w.oneIn(5), then)
}

func (w *world) submitChangeWith(op blockdev.Op, c cells, fua bool, then func(error)) {
	// Without the array, it is for the client to keep changes to one block apart.
	if w.stopping || w.array == nil && w.anyInFlight(func(r *request) bool { return isChange(r) && r.overlaps(c.widened(blockCells)) }) {
		return
	}
	r := &request{Request: blockdev.Request{Op: op, FUA: fua}, cells: c, then: then}
	switch {
	case op == blockdev.OpWrite:
		r.value = w.nextValue()
		r.Buffers = [][]byte{c.stamped(r.value)}
	case op == blockdev.OpZero:
		r.Fast, r.NoHole = w.oneIn(3), w.oneIn(4)
	case w.mirrors == 1 || w.cached: // a trim drops what the log has, and the members may ignore it
		r.value = undefined
	}
	r.change = w.promised.add(c, w.now, r.value)
	w.tally.count(racingMisses, w.isLogging() && w.bypassesLog(r) && w.isMissInFlight(c))
	if w.bypassesLog(r) {
		w.unloggableBytes += c.widened(blockCells).length()
	}
	w.send(r)
}

func (w *world) nextValue() value {
	w.writes++
	v := w.valueOfWrite(w.writes)
	w.sentAt[v] = w.now
	return v
}

func (w *world) send(r *request) {
	r.Offset, r.Length, r.sentAt, r.sent = r.offset(), r.length(), w.now, w.promised.now
	r.Completion = blockdev.CompletionFunc(func(err error) { w.report(func() { w.answer(r, err) }) })
	w.logf("submit %v", r)
	w.inFlight = append(w.inFlight, r)
	switch {
	case w.drilling && r.Op == blockdev.OpRead: // no cache may hide what the members have
		tap{w.volume, w}.Submit(&r.Request)
		w.volume.Kick()
	case w.array != nil:
		r.startOn(w.array)
		w.array.Kick()
	case r.prefetch:
		w.cache.Prefetch([]*blockdev.Request{&r.Request})
		w.cache.Kick()
	default:
		w.cache.Submit(&r.Request)
		w.cache.Kick()
	}
}

func (r *request) startOn(a *array.Array) {
	switch r.Op {
	case blockdev.OpRead:
		a.StartRead(r.Buffers[0], r.Offset, r.Completion)
	case blockdev.OpWrite:
		a.StartWrite(r.Buffers[0], r.Offset, r.FUA, r.Completion)
	case blockdev.OpZero:
		a.StartZero(r.Offset, r.Length, array.ZeroOptions{FUA: r.FUA, NoHole: r.NoHole, Fast: r.Fast}, r.Completion)
	case blockdev.OpTrim:
		a.StartTrim(r.Offset, r.Length, r.FUA, r.Completion)
	case blockdev.OpFlush:
		a.StartFlush(r.Completion)
	}
}

func isAbandoned(err error) bool {
	_, abandoned := errors.AsType[*blockdev.AbandonedError](err)
	return abandoned
}

// isNoFault is for the errors that only ask the caller to go another way.
func isNoFault(r *request, err error) bool {
	return isAbandoned(err) || r.Fast && errors.Is(err, errors.ErrUnsupported)
}

func (w *world) answer(r *request, err error) {
	w.inFlight = slices.DeleteFunc(w.inFlight, func(other *request) bool { return other == r })
	if w.killed {
		return
	}
	w.logf("answer %v: %v", r, err)
	switch {
	case (w.array == nil || w.drilling) && isAbandoned(err):
		w.submitRead(r.cells, r.then)
		return
	case r.Fast && errors.Is(err, errors.ErrUnsupported):
	case err != nil:
		w.excuseAtClient(r, err)
	case r.Op == blockdev.OpRead:
		w.tally[checkedReads]++
		w.checkRead(&w.promised, r, r.values(r.Buffers[0]))
		w.countLogRead(r)
	case r.Op == blockdev.OpFlush:
		w.tally[flushes]++
		w.promised.flushed(r.sent, w.now, false)
		w.justPromised = true
	case r.Op != blockdev.OpTrim: // which may do nothing
		w.promised.answer(r.change, r.FUA, w.now)
		w.tally.count(fuaChanges, r.FUA)
		w.justPromised = w.justPromised || r.FUA
	}
	if r.then != nil {
		r.then(err)
	}
}
