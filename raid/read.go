package raid

import (
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/mirror"
	"ssrd/raid/internal/superblock"
)

// mirrorChoices holds, for each column, the copy that serves one batch of prefetch.
type mirrorChoices struct {
	columns [superblock.MaxMembers]mirror.Choice
	side    int // the latest Choice.Side
}

// Prefetch starts reads, in ascending order, that demand may pass. One mirror of each
// column serves the whole batch, so that it gets one long extent. The slice is not
// kept. It needs a Kick.
func (v *Volume) Prefetch(batch []*blockdev.Request) {
	var choices mirrorChoices
	var batchBytes int64
	for _, r := range batch {
		batchBytes += r.Length
	}
	columns := len(v.mirrors())
	for column := range columns {
		choices.columns[column].BatchBytes = batchBytes / int64(columns)
	}
	for _, r := range batch {
		if v.admit(r) {
			v.newOperation(r).startRead(&choices)
		}
	}
}

// Expedite gives the priority of demand to the request with this Offset and Length
// that was given to Prefetch, if it still waits. It needs a Kick.
func (v *Volume) Expedite(offset, length int64) {
	if length <= 0 || v.checkRange(offset, length) != nil {
		return
	}
	for span := range v.striping.Load().Spans(offset, length) {
		v.mirrors()[span.Column].Expedite(span.ColumnOffset)
		v.toKick.Or(1 << span.Column)
	}
}

// Withdraw fails, with ECANCELED, the request with this Offset and Length that was given
// to Prefetch, if it still waits.
func (v *Volume) Withdraw(offset, length int64) {
	if length <= 0 || v.checkRange(offset, length) != nil {
		return
	}
	for span := range v.striping.Load().Spans(offset, length) {
		v.mirrors()[span.Column].Withdraw(span.ColumnOffset)
	}
}

// CancelPrefetch fails what was given to Prefetch and has not reached a disk.
func (v *Volume) CancelPrefetch() {
	for _, m := range v.mirrors() {
		m.CancelPrefetch()
	}
}

// startRead starts a read, which is a prefetch if it has choices.
func (op *operation) startRead(choices *mirrorChoices) {
	r := op.request
	op.split(blockdev.Request{Op: blockdev.OpRead, Offset: r.Offset, Length: r.Length, Buffers: r.Buffers})
	op.send(func(m *mirror.Mirror, piece *mirror.Request) {
		if choices == nil {
			m.StartRead(piece, nil)
		} else {
			choice := &choices.columns[m.Column]
			choice.Side = choices.side
			m.StartRead(piece, choice)
			choices.side = choice.Side
		}
	})
}

func (op *operation) finishRead() {
	var err error
	var held []<-chan struct{}
	for _, p := range op.pieces {
		if abandoned := drive.Abandonment(p.err); abandoned != nil {
			held = append(held, abandoned.Released)
		} else if p.err != nil {
			err = p.err
		}
	}
	if held != nil {
		err = blockdev.AbandonedUntil(held)
	} else if v, r := op.volume, op.request; v.hasMoved(op.striping, r.Offset, r.Length) {
		op.startRead(nil)
		v.Kick()
		return
	}
	op.finish(err)
}
