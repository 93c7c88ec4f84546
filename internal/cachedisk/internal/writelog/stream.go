package writelog

import "ssrd/internal/disk/blockdev"

const (
	// A stream's credit is at most this many times Limits.BypassStreamBytes.
	maxCreditFactor = 4
	// The log takes writes of half of Limits.BypassWriteBytes almost as fast as the members, and a
	// burst of them without seeks. They go past it only once the stream has run this many times as far.
	longStreamFactor = 32
	// A flush costs a stream this share of the credit that it needs. So one that flushes often is
	// logged, where a flush costs no seek.
	flushCostShare = 4
	// A deep queue delivers a stream out of order, by up to this many requests.
	reorderedRequests = 32
)

// loneStream finds a sequential writer that writes more than all others together, by
// majority vote. Only such a one is as fast on the members as in the log: several would
// cost a seek for each write.
type loneStream struct {
	limits      Limits
	nextOffset  int64
	creditBytes int64
	runBytes    int64
	// wroteLast is set while the stream's write is the latest request, so a flush is likely its own.
	wroteLast bool
}

// continuedBy notes a write, and reports whether it should go straight to the members.
func (s *loneStream) continuedBy(r *blockdev.Request) bool {
	largeBytes, provenBytes := s.limits.BypassWriteBytes, s.limits.BypassStreamBytes
	end, slack := r.Offset+r.Length, reorderedRequests*r.Length
	near := s.nextOffset-slack <= r.Offset && r.Offset <= s.nextOffset+slack
	switch {
	case near && end > s.nextOffset:
		s.creditBytes = min(s.creditBytes+min(end-s.nextOffset, 2*r.Length), maxCreditFactor*provenBytes)
		s.nextOffset, s.runBytes = end, s.runBytes+r.Length
	case near: // late, or a rewrite
		s.creditBytes -= r.Length / 4
	default:
		s.creditBytes -= r.Length
	}
	if s.creditBytes < 0 {
		*s = loneStream{limits: s.limits, nextOffset: end, creditBytes: r.Length}
	}
	s.wroteLast = near
	large := r.Length >= largeBytes || r.Length >= largeBytes/2 && s.runBytes > longStreamFactor*provenBytes
	return near && s.creditBytes > provenBytes && large && !r.FUA
}

// flushed notes a client's flush.
func (s *loneStream) flushed() {
	if s.wroteLast {
		s.creditBytes, s.wroteLast = max(s.creditBytes-s.limits.BypassStreamBytes/flushCostShare, 0), false
	}
}
