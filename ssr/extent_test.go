package ssr

import (
	"testing"
	"time"
)

const (
	mib           = 1 << 20
	testSeekBytes = 3 * mib
)

func TestEveryLengthHasTheFirstClassThatHoldsIt(t *testing.T) {
	for class := range lengthClasses {
		if limit := classLimit(class); lengthClass(limit) != class || lengthClass(limit+1) != class+1 {
			t.Errorf("class %d ends at %d, which is in class %d, and the next byte in %d", class, limit, lengthClass(limit), lengthClass(limit+1))
		}
	}
}

// playRun reads one run on disks that are always behind, and returns its prefetches.
func playRun(r *Recogniser, number, runBytes int64, base Read) (batches []Range) {
	start, ahead := number<<32, int64(0)
	base.Length, base.Now = 64<<10, time.Duration(number)*time.Minute
	for base.Offset = start; base.Offset < start+runBytes; base.Offset += base.Length {
		base.Missed = base.Offset >= ahead
		base.Late, base.Prefetched = !base.Missed, !base.Missed
		if batch := r.Observe(base).Prefetch; batch.Length > 0 {
			batches, ahead = append(batches, Range{batch.Offset - start, batch.Length}), batch.Offset+batch.Length
		}
	}
	return batches
}

func TestExtentsFollowRecentRuns(t *testing.T) {
	r, read := New(Config{}), Read{RoomBytes: 1 << 30, SeekBytes: testSeekBytes}
	number := int64(0)
	for _, runBytes := range []int64{3 * mib, 20 * mib, 64 * mib, 7 * mib} {
		var batches []Range
		for range 4 * rememberedRuns {
			number++
			batches = playRun(r, number, runBytes, read)
		}
		if len(batches) != 1 || batches[0].Offset+batches[0].Length != runBytes {
			t.Errorf("a run of %d bytes, like the last, should be one extent to its end: %v", runBytes, batches)
		}
	}
}

func TestExtentsGrowWithWhatASeekCosts(t *testing.T) {
	var shorterBytes int64
	for _, seekBytes := range []int64{0, mib, 4 * mib} {
		batches := playRun(New(Config{}), 0, 200*mib, Read{RoomBytes: 1 << 30, SeekBytes: seekBytes})
		lastBytes := batches[len(batches)-1].Length
		if lastBytes <= shorterBytes {
			t.Errorf("batches of %d bytes when a seek costs %d, and of %d when it costs less", lastBytes, seekBytes, shorterBytes)
		}
		shorterBytes = lastBytes
	}
}

func TestExtentLeavesRoomForOtherStreams(t *testing.T) {
	for _, batch := range playRun(New(Config{}), 0, 500*mib, Read{RoomBytes: 64 * mib, UnreadBytes: 40 * mib, SeekBytes: testSeekBytes}) {
		if batch.Length > 12*mib {
			t.Fatalf("%v takes more than half of the free room", batch)
		}
	}
}
