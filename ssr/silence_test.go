package ssr

import (
	"testing"
	"time"
)

// waitingStream is a stream with a long extent on its way.
type waitingStream struct {
	*Recogniser
	next   Read
	handle Handle
}

func newWaitingStream(r *Recogniser, offset int64, now time.Duration) *waitingStream {
	s := &waitingStream{Recogniser: r, next: Read{Offset: offset, Length: 64 << 10, Now: now, Missed: true, RoomBytes: 1 << 30, SeekBytes: testSeekBytes}}
	s.read()
	s.read()
	return s
}

func (s *waitingStream) read() {
	s.handle = s.Observe(s.next).Handle
	s.next.Offset += s.next.Length
}

func (s *waitingStream) answer() { s.Answered(s.handle, s.next.Now) }

// piecesUntilCalledOff delivers up to limit pieces of 512 KiB, one every interval.
func (s *waitingStream) piecesUntilCalledOff(limit int, interval time.Duration) (pieces int) {
	for pieces = 1; pieces < limit; pieces++ {
		if s.next.Now += interval; s.Arrived(s.handle, mib/2, s.next.Now).Length > 0 {
			break
		}
	}
	return pieces
}

// A client with several reads open may have its last one answered first.
func TestStreamIsNotSilentWhileAnyOfItsReadsWaits(t *testing.T) {
	s := newWaitingStream(New(Config{}), 0, 0)
	s.read()
	s.answer()
	if got := s.piecesUntilCalledOff(50, time.Millisecond); got != 50 {
		t.Errorf("called off after %d pieces, with a read open", got)
	}
	s.answer()
	if got := s.piecesUntilCalledOff(50, 0); got != 50 {
		t.Errorf("called off after %d pieces that came with the answer", got)
	}
	if got := s.piecesUntilCalledOff(50, time.Millisecond); got != 1 {
		t.Errorf("called off after %d pieces of silence, want 1", got)
	}
}

func TestPauseMakesLaterStreamsWaitLongerForAWhile(t *testing.T) {
	r := New(Config{})
	pausing := newWaitingStream(r, 0, 0)
	pausing.answer()
	pausing.piecesUntilCalledOff(50, time.Millisecond)
	pausing.read()
	var counts []int
	for run := range int64(4 * pauseDecayDivisor) {
		s := newWaitingStream(r, (run+1)<<32, time.Duration(run+1)*100*time.Millisecond)
		s.answer()
		counts = append(counts, s.piecesUntilCalledOff(50, time.Millisecond))
	}
	if first, last := counts[0], counts[len(counts)-1]; first != 5 || last != 1 {
		t.Errorf("pieces until each run was called off: %v, want from 5 down to 1", counts)
	}
}

func TestNextFileIsNotTakenForAPause(t *testing.T) {
	r := New(Config{})
	ended := newWaitingStream(r, 0, 0)
	ended.answer()
	ended.piecesUntilCalledOff(50, time.Millisecond)
	newWaitingStream(r, 1<<32, 0).piecesUntilCalledOff(1000, time.Millisecond)
	ended.read()
	s := newWaitingStream(r, 2<<32, time.Second)
	s.answer()
	if got := s.piecesUntilCalledOff(50, time.Millisecond); got != 1 {
		t.Errorf("called off after %d pieces of silence, want 1", got)
	}
}
