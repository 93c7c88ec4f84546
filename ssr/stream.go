package ssr

import "time"

const (
	// A reordered stream takes reads this many requests from its position, and at
	// most one zone.
	reorderRequests = 64
	// Two reads count as swapped only if they came within this many reads.
	reorderReads = 256
	// A stream of this length is worth finding again after a skip.
	longRunBytes = 1 << 20
)

type stream struct {
	// position is where the stream reads next. When its reads come out of order it
	// is their moving centre.
	position int64
	// jitterBytes is the mean distance of reads from position, or zero in order.
	jitterBytes  int64
	ahead        int64 // prefetch has been asked for up to here
	runBytes     int64
	requestBytes int64
	lastRead     uint64
	lastTime     time.Duration

	// wantBytes is the depth that would keep its prefetches from being late.
	wantBytes  int64
	wantGrewAt int64 // ahead, when wantBytes last grew
	lastLate   time.Duration
	claimBytes int64 // the depth it may have, before the room is shared out
	depthBytes int64
	// After a loss of its prefetch it goes without for restReads, longer each time.
	restReads, lastRestReads int

	mayHaveSkipped bool // it began inside prefetched data, and has had one read
	stopped        bool

	endKey, zoneKey int64 // in streamTable's maps, or noKey
	newer, older    *stream
}

func (s *stream) follow(read Read) {
	s.runBytes += read.Length
	s.requestBytes = read.Length
	if s.jitterBytes == 0 {
		s.position = read.end()
		return
	}
	stray := read.Offset - s.position
	s.position += read.Length + stray/4
	s.jitterBytes += (max(stray, -stray) - s.jitterBytes) / 8
	if s.jitterBytes < max(read.Length/8, 16) {
		s.position, s.jitterBytes = read.end(), 0
	}
}

func (s *stream) toleratesReordered(read Read) bool {
	distance := max(read.Offset-s.position, s.position-read.Offset)
	similar := read.Length <= 4*s.requestBytes && s.requestBytes <= 4*read.Length
	return s.jitterBytes > 0 && !s.stopped && similar && distance <= min(reorderRequests*s.requestBytes, zoneBytes)
}

func (s *stream) hasPrefetched(read Read) bool {
	return s.position <= read.Offset && read.Offset <= s.ahead
}

// needsZone reports whether reads that do not adjoin the stream may belong to it.
func (s *stream) needsZone() bool { return s.jitterBytes > 0 || s.runBytes >= longRunBytes }
