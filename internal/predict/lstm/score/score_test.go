package score

import (
	"testing"

	"ssrd/internal/predict"
)

// pageReads reads one page at each of the page numbers.
func pageReads(pages ...int64) []predict.Range {
	reads := make([]predict.Range, len(pages))
	for i, page := range pages {
		reads[i] = predict.Range{Offset: page * pageBytes, Length: pageBytes}
	}
	return reads
}

func TestCounts(t *testing.T) {
	flood := []predict.Range{{Length: pageBytes}, {Offset: 1 << 40, Length: bufferBytes}, {Offset: pageBytes, Length: pageBytes}}
	const bufferPages = bufferBytes / pageBytes
	for name, c := range map[string]struct {
		predictor             observer
		reads                 []predict.Range
		read, prefetched, hit int64
	}{
		"naive takes the commonest delta":  {newNaive(pageReads(0, 3, 6, 9, 10, 11)), pageReads(50, 53, 54, 57), 4, 4, 2},
		"naive has nothing to go on":       {newNaive(nil), pageReads(1, 1), 2, 0, 0},
		"a prefetch waits for its read":    {naive{pageBytes, true}, pageReads(0, 10, 20, 1), 4, 4, 1},
		"a prefetch serves one read":       {naive{pageBytes, true}, pageReads(0, 1, 1), 3, 2, 1},
		"a read cannot predict itself":     {naive{0, true}, pageReads(0, 1, 2), 3, 3, 0},
		"old prefetches are pushed out":    {naive{pageBytes, true}, flood, bufferPages + 2, bufferPages + 2, 0},
		"an unaligned read has two pages":  {naive{}, []predict.Range{{Offset: 512, Length: pageBytes}}, 2, 0, 0},
		"chain takes the usual successor":  {newChain(pageReads(1, 7, 1, 7, 1, 9)), pageReads(1, 7), 2, 2, 1},
		"chain knows only trained offsets": {newChain(pageReads(1, 7)), pageReads(2, 8, 2, 8), 4, 0, 0},
		"ssr follows interleaved streams":  {newStreams(), pageReads(0, 900, 1, 901, 2, 902), 6, 4, 2},
	} {
		want := Score{Name: name, ReadPages: c.read, PrefetchedPages: c.prefetched, HitPages: c.hit}
		if got := measure(name, c.predictor, c.reads); got != want {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
}

func TestShares(t *testing.T) {
	if s := (Score{ReadPages: 8, PrefetchedPages: 4, HitPages: 2}); s.Coverage() != 0.25 || s.Accuracy() != 0.5 {
		t.Errorf("coverage %g and accuracy %g, want 0.25 and 0.5", s.Coverage(), s.Accuracy())
	}
	if s := (Score{}); s.Coverage() != 0 || s.Accuracy() != 0 {
		t.Errorf("with no reads: coverage %g and accuracy %g", s.Coverage(), s.Accuracy())
	}
}
