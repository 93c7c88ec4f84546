package writelog

import (
	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
)

// mirrored is a write or flush that goes to every copy.
type mirrored struct {
	outstanding int
	succeeded   uint8 // a bit for each drive
}

// sendToCopies calls send, outside the lock, for each copy.
func (l *Log) sendToCopies(m *mirrored, send func(d Disk, join *payload.Join)) {
	*m = mirrored{}
	for i, d := range l.config.Drives {
		if l.copies&(1<<i) == 0 {
			continue
		}
		m.outstanding++
		l.later(func() {
			join := payload.NewJoin(l.locked(func(err error) {
				if m.outstanding--; err == nil {
					m.succeeded |= 1 << i
				}
			}))
			send(d, join)
			join.Seal()
		})
	}
}

// outcome says whether the request has ended, and how. One that failed on a copy has not
// ended until the owner has excluded that copy, or broken the log.
func (l *Log) outcome(m *mirrored) (ended, succeeded bool) {
	if m.outstanding > 0 {
		return false, false
	}
	if l.condition.broken != nil {
		return true, false
	}
	succeeded = m.succeeded&l.copies == l.copies
	return succeeded, succeeded
}

// write stores blocks from a position on, in two parts if they wrap.
func (r Ring) write(d Disk, position int64, buffers [][]byte, blocks int64, join *payload.Join) {
	for done := int64(0); done < blocks; {
		count := min(blocks-done, r.untilWrap(position+done))
		d.Submit(&blockdev.Request{
			Op: blockdev.OpWrite, Offset: r.diskOffset(position + done), Length: count * blockBytes,
			Buffers: payload.Slice(buffers, done*blockBytes, count*blockBytes), Completion: join.Piece(),
		})
		done += count
	}
}
