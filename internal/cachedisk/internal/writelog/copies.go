package writelog

import (
	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
)

// copies are the disks that must take every record, flush and header.
type copies struct {
	guard *guard
	disks []Disk
	// counted has a bit for each disk that the members' mark counts, and none once the log is broken.
	counted uint8
}

// mirrored is a write or flush that goes to every copy.
type mirrored struct {
	running             bool
	inFlight, succeeded uint8 // a bit for each disk
}

// send calls submit, outside the lock, for each copy.
func (c *copies) send(m *mirrored, submit func(d Disk, join *payload.Join)) {
	*m = mirrored{running: true, inFlight: c.counted}
	for i, d := range c.disks {
		if c.counted&(1<<i) == 0 {
			continue
		}
		c.guard.later(func() {
			join := payload.NewJoin(c.guard.locked(func(err error) {
				if m.inFlight &^= 1 << i; err == nil {
					m.succeeded |= 1 << i
				}
			}))
			submit(d, join)
			join.Seal()
		})
	}
}

// outcome reports, once, that a request has ended, and how. One that failed on a copy has not
// ended until the owner has excluded that copy, or broken the log.
func (c *copies) outcome(m *mirrored) (ended, succeeded bool) {
	if !m.running || m.inFlight != 0 || m.succeeded&c.counted != c.counted {
		return false, false
	}
	m.running = false
	return true, c.counted != 0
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
