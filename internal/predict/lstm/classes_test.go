package lstm

import (
	"slices"
	"testing"

	"ssrd/internal/predict"
)

func readsWithDeltas(deltas ...int64) []predict.Range {
	reads := []predict.Range{{Offset: 1 << 30, Length: 4096}}
	for i, delta := range deltas {
		reads = append(reads, predict.Range{Offset: reads[i].Offset + delta, Length: 4096})
	}
	return reads
}

func TestVocabularyRanksDeltas(t *testing.T) {
	reads := readsWithDeltas(7, 7, 7, -3, 5, -3, 5, 99)
	for _, c := range []struct {
		distance, limit int
		want            []int64
	}{
		{1, MaxDeltas, []int64{7, -3, 5}},
		{1, 2, []int64{7, -3}},
		{2, MaxDeltas, []int64{2, 14}},
		{100, MaxDeltas, nil},
	} {
		if got := NewVocabulary(reads, c.distance, c.limit).deltas; !slices.Equal(got, c.want) {
			t.Errorf("distance %d, limit %d: deltas %v, want %v", c.distance, c.limit, got, c.want)
		}
	}

	v := NewVocabulary(reads, 1, MaxDeltas)
	if delta, ok := v.Delta(v.Token(-3, 1).Delta); !ok || delta != -3 {
		t.Errorf("-3 came back as %d, %t", delta, ok)
	}
	if class := v.Token(99, 1).Delta; class != NoPrefetch {
		t.Errorf("a delta seen once has class %d", class)
	}
	for _, class := range []uint16{NoPrefetch, 4} {
		if delta, ok := v.Delta(class); ok {
			t.Errorf("class %d means %d, want nothing", class, delta)
		}
	}
}

func TestSizesRoundUpToPowersOfTwo(t *testing.T) {
	for length, want := range map[int64]int64{0: 512, 1: 512, 512: 512, 513: 1024, 4096: 4096, 4608: 8192, 32 << 20: 32 << 20, 1 << 40: 32 << 20} {
		if got := sizeBytes(Vocabulary{}.Token(0, length).Size); got != want {
			t.Errorf("%d bytes became %d, want %d", length, got, want)
		}
	}
}
