// Package export puts an array behind an NBD server. A request is its own
// completion, so passing it on allocates nothing.
package export

import (
	"syscall"

	"ssrd/array"
	"ssrd/internal/study/record"
	"ssrd/internal/study/trace"
	"ssrd/nbd"
)

// Backend is an nbd.Backend.
type Backend struct {
	array    *array.Array
	recorder *record.Recorder
	mapper   mapper
}

// New returns a backend that also notes each request in recorder, unless that is nil.
func New(a *array.Array, extents Extents, recorder *record.Recorder) *Backend {
	return &Backend{array: a, recorder: recorder, mapper: mapper{extents: extents}}
}

// Start passes a request to the array.
func (b *Backend) Start(r *nbd.Request) {
	switch r.Command {
	case nbd.CommandRead:
		b.record(trace.Read, r)
		b.array.StartReadInPlace(r.Data, r.Offset, r)
	case nbd.CommandWrite:
		b.record(trace.Write, r)
		b.array.StartWrite(r.Data, r.Offset, r.FUA, r)
	case nbd.CommandWriteZeroes:
		b.record(trace.Write, r)
		b.array.StartZero(r.Offset, r.Length, array.ZeroOptions{FUA: r.FUA, NoHole: r.NoHole, Fast: r.FastZero}, r)
	case nbd.CommandTrim:
		b.record(trace.Trim, r)
		b.array.StartTrim(r.Offset, r.Length, r.FUA, r)
	case nbd.CommandFlush:
		b.record(trace.Flush, r)
		b.array.StartFlush(r)
	case nbd.CommandCache:
		b.array.StartHint(r.Offset, r.Length, r)
	case nbd.CommandBlockStatus:
		b.mapper.start(r)
	default:
		r.Done(syscall.EINVAL)
	}
}

// Kick starts the batch.
func (b *Backend) Kick() { b.array.Kick() }

func (b *Backend) record(op trace.Op, r *nbd.Request) {
	if b.recorder != nil {
		b.recorder.Record(op, r.Offset, r.Length)
	}
}
