package markov

import (
	"flag"
	"math"
	"math/rand/v2"
	"testing"
)

const papersTrials = 1e6

var trials = flag.Int("trials", 4000, "sequences for each cell of the paper's tables")

func TestPapersExample(t *testing.T) {
	var r record
	for _, page := range []int64{1, 2, 2, 3, 1, 1} {
		r.vote(successor{page: page, pages: 1})
	}
	if want := (record{page: 1, pages: 1, score: 2, count: 6}); r != want {
		t.Errorf("got %+v, want %+v", r, want)
	}
}

// acceptedPercent shuffles sequences in which page 1 has exactly leading votes: only
// so can the paper's first column be 100%. It does not say how the other pages share
// the rest. Equal chances give its figures.
func acceptedPercent(pages, length, leading int) float64 {
	random := rand.New(rand.NewPCG(uint64(pages), uint64(leading)))
	sequence := make([]int64, length)
	accepted := 0
	for range *trials {
		for i := range sequence {
			sequence[i] = 1
			if i >= leading {
				sequence[i] = 2 + random.Int64N(int64(pages-1))
			}
		}
		random.Shuffle(length, func(i, j int) { sequence[i], sequence[j] = sequence[j], sequence[i] })
		var r record
		for _, page := range sequence {
			r.vote(successor{page: page})
		}
		if r.accepted() {
			accepted++
		}
	}
	return 100 * float64(accepted) / float64(*trials)
}

func TestPapersTables(t *testing.T) {
	// Five cells of Table I are a tenth of what its own trends suggest. They
	// fit one vote fewer than their columns say, and are compared with that.
	for _, row := range []struct {
		pages, length, leading int
		percents               []float64 // for leading votes, then one fewer, and so on
	}{
		{3, 100, 75, []float64{100, 7.5405, 0.7523, 0.0750, 0.0081}},
		{6, 100, 75, []float64{100, 10.1206, 1.1224, 0.1181, 0.0138}},
		{20, 100, 75, []float64{100, 11.1049, 1.2612}},
		{20, 100, 71, []float64{0.0161, 0.0012}},
		{50, 100, 75, []float64{100, 11.2601}},
		{50, 100, 72, []float64{0.1473, 0.0150, 0.0018}},
		{3, 10, 8, []float64{100, 4.6049, 0.1735, 0}},
		{6, 10, 8, []float64{100, 6.9620, 0.3604, 0}},
	} {
		for i, paper := range row.percents {
			got := acceptedPercent(row.pages, row.length, row.leading-i)
			t.Logf("%2d pages, %d of %d: %8.4f%%, paper %8.4f%%", row.pages, row.leading-i, row.length, got, paper)
			// Four standard errors, ours and the paper's.
			tolerance := 4 * math.Sqrt(paper*(100-paper)*(1/float64(*trials)+1/papersTrials))
			if math.Abs(got-paper) > tolerance {
				t.Errorf("that is more than %.4f from the paper", tolerance)
			}
		}
	}
}
