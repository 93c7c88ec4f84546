package ssr

// A stream has fallen silent when a third of Read.SeekBytes has arrived for it unheeded,
// and pauseFactor times what it is known to come back after.
const (
	silenceDivisor = 3
	pauseFactor    = 2
)

// Extent names the stream that an extent is fetched for. The zero value names none.
type Extent struct {
	stream    *stream
	firstRead uint64 // tells the stream from a later one in the same memory
}

// Arrived takes a piece of an extent that has come from the disks with no read waiting for
// it. isFilling tells whether the byte at an offset is still on its way.
//
// A stream that waits for the disks reads on as soon as it is answered. If it does not, its
// run has ended, and Arrived returns its prefetch. What the disks have not begun of that
// should be called off. A stream that had only paused asks again, and may then pause for longer.
func (r *Recogniser) Arrived(e Extent, pieceBytes int64, isFilling func(offset int64) bool) (unwanted Range) {
	s := e.stream
	if s == nil || s.firstRead != e.firstRead || s.stopped || s.endKey == noKey || isFilling(s.endKey-1) {
		return Range{}
	}
	s.silentBytes += pieceBytes
	if s.silentBytes < r.lengths.seekBytes/silenceDivisor+pauseFactor*s.pauseBytes {
		return Range{}
	}
	unwanted = Range{Offset: s.position, Length: max(s.ahead-s.position, 0)}
	// Halving lets new streams try a shorter patience than the last ones needed.
	r.usualPauseBytes += (s.pauseBytes/2 - r.usualPauseBytes) / 8
	s.ahead, s.extentBytes, s.calledOff = s.position, 0, true
	r.retire(s)
	return unwanted
}

// notePause ends a stream's silence. One that was called off was longer than was seen.
func (s *stream) notePause() {
	if s.calledOff {
		s.silentBytes *= 2
	}
	s.pauseBytes = max(s.pauseBytes, s.silentBytes)
	s.silentBytes, s.calledOff = 0, false
}
