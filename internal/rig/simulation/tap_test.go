package simulation

import (
	"bytes"
	"errors"
	"fmt"
	"syscall"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid"
)

// tap stands in front of the volume, and shows the world its requests. The members are judged
// by those, whether they come from a client, a prefetch or the write log.
type tap struct {
	*raid.Volume
	world *world
}

// tap is called as soon as a start has opened the members.
func (w *world) tap(v *raid.Volume) tap {
	w.report(func() {
		if w.volume = v; w.killed {
			return
		}
		w.config.SizeBytes, w.openedAt = 0, w.now
		w.observeVolume(true)
		w.noteRun()
		if w.upgraded && !w.hasSumLog() {
			w.fail(errors.New("an upgrade has been undone"))
		}
	})
	return tap{v, w}
}

func (t tap) Submit(r *blockdev.Request) { t.Volume.Submit(t.watch(r, false)) }

func (t tap) Prefetch(batch []*blockdev.Request) {
	watched := make([]*blockdev.Request, len(batch))
	for i, r := range batch {
		watched[i] = t.watch(r, true)
	}
	t.Volume.Prefetch(watched)
}

// watch takes the values out of the buffers at once, since those are reused.
func (t tap) watch(original *blockdev.Request, prefetch bool) *blockdev.Request {
	w := t.world
	r := &request{Request: *original, cells: cells{cellAt(original.Offset), cellAt(original.Offset + original.Length)}, name: "the volume's ", prefetch: prefetch}
	var written []value
	if r.Op == blockdev.OpWrite {
		written = r.values(joined(r.Buffers))
	}
	w.report(func() { w.beginAtVolume(r, written) })
	r.Completion = blockdev.CompletionFunc(func(err error) {
		var shown []value
		if r.Op == blockdev.OpRead && err == nil {
			shown = r.values(joined(r.Buffers))
		}
		w.report(func() { w.endAtVolume(r, shown, err) })
		original.Completion.Done(err)
	})
	return &r.Request
}

func joined(buffers [][]byte) []byte {
	if len(buffers) == 1 {
		return buffers[0]
	}
	return bytes.Join(buffers, nil)
}

func (w *world) beginAtVolume(r *request, written []value) {
	r.sentAt, r.sent = w.now, w.stored.now
	if w.killed || r.Op == blockdev.OpRead || r.Op == blockdev.OpFlush {
		return
	}
	switch {
	case r.Op == blockdev.OpWrite:
		w.checkWritten(r, written)
	case r.Op == blockdev.OpTrim && w.mirrors == 1:
		written = []value{undefined}
		w.unverify(r.blocks())
	default: // mirrors must agree, so their trims leave zeros
		written = []value{zeros}
	}
	r.change = w.stored.add(r.cells, w.now, written...)
	r.change.provisional = r.Provisional
	w.beginChange(r)
	for _, asked := range w.inFlight {
		if asked.change != nil && asked.Op == r.Op && asked.cells == r.cells && r.Op != blockdev.OpTrim && asked.value == written[0] {
			asked.change.direct = r.change
		}
	}
}

// checkWritten requires that the volume is given nothing but what clients wrote to that place.
func (w *world) checkWritten(r *request, written []value) {
	for i, v := range written {
		if !w.promised.cells[r.first+i].has(v) {
			w.fail(fmt.Errorf("%v has the value %v, which no client has written there", r, v))
			return
		}
	}
}

func (w *world) endAtVolume(r *request, shown []value, err error) {
	if r.change != nil {
		w.endChange(r, w.killed || err != nil && !isNoFault(r, err))
		if r.Op == blockdev.OpTrim && w.mirrors == 1 {
			w.unverify(r.blocks())
		}
	}
	if w.cached && !w.killed {
		w.logf(" %v: %v", r, err)
	}
	switch {
	case w.killed && r.change != nil:
		w.unverify(r.blocks())
	case w.killed, isNoFault(r, err), errors.Is(err, syscall.ECANCELED):
	case r.Op == blockdev.OpFlush && r.Provisional && errors.Is(err, blockdev.ErrWritesDropped):
		w.stored.dropProvisional()
	case err != nil:
		w.excuseAtVolume(r, err)
	case r.Op == blockdev.OpRead:
		w.checkRead(&w.stored, r, shown)
	case r.Op == blockdev.OpFlush:
		w.noteFlushed(r.sent, r.sentAt, r.Provisional)
	case r.Op != blockdev.OpTrim: // which may do nothing
		w.stored.answer(r.change, r.FUA, w.now)
		w.noteRewritten(r)
	}
}

// noteFlushed follows a flush of the volume that was sent at a tick.
func (w *world) noteFlushed(sent tick, sentAt moment, provisional bool) {
	if w.readOnly {
		return
	}
	w.stored.flushed(sent, w.now, provisional)
	w.noteChecksumsFlushed(sent, sentAt)
	for b := range w.blocks {
		if state := &w.blocks[b]; state.rewritten <= sent {
			state.durableRewrite = state.rewrite
		}
	}
}
