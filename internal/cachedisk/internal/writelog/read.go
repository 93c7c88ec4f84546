package writelog

import (
	"errors"

	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
)

// read serves a request of which the log holds the entries. If one leaves the log meanwhile, the
// request is given to again.
func (m *mover) read(r *blockdev.Request, entries []entry, again blockdev.Submitter) {
	var whole []entry
	var partial []partialBlock
	for _, e := range entries {
		if e.sectors == allSectors {
			whole = append(whole, e)
		} else {
			partial = append(partial, partialBlock{[]entry{e}, m.memory.Take(blockBytes)})
		}
	}
	join := payload.NewJoin(func(err error) {
		if err = m.unlessFreed(err, entries); errors.Is(err, errFreed) {
			again.Submit(r)
			again.Kick()
			return
		}
		if err == nil {
			m.overlay(r, partial)
		}
		r.Completion.Done(err)
	})
	m.readAround(r, whole, join)
	m.fetch(whole, r.Buffers, r.Offset/blockBytes, join.Piece())
	for _, p := range partial {
		m.fetch(p.entry, [][]byte{p.buffer}, p.entry[0].block, join.Piece())
	}
	join.Seal()
}

// partialBlock is read from both the members and the log, whose sectors then go on top.
type partialBlock struct {
	entry  []entry // of length one
	buffer []byte
}

// readAround asks the members only for what the log lacks. Under a logged block they may
// have a bad one.
func (m *mover) readAround(r *blockdev.Request, whole []entry, join *payload.Join) {
	offset := r.Offset
	readUpTo := func(end int64) {
		if offset < end {
			m.volume.Submit(&blockdev.Request{
				Op: blockdev.OpRead, Offset: offset, Length: end - offset,
				Buffers: payload.Slice(r.Buffers, offset-r.Offset, end-offset), Completion: join.Piece(),
			})
		}
	}
	for _, e := range whole {
		readUpTo(e.block * blockBytes)
		offset = (e.block + 1) * blockBytes
	}
	readUpTo(r.Offset + r.Length)
}

func (m *mover) overlay(r *blockdev.Request, partial []partialBlock) {
	for _, p := range partial {
		for _, span := range sectorRuns(p.entry) {
			m.memory.Scatter(payload.Slice(r.Buffers, span.Offset-r.Offset, span.End-span.Offset), p.buffer[span.Offset%blockBytes:])
		}
		m.memory.Give(p.buffer)
	}
}
