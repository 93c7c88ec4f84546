package writelog

import "ssrd/internal/disk/blockdev"

const (
	// A write of a lone stream goes past the log if it is this long, and the stream has run
	// for provenStreamBytes.
	largeWriteBytes   = 128 << 10
	provenStreamBytes = 4 << 20
	maxCreditBytes    = 16 << 20
	// The log takes shorter writes almost as fast, and a burst of them without seeks. They go
	// past it only once the stream has run for longStreamBytes.
	mediumWriteBytes = 64 << 10
	longStreamBytes  = 128 << 20
	// A stream that flushes more often than this is logged, where a flush costs no seek.
	unflushedStreamBytes = 1 << 20
	// A deep queue delivers a stream out of order, by up to this many requests.
	reorderedRequests = 32
)

// loneStream finds a sequential writer that writes more than all others together, by
// majority vote. Only such a one is as fast on the members as in the log: several would
// cost a seek for each write.
type loneStream struct {
	nextOffset  int64
	creditBytes int64
	runBytes    int64
	// wroteLast is set while the stream's write is the latest request, so a flush is likely its own.
	wroteLast bool
}

// continuedBy notes a write, and reports whether it should go straight to the members.
func (s *loneStream) continuedBy(r *blockdev.Request) bool {
	end, slack := r.Offset+r.Length, reorderedRequests*r.Length
	near := s.nextOffset-slack <= r.Offset && r.Offset <= s.nextOffset+slack
	switch {
	case near && end > s.nextOffset:
		s.creditBytes = min(s.creditBytes+min(end-s.nextOffset, 2*r.Length), maxCreditBytes)
		s.nextOffset, s.runBytes = end, s.runBytes+r.Length
	case near: // late, or a rewrite
		s.creditBytes -= r.Length / 4
	default:
		s.creditBytes -= r.Length
	}
	if s.creditBytes < 0 {
		*s = loneStream{nextOffset: end, creditBytes: r.Length}
	}
	s.wroteLast = near
	large := r.Length >= largeWriteBytes || r.Length >= mediumWriteBytes && s.runBytes > longStreamBytes
	return near && s.creditBytes > provenStreamBytes && large && !r.FUA
}

// flushed notes a client's flush.
func (s *loneStream) flushed() {
	if s.wroteLast {
		s.creditBytes, s.wroteLast = max(s.creditBytes-unflushedStreamBytes, 0), false
	}
}
