package ssr

import (
	"math/bits"
	"time"
)

const (
	// Even a stream that is never late wants this much, so that small reads are
	// fetched in batches.
	minWantBytes = 256 << 10
	// A stream that has not been late for this long gives depth back.
	relaxAfter = 2 * time.Second
	// The depth is fetched in this many batches: one is being read while the others
	// keep both mirrors busy.
	batchesPerDepth = 3
	// Batches end on a power of two up to this, which is a chunk edge by default.
	maxAlignBytes = 512 << 10
)

// plan returns what to prefetch for a stream that has just made a read.
func (r *Recogniser) plan(s *stream, read Read) Range {
	if s.ahead < s.position || read.Missed && s.jitterBytes == 0 {
		// On a miss, what was asked for did not fit or has been dropped. Ask again.
		s.ahead = s.position
	}
	floorBytes := read.Length + min(4*s.jitterBytes, s.runBytes)
	switch r.config.DepthBytes {
	case 0:
		r.adaptWant(s, read)
		r.streams.setClaim(s, max(floorBytes, min(s.wantBytes, r.history.earnedBytes(s.runBytes))))
	case DepthOfRequest:
		r.streams.setClaim(s, read.Length)
	default:
		r.streams.setClaim(s, r.config.DepthBytes)
	}
	floorBytes = min(floorBytes, s.claimBytes)
	s.depthBytes = r.share(s, floorBytes, read.RoomBytes)
	floorBytes = min(floorBytes, s.depthBytes)

	target := s.position + s.depthBytes
	batchBytes := s.depthBytes / batchesPerDepth
	if target-s.ahead < max(batchBytes, 1) && s.ahead >= s.position+floorBytes {
		return Range{}
	}
	alignBytes := min(int64(1)<<bits.Len64(uint64(batchBytes/8)), maxAlignBytes)
	target = max(target&^(alignBytes-1), s.position+floorBytes)
	batch := Range{Offset: s.ahead, Length: target - s.ahead}
	s.ahead = target
	if read.Now-s.lastLate > relaxAfter {
		s.wantBytes -= s.wantBytes / 8
	}
	return batch
}

// adaptWant doubles the wanted depth when the stream has had to wait, at most once
// for each batch.
func (r *Recogniser) adaptWant(s *stream, read Read) {
	if read.Late {
		s.lastLate = read.Now
		if s.ahead != s.wantGrewAt {
			s.wantGrewAt = s.ahead
			s.wantBytes = max(s.wantBytes, 2*s.claimBytes)
		}
	}
	s.wantBytes = min(max(s.wantBytes, minWantBytes), r.config.MaxDepthBytes, read.RoomBytes/2)
}

// share scales all claims alike when together they exceed the room. An eighth of
// the room stays free for streams that are just starting.
func (r *Recogniser) share(s *stream, floorBytes, roomBytes int64) int64 {
	roomBytes -= roomBytes / 8
	if r.streams.claimBytes <= roomBytes {
		return s.claimBytes
	}
	scaled := int64(float64(s.claimBytes) * float64(roomBytes) / float64(r.streams.claimBytes))
	return max(scaled, min(floorBytes, roomBytes/int64(r.streams.live.count)))
}
