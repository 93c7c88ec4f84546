package ssr

import "math/bits"

// wasteDivisor sets the price of depth. What a stream has prefetched when it ends
// is wasted, so a depth of 1/16 of the mean distance to an end wastes 1/16 of what
// streams read.
const wasteDivisor = 16

// runHistory records, for each power of two of run length, how much streams read
// at that length and how many of them ended there.
type runHistory [66]struct {
	readBytes int64
	ends      int64
}

func runClass(runBytes int64) int { return bits.Len64(uint64(runBytes)) }

func (h *runHistory) continued(runBytes, readBytes int64) {
	class := &h[runClass(runBytes)]
	class.readBytes += readBytes
	if class.readBytes/256 > runBytes {
		class.readBytes /= 2
		class.ends /= 2
	}
}

func (h *runHistory) ended(runBytes int64) { h[runClass(runBytes)].ends++ }

// resumed takes back an end that turned out to be a pause.
func (h *runHistory) resumed(runBytes int64) {
	class := &h[runClass(runBytes)]
	class.ends = max(class.ends-1, 0)
}

// earnedBytes is the depth that a run of this length has earned: a quarter of the
// run when nothing is known, and never more than the run. It looks two classes
// back, for evidence that a first long stream can use, and one ahead, which is as
// far as the prefetch can reach.
func (h *runHistory) earnedBytes(runBytes int64) int64 {
	readBytes, ends := runBytes/4*wasteDivisor, int64(1)
	class := runClass(runBytes)
	for _, neighbour := range h[max(class-2, 0) : class+2] {
		readBytes += neighbour.readBytes
		ends += neighbour.ends
	}
	return min(readBytes/ends/wasteDivisor, runBytes)
}
