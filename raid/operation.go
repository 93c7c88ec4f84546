package raid

import (
	"cmp"
	"sync/atomic"

	"ssrd/internal/base/rangelock"
	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/layout"
	"ssrd/raid/internal/mirror"
)

// operation is a request in progress. It is pooled, with its pieces.
type operation struct {
	volume  *Volume
	request *blockdev.Request
	pieces  []*piece
	// striping is the one that the pieces were made by.
	striping *layout.Striping
	// pending counts unfinished pieces, plus one while they are being submitted.
	pending atomic.Int32

	// The rest is for writes, zeroes and trims.
	lock rangelock.Lock
	// kind and fast are what the members are asked, which for a trim may be a zero.
	kind blockdev.Op
	fast bool
	// [offset, end) is still to do, and the current step is its first stepBytes.
	offset, end, stepBytes int64
	changed                bool // some of it has taken effect
	hasTurn                bool // it counts among the long zeroes that are running
}

// piece is the part of an operation that falls in one column.
type piece struct {
	mirror.Request
	operation *operation
	column    int
	err       error
}

func (v *Volume) newOperation(r *blockdev.Request) *operation {
	op, _ := v.operations.Get().(*operation)
	if op == nil {
		op = &operation{volume: v}
		op.lock.Holder = op
	}
	op.request = r
	return op
}

func (op *operation) recycle() {
	op.clearPieces()
	op.request = nil
	op.volume.operations.Put(op)
}

// clearPieces keeps the pieces for reuse, except those that a hung disk still holds.
func (op *operation) clearPieces() {
	for i, p := range op.pieces {
		if p.Reusable() {
			clear(p.Buffers)
		} else {
			op.pieces[i] = nil
		}
	}
	op.pieces = op.pieces[:0]
}

func (op *operation) addPiece(column int, r blockdev.Request) {
	index := len(op.pieces)
	if index < cap(op.pieces) {
		op.pieces = op.pieces[:index+1]
	} else {
		op.pieces = append(op.pieces, nil)
	}
	if op.pieces[index] == nil {
		op.pieces[index] = &piece{operation: op}
	}
	p := op.pieces[index]
	r.Buffers, r.Completion = p.Buffers[:0], p
	p.Request.Request, p.column = r, column
}

// split makes the pieces of a request at volume offsets.
func (op *operation) split(r blockdev.Request) {
	op.striping = op.volume.striping.Load()
	op.clearPieces()
	l, length := op.striping.At(r.Offset, r.Length)
	if length < r.Length { // it crosses the watermark of a restripe
		before := r
		before.Length = length
		before.Buffers, r.Buffers = cutBuffers(r.Buffers, length)
		op.addPieces(l, before)
		l, r.Offset, r.Length = op.striping.From, r.Offset+length, r.Length-length
	}
	op.addPieces(l, r)
}

func (op *operation) addPieces(l layout.Layout, r blockdev.Request) {
	first, offset, length := len(op.pieces), r.Offset, r.Length
	for index := range l.SpanCount(offset, length) {
		span := l.Span(offset, length, index)
		r.Offset, r.Length = span.ColumnOffset, span.Length
		op.addPiece(span.Column, r)
	}
	l.Deal(offset, r.Buffers, func(index int, fragment []byte) {
		p := op.pieces[first+index]
		p.Buffers = append(p.Buffers, fragment)
	})
}

// cutBuffers leaves the list that it is given as it is.
func cutBuffers(buffers [][]byte, length int64) (before, after [][]byte) {
	for _, buffer := range buffers {
		cut := min(length, int64(len(buffer)))
		before, after, length = append(before, buffer[:cut]), append(after, buffer[cut:]), length-cut
	}
	return before, after
}

// send starts each piece on its mirror. The operation may be gone when it returns.
func (op *operation) send(start func(*mirror.Mirror, *mirror.Request)) {
	var columns uint64
	op.pending.Store(int32(len(op.pieces)) + 1)
	for _, p := range op.pieces {
		columns |= 1 << p.column
		start(op.volume.mirrors()[p.column], &p.Request)
	}
	op.volume.toKick.Or(columns)
	op.pieceDone()
}

// Done takes a mirror's answer.
func (p *piece) Done(err error) {
	p.err = err
	p.operation.pieceDone()
}

func (op *operation) pieceDone() {
	if op.pending.Add(-1) > 0 {
		return
	}
	switch op.request.Op {
	case blockdev.OpRead:
		op.finishRead()
	case blockdev.OpFlush:
		op.finishFlush()
	default:
		op.finishStep()
	}
}

// finish answers a request that holds no lock.
func (op *operation) finish(err error) {
	completion := op.request.Completion
	op.recycle()
	completion.Done(err)
}

func (op *operation) startFlush() {
	for column := range op.volume.mirrors() {
		op.addPiece(column, blockdev.Request{Op: blockdev.OpFlush})
	}
	op.send((*mirror.Mirror).StartFlush)
}

func (op *operation) finishFlush() {
	var err error
	for _, p := range op.pieces {
		err = cmp.Or(err, p.err)
	}
	if err == nil && op.request.Provisional && op.volume.shared.WritesDropped.Swap(false) {
		err = blockdev.ErrWritesDropped
	}
	if writer := op.volume.metadata; err == nil && writer.Pending() {
		go func() { op.finish(writer.Commit()) }()
		return
	}
	op.finish(err)
}
