package writelog

import (
	"slices"

	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
)

// copies are the disks that must take every record, flush and header.
type copies struct {
	guard *guard
	disks []Disk
	// counted has a bit for each disk that the members' mark counts, and failed for each that is sent nothing more.
	counted, failed uint8
}

func (c *copies) working() uint8 { return c.counted &^ c.failed }

// inStep reports whether every copy that is counted still takes what it is sent.
func (c *copies) inStep() bool { return c.counted&c.failed == 0 }

func (c *copies) exclude(d Disk) { c.counted &^= 1 << slices.Index(c.disks, d) }

func (c *copies) failAll() { c.failed = c.counted }

// noteFailures finds the disks that have failed outside the log's own writes.
func (c *copies) noteFailures() {
	for i, d := range c.disks {
		if d.Failed() {
			c.failed |= 1 << i
		}
	}
}

// mirrored is a write or flush that goes to every copy.
type mirrored struct {
	running             bool
	inFlight, succeeded uint8 // a bit for each disk
}

// send calls submit, outside the lock, for each copy that works.
func (c *copies) send(m *mirrored, submit func(d Disk, join *payload.Join)) {
	*m = mirrored{running: true, inFlight: c.working()}
	for i, d := range c.disks {
		if m.inFlight&(1<<i) == 0 {
			continue
		}
		c.guard.later(func() {
			join := payload.NewJoin(c.guard.locked(func(err error) {
				if m.inFlight &^= 1 << i; err == nil {
					m.succeeded |= 1 << i
				} else {
					c.failed |= 1 << i
				}
			}))
			submit(d, join)
			join.Seal()
		})
	}
}

// reach says which copies have taken a request.
type reach uint8

const (
	notEnded reach = iota
	nowhere
	// onWorking leaves out a copy that has failed, and that the mark still counts.
	onWorking
	everywhere
)

// outcome reports the end of a request once.
func (c *copies) outcome(m *mirrored) reach {
	if !m.running || m.inFlight != 0 {
		return notEnded
	}
	switch m.running = false; {
	case c.working() == 0:
		return nowhere
	case m.succeeded&c.counted != c.counted:
		return onWorking
	}
	return everywhere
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
