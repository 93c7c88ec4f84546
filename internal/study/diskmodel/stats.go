package diskmodel

import (
	"time"

	"ssrd/internal/disk/blockdev"
)

// Stats counts the requests that a disk has begun to serve.
type Stats struct {
	Reads, ReadBytes     int64
	Writes, WrittenBytes int64
	// Busy is the time spent moving and transferring, up to now.
	Busy time.Duration
}

// Plus returns the sum of two counts.
func (s Stats) Plus(other Stats) Stats {
	return Stats{
		s.Reads + other.Reads, s.ReadBytes + other.ReadBytes,
		s.Writes + other.Writes, s.WrittenBytes + other.WrittenBytes, s.Busy + other.Busy,
	}
}

// Minus returns what was counted since earlier.
func (s Stats) Minus(earlier Stats) Stats {
	return Stats{
		s.Reads - earlier.Reads, s.ReadBytes - earlier.ReadBytes,
		s.Writes - earlier.Writes, s.WrittenBytes - earlier.WrittenBytes, s.Busy - earlier.Busy,
	}
}

func (s *Stats) count(r *blockdev.Request) {
	switch r.Op {
	case blockdev.OpRead:
		s.Reads++
		s.ReadBytes += r.Length
	case blockdev.OpWrite:
		s.Writes++
		s.WrittenBytes += r.Length
	}
}

// until leaves out the part of the present work that lies between now and freeAt.
func (s Stats) until(now, freeAt time.Duration) Stats {
	s.Busy -= max(freeAt-now, 0)
	return s
}
