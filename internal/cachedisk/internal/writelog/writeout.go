package writelog

import (
	"errors"
	"slices"

	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
)

// mover carries logged data to readers and to the members. It runs without the lock.
type mover struct {
	fetcher
	volume Volume
	newest func([]entry) []entry
}

// writeOut copies entries, which are in order and span at most a run, from the log to the
// members. The caller has claimed their blocks. done is given those that were still
// the newest, of which any that have a fault were left out.
func (m *mover) writeOut(entries []entry, fua bool, done func(written []entry, err error)) {
	live := m.newest(entries)
	if len(live) == 0 {
		done(nil, nil)
		return
	}
	first := live[0].block
	buffer := m.memory.Take((live[len(live)-1].block + 1 - first) * blockBytes)
	m.fetch(live, [][]byte{buffer}, first, func(err error) {
		if errors.Is(err, errFreed) || payload.IsAbandoned(err) {
			m.writeOut(entries, fua, done)
			return
		}
		join := payload.NewJoin(func(err error) {
			switch {
			case err == nil:
				m.memory.Give(buffer)
			case errors.Is(err, blockdev.ErrNoGoodCopy) && len(live) > 1:
				m.writeOutSingly(live, fua, done)
				return
			case errors.Is(err, blockdev.ErrNoGoodCopy):
				live[0].restLost, err = true, nil
			}
			done(live, err)
		})
		for _, span := range sectorRuns(live) {
			m.volume.Submit(&blockdev.Request{
				Op: blockdev.OpWrite, FUA: fua, Provisional: !fua, Offset: span.Offset, Length: span.End - span.Offset,
				Buffers: [][]byte{buffer[span.Offset-first*blockBytes : span.End-first*blockBytes]}, Completion: join.Piece(),
			})
		}
		m.volume.Kick()
		join.Seal()
	})
}

// writeOutSingly finds the entries that the members cannot take, so that they do not cost
// their neighbours.
func (m *mover) writeOutSingly(entries []entry, fua bool, done func(written []entry, err error)) {
	results := make([][]entry, len(entries))
	join := payload.NewJoin(func(err error) { done(slices.Concat(results...), err) })
	for i := range entries {
		piece := join.Piece()
		m.writeOut(entries[i:i+1], fua, func(written []entry, err error) {
			results[i] = written
			piece(err)
		})
	}
	join.Seal()
}
