package ssr

import (
	"time"

	"ssrd/internal/base/list"
)

// A stream of longRunBytes is a scan, and worth finding again after a skip.
const longRunBytes = 1 << 20

type stream struct {
	// position is where the stream reads next. When its reads come out of order it
	// is their moving centre.
	position int64
	// jitterBytes is the mean distance of reads from position, or zero in order.
	jitterBytes  int64
	debtBytes    int64 // its part of Recogniser.reorderDebtBytes
	ahead        int64 // prefetch has been asked for up to here
	runBytes     int64
	requestBytes int64
	firstRead    uint64
	lastRead     uint64
	lastTime     time.Duration

	// wantBytes is the depth that would keep its prefetches from being late.
	wantBytes   int64
	wantGrewAt  int64 // ahead, when wantBytes last grew
	lastLate    time.Duration
	claimBytes  int64 // the depth it may have, before the room is shared out
	depthBytes  int64
	extentBytes int64 // of its last batch, if extentEnd chose the length
	// Prefetch that is lost before it is read was too deep. The loss sets ceilingBytes,
	// and the stream goes without for restReads, longer each time.
	ceilingBytes             int64
	restReads, lastRestReads int
	refused                  bool // so its next miss is no loss

	openReads  int // not yet answered
	answeredAt time.Duration
	// silentBytes of its extents have arrived since its last read was answered. pauseBytes
	// is about the most that it has come back after.
	silentBytes, pauseBytes int64
	silentAtBytes           int64 // Recogniser.arrivedBytes, when silentBytes last grew
	calledOff               bool  // it was silent for too long, and has not read since

	mayHaveSkipped bool // it began inside prefetched data, and has had one read
	waited         bool // its last read had to wait for the disks
	starved        bool // some read since its last batch had to
	stopped        bool

	endKey, zoneKey int64             // in streamTable's maps, or noKey
	node            list.Node[stream] // in streamTable.live or stopped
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

func (s *stream) hasPrefetched(read Read) bool {
	return s.position <= read.Offset && read.Offset <= s.ahead
}

// needsZone reports whether reads that do not adjoin the stream may belong to it.
func (s *stream) needsZone() bool { return s.jitterBytes > 0 || s.runBytes >= longRunBytes }
