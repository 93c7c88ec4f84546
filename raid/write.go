package raid

import (
	"cmp"
	"errors"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/mirror"
)

// zeroStepBytes is the most that a member is asked to zero or trim at once. It may
// have to write it all, and must show progress before the watchdog runs out.
const zeroStepBytes = 128 << 20

// startWrite starts a write, zero or trim.
func (op *operation) startWrite() {
	v, r := op.volume, op.request
	op.kind, op.fast, op.changed, op.hasTurn = r.Op, r.Op == blockdev.OpZero && r.Fast, false, false
	op.offset, op.end = r.Offset, r.Offset+r.Length
	op.lock.Start, op.lock.End = blockdev.RoundDown(op.offset), blockdev.RoundUp(op.end)
	if r.Op == blockdev.OpTrim {
		op.offset, op.end = blockdev.RoundUp(op.offset), blockdev.RoundDown(op.end)
		if v.shared.Width > 1 {
			// What a discard leaves may differ between mirrors. Zeros do not.
			op.kind, op.fast = blockdev.OpZero, true
		}
	}
	if op.offset >= op.end || op.fast && !op.canZeroFast() {
		op.finish(op.refusal())
	} else if granted, err := v.writes.acquire(&op.lock); err != nil {
		op.finish(err)
	} else if granted {
		op.begin()
	}
}

// refusal is the answer when nothing can be done quickly. A trim is only advice.
func (op *operation) refusal() error {
	if op.request.Op == blockdev.OpTrim {
		return nil
	}
	return blockdev.ErrSlowZero
}

func (op *operation) canZeroFast() bool {
	v, length := op.volume, op.end-op.offset
	if (op.offset|op.end)%blockdev.BlockBytes != 0 {
		return false
	}
	for span := range v.striping.Load().Spans(op.offset, length) {
		if !v.mirrors()[span.Column].CanZeroFast() {
			return false
		}
	}
	return true
}

// Granted starts a write that had to wait for an earlier one.
func (op *operation) Granted() {
	v := op.volume
	op.begin()
	v.Kick()
}

// begin starts a write that holds its range, now or when its turn comes.
func (op *operation) begin() {
	op.hasTurn = op.kind == blockdev.OpZero && !op.fast && op.end-op.offset > longZeroBytes
	if !op.hasTurn || op.volume.writes.takeZeroTurn(op) {
		op.startStep()
	}
}

func (op *operation) startStep() {
	v, r := op.volume, op.request
	step := blockdev.Request{
		Op: op.kind, FUA: r.FUA, Provisional: r.Provisional, NoHole: r.Op == blockdev.OpZero && r.NoHole, Fast: op.fast, Offset: op.offset, Length: op.end - op.offset,
	}
	if op.kind == blockdev.OpWrite {
		step.Buffers = r.Buffers
	} else {
		step.Length = min(step.Length, zeroStepBytes*int64(v.striping.Load().From.Columns))
	}
	op.stepBytes = step.Length
	op.split(step)
	v.metadata.NoteWrite()
	op.send((*mirror.Mirror).StartWrite)
}

func (op *operation) finishStep() {
	v := op.volume
	var err error
	refused := false
	for _, p := range op.pieces {
		if op.fast && errors.Is(p.err, blockdev.ErrSlowZero) {
			refused = true
		} else {
			op.changed, err = true, cmp.Or(err, p.err)
		}
	}
	switch {
	case err != nil:
		op.finishWrite(err)
		return
	case !refused:
		op.offset += op.stepBytes
	case !op.changed:
		op.finishWrite(op.refusal())
		return
	case op.request.Op == blockdev.OpTrim:
		op.offset = op.end // the rest is not worth writing zeros for
	default:
		op.fast = false // it is too late to refuse, since a refusal changes nothing
	}
	switch {
	case op.offset < op.end:
		op.startStep()
		v.Kick()
	case v.metadata.Pending():
		go func() { op.finishWrite(v.metadata.Commit()) }()
	default:
		op.finishWrite(nil)
	}
}

// finishWrite answers before it unlocks, so overlapping writes complete in order.
func (op *operation) finishWrite(err error) {
	v := op.volume
	op.request.Completion.Done(err)
	if op.hasTurn {
		if next := v.writes.passZeroTurn(); next != nil {
			next.startStep()
			v.Kick()
		}
	}
	v.writes.release(&op.lock)
	op.recycle()
}
