package ssr

import "time"

const (
	// turnaround is about the longest that a waiting client takes to send its next read.
	turnaround = 500 * time.Microsecond
	// A stream has fallen silent when, after that, an eighth of Read.SeekBytes has arrived for
	// it unheeded, and pauseFactor times what it or recent streams have come back after.
	silenceDivisor = 8
	pauseFactor    = 2
	// Each run that ends in silence takes this share off the pause that is expected.
	pauseDecayDivisor = 32
)

// Handle names a stream. The zero value names none.
type Handle struct {
	stream    *stream
	firstRead uint64 // tells the stream from a later one in the same memory
}

func (h Handle) valid() bool { return h.stream != nil && h.stream.firstRead == h.firstRead }

// Answered says that the client has been given a read whose Decision had this Handle.
func (r *Recogniser) Answered(h Handle, now time.Duration) {
	if h.valid() {
		h.stream.openReads--
		h.stream.answeredAt = now
	}
}

// Arrived takes a piece of a stream's extent that has come from the disks.
//
// A stream that waits for the disks reads on as soon as it is answered. If it does not, its
// run has ended, and Arrived returns its prefetch. What the disks have not begun of that
// should be called off. A stream that had only paused asks again, and may then pause for longer.
func (r *Recogniser) Arrived(h Handle, pieceBytes int64, now time.Duration) (unwanted Range) {
	r.arrivedBytes += pieceBytes
	s := h.stream
	if !h.valid() || s.stopped || s.endKey == noKey || s.openReads > 0 || now-s.answeredAt < turnaround {
		return Range{}
	}
	s.silentBytes, s.silentAtBytes = s.silentBytes+pieceBytes, r.arrivedBytes
	if s.silentBytes < r.lengths.seekBytes/silenceDivisor+pauseFactor*max(s.pauseBytes, r.usualPauseBytes) {
		return Range{}
	}
	unwanted = Range{Offset: s.position, Length: max(s.ahead-s.position, 0)}
	s.ahead, s.extentBytes, s.calledOff = s.position, 0, true
	r.retire(s)
	return unwanted
}

// notePause ends a stream's silence. One that was called off was longer than was seen. Only a
// stream's longest pause so far counts, so that one slow reader does not set the pace for ever.
//
// A read that comes much later says nothing about other streams. Files lie side by side, so it
// is often another reader, beginning the next file.
func (r *Recogniser) notePause(s *stream) {
	isSoon := r.arrivedBytes-s.silentAtBytes <= maxExtentSeeks*r.lengths.seekBytes
	if s.calledOff && isSoon {
		s.silentBytes *= 2
	}
	if s.silentBytes > s.pauseBytes && isSoon {
		r.usualPauseBytes = max(r.usualPauseBytes, s.silentBytes)
	}
	s.pauseBytes = max(s.pauseBytes, s.silentBytes)
	s.silentBytes, s.calledOff = 0, false
}
