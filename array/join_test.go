package array

import (
	"errors"
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid"
)

// widening makes reads whole groups, as a large volume with checksums does.
type widening struct {
	*raid.Volume
	buffer []byte
}

func (w widening) widen(r *blockdev.Request) *blockdev.Request {
	if r.Op != blockdev.OpRead {
		return r
	}
	wide := *r
	wide.Offset = r.Offset &^ (groupBytes - 1)
	wide.Length = (r.Offset+r.Length+groupBytes-1)&^(groupBytes-1) - wide.Offset
	wide.Buffers = [][]byte{w.buffer[:wide.Length]}
	return &wide
}

func (w widening) Submit(r *blockdev.Request) { w.Volume.Submit(w.widen(r)) }

func (w widening) Prefetch(batch []*blockdev.Request) {
	var wide []*blockdev.Request
	for _, r := range batch {
		wide = append(wide, w.widen(r))
	}
	w.Volume.Prefetch(wide)
}

func (s *simulation) widenReads() {
	s.array.guard.backend = widening{s.array.volume, make([]byte, 2*mib)}
}

// Files start on any page, so their reads meet inside groups.
func TestWidenedReadsCostNoMoreSeeks(t *testing.T) {
	var read [2]tally
	for i := range read {
		s := simulateHardDisks(t)
		if i == 1 {
			s.widenReads()
		}
		s.fileReaders(&read[i], 4*mib, 8)
		s.runFor(8 * time.Second)
	}
	expectRatio(t, "the rate with widened reads, over that without", read[1].bytes, read[0].bytes, 0.94, 1.06)
}

// badSector fails every read of one offset.
type badSector struct {
	*raid.Volume
	offset int64
	joined *int // counts the failed reads that began with a miss
}

func (b badSector) Prefetch(batch []*blockdev.Request) {
	for _, r := range batch {
		if _, isJoined := r.Completion.(*joinedFetch); isJoined && r.Offset <= b.offset && b.offset < r.Offset+r.Length {
			*b.joined++
			r.Completion.Done(errors.New("bad sector"))
		} else {
			b.Volume.Prefetch([]*blockdev.Request{r})
		}
	}
}

func TestMissDoesNotFailWithThePrefetchThatItJoined(t *testing.T) {
	s := simulateHardDisks(t)
	s.streams(new(tally), 8, 256*kib)
	s.runFor(2 * time.Second)
	const start = 63*gib + page
	var joined int
	s.array.guard.backend = badSector{s.array.volume, start + 400*kib, &joined}
	s.read(start, 128*kib)
	s.read(start+128*kib, 128*kib)
	if joined != 1 {
		t.Errorf("%d joined reads met the bad sector, want 1", joined)
	}
}
