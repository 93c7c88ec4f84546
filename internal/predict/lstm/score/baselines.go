package score

import (
	"ssrd/internal/predict"
	"ssrd/internal/predict/lstm"
	"ssrd/ssr"
)

// naive always predicts the commonest delta, and the size just read.
type naive struct {
	deltaBytes int64
	known      bool
}

func newNaive(training []predict.Range) naive {
	deltaBytes, known := lstm.NewVocabulary(training, 1, 1).Delta(1)
	return naive{deltaBytes: deltaBytes, known: known}
}

func (n naive) Observe(read predict.Read, plan []predict.Range) ([]predict.Range, bool) {
	if n.known {
		plan = append(plan, predict.Range{Offset: read.Offset + n.deltaBytes, Length: read.Length})
	}
	return plan, false
}

// chain is a first-order Markov chain whose states are offsets. It maps each to
// the read that followed it most often in training, the latest among equals.
type chain map[int64]successor

type successor struct {
	read  predict.Range
	count int
}

func newChain(training []predict.Range) chain {
	type transition struct{ from, to int64 }
	counts := make(map[transition]int)
	c := make(chain)
	for i := 1; i < len(training); i++ {
		t := transition{from: training[i-1].Offset, to: training[i].Offset}
		counts[t]++
		if counts[t] >= c[t.from].count {
			c[t.from] = successor{read: training[i], count: counts[t]}
		}
	}
	return c
}

func (c chain) Observe(read predict.Read, plan []predict.Range) ([]predict.Range, bool) {
	if next, known := c[read.Offset]; known {
		plan = append(plan, next.read)
	}
	return plan, false
}

// streams is SSR reading one request ahead, which is as far as the others do.
type streams struct{ recogniser *ssr.Recogniser }

func newStreams() streams {
	return streams{recogniser: ssr.New(ssr.Config{DepthBytes: ssr.DepthOfRequest})}
}

func (s streams) Observe(read predict.Read, plan []predict.Range) ([]predict.Range, bool) {
	decision := s.recogniser.Observe(ssr.Read{
		Offset: read.Offset, Length: read.Length, Now: read.Now, RoomBytes: bufferBytes,
		Prefetched: read.PrefetchedBytes > 0, Missed: read.MissBytes > 0,
	})
	return append(plan, predict.Range(decision.Prefetch)), false
}
