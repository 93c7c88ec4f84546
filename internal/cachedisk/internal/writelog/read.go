package writelog

import (
	"errors"

	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
)

// read serves a request of which the log holds some block, and otherwise reports false.
func (l *Log) read(r *blockdev.Request) bool {
	first, end := blocksOf(r)
	l.mu.Lock()
	entries := l.index.within(first, end)
	if int64(len(entries)) < end-first {
		l.lastVolumeRead = l.config.Clock.Now()
	}
	l.mu.Unlock()
	if len(entries) == 0 {
		return false
	}
	var whole []entry
	var partial []partialBlock
	for _, e := range entries {
		if e.sectors == allSectors {
			whole = append(whole, e)
		} else {
			partial = append(partial, partialBlock{[]entry{e}, l.config.Memory.Take(blockBytes)})
		}
	}
	join := payload.NewJoin(func(err error) { l.finishRead(r, partial, l.unlessFreed(err, entries)) })
	l.readAround(r, whole, join)
	l.fetch(whole, r.Buffers, first, join.Piece())
	for _, p := range partial {
		l.fetch(p.entry, [][]byte{p.buffer}, p.entry[0].block, join.Piece())
	}
	join.Seal()
	return true
}

// partialBlock is read from both the members and the log, whose sectors then go on top.
type partialBlock struct {
	entry  []entry // of length one
	buffer []byte
}

// readAround asks the members only for what the log lacks. Under a logged block they may
// have a bad one.
func (l *Log) readAround(r *blockdev.Request, whole []entry, join *payload.Join) {
	offset := r.Offset
	readUpTo := func(end int64) {
		if offset < end {
			l.config.Volume.Submit(&blockdev.Request{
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

func (l *Log) finishRead(r *blockdev.Request, partial []partialBlock, err error) {
	if errors.Is(err, errFreed) {
		l.Submit(r)
		l.Kick()
		return
	}
	if err == nil {
		for _, p := range partial {
			for _, span := range sectorRuns(p.entry) {
				l.config.Memory.Scatter(payload.Slice(r.Buffers, span.Offset-r.Offset, span.End-span.Offset), p.buffer[span.Offset%blockBytes:])
			}
			l.config.Memory.Give(p.buffer)
		}
	}
	r.Completion.Done(err)
}
