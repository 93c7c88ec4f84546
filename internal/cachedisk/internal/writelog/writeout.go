package writelog

import (
	"errors"
	"slices"
	"syscall"

	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
)

// mover carries logged data to readers and to the members. It runs without the lock.
type mover struct {
	fetcher
	volume Volume
	newest func([]entry) []entry
}

// manner is how logged data is given to the members.
type manner uint8

const (
	provisionally manner = iota
	// probing also looks for the blocks that are to blame for an I/O error.
	probing
	durably
)

// flawFor is what a failed write says of its block, if it has only one.
func (how manner) flawFor(err error) flaw {
	switch {
	case errors.Is(err, blockdev.ErrNoGoodCopy):
		return restLost
	case how == probing && errors.Is(err, syscall.EIO) && !drive.IsOutage(err):
		return unwritable
	}
	return sound
}

// writeOut copies entries, which are in order and span at most a run, from the log to the
// members. The caller has claimed their blocks. done is given those that were still
// the newest, of which any that have a flaw were left out.
func (m *mover) writeOut(entries []entry, how manner, done func(written []entry, err error)) {
	live := m.newest(entries)
	if len(live) == 0 {
		done(nil, nil)
		return
	}
	first := live[0].block
	buffer := m.memory.Take((live[len(live)-1].block + 1 - first) * blockBytes)
	m.fetch(live, [][]byte{buffer}, first, func(err error) {
		if errors.Is(err, errFreed) || payload.IsAbandoned(err) {
			m.writeOut(entries, how, done)
			return
		}
		join := payload.NewJoin(func(err error) {
			switch blame := how.flawFor(err); {
			case err == nil:
				m.memory.Give(buffer)
			case blame != sound && len(live) > 1:
				m.writeOutSingly(entries, how, done)
				return
			case blame != sound:
				live[0].flaw, err = blame, nil
			}
			done(live, err)
		})
		for _, span := range sectorRuns(live) {
			m.volume.Submit(&blockdev.Request{
				Op: blockdev.OpWrite, FUA: how == durably, Provisional: how != durably, Offset: span.Offset, Length: span.End - span.Offset,
				Buffers: [][]byte{buffer[span.Offset-first*blockBytes : span.End-first*blockBytes]}, Completion: join.Piece(),
			})
		}
		m.volume.Kick()
		join.Seal()
	})
}

// writeOutSingly finds the entries that the members cannot take, so that they do not cost
// their neighbours.
func (m *mover) writeOutSingly(entries []entry, how manner, done func(written []entry, err error)) {
	results := make([][]entry, len(entries))
	join := payload.NewJoin(func(err error) { done(slices.Concat(results...), err) })
	for i := range entries {
		piece := join.Piece()
		m.writeOut(entries[i:i+1], how, func(written []entry, err error) {
			results[i] = written
			piece(err)
		})
	}
	join.Seal()
}
