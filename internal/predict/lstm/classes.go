package lstm

import (
	"cmp"
	"maps"
	"math/bits"
	"slices"

	"ssrd/internal/predict"
	"ssrd/internal/predict/lstm/network"
)

const (
	// MaxDeltas is the most that a Vocabulary holds.
	MaxDeltas = 1000
	// NoPrefetch is the class of every delta outside a Vocabulary.
	NoPrefetch = 0
	// SizeClasses is the number of powers of two from 512 bytes to 32 MiB, the
	// longest read that NBD carries.
	SizeClasses = 17

	smallestSizeShift = 9
	// maxDeltaBytes keeps an offset plus a delta from overflowing.
	maxDeltaBytes = 1 << 61
)

// Vocabulary numbers deltas from 1, the commonest first. The network sees only
// these ranks, which is what lets it be carried to another workload.
type Vocabulary struct {
	deltas  []int64
	classes map[int64]uint16
}

// NewVocabulary ranks the deltas between reads that are distance reads apart,
// and keeps at most limit. One that occurs only once has nothing to teach.
func NewVocabulary(reads []predict.Range, distance, limit int) Vocabulary {
	counts := make(map[int64]int)
	for i := distance; i < len(reads); i++ {
		counts[reads[i].Offset-reads[i-distance].Offset]++
	}
	maps.DeleteFunc(counts, func(delta int64, count int) bool { return count < 2 || !plausibleDelta(delta) })
	deltas := slices.SortedFunc(maps.Keys(counts), func(a, b int64) int {
		return cmp.Or(cmp.Compare(counts[b], counts[a]), cmp.Compare(a, b))
	})
	return vocabularyOf(deltas[:min(len(deltas), limit)])
}

func vocabularyOf(deltas []int64) Vocabulary {
	v := Vocabulary{deltas: deltas, classes: make(map[int64]uint16, len(deltas))}
	for i, delta := range deltas {
		v.classes[delta] = uint16(i + 1)
	}
	return v
}

func plausibleDelta(delta int64) bool { return -maxDeltaBytes <= delta && delta <= maxDeltaBytes }

// Len is the number of deltas. With NoPrefetch there is one class more.
func (v Vocabulary) Len() int { return len(v.deltas) }

// Token classifies a read. Its size is rounded up, since a prefetch that covers
// only part of a read saves no trip to the disk.
func (v Vocabulary) Token(deltaBytes, lengthBytes int64) network.Token {
	size := bits.Len64(uint64(max(lengthBytes, 1)-1) >> smallestSizeShift)
	return network.Token{Delta: v.classes[deltaBytes], Size: uint16(min(size, SizeClasses-1))}
}

// Delta returns a class's delta in bytes, if it has one.
func (v Vocabulary) Delta(class uint16) (deltaBytes int64, ok bool) {
	if class == NoPrefetch || int(class) > len(v.deltas) {
		return 0, false
	}
	return v.deltas[class-1], true
}

func sizeBytes(class uint16) int64 { return 1 << (smallestSizeShift + class) }
