// Package score measures prediction alone, as the LSTM paper does: the share of
// the pages read that a predictor had prefetched, beside the paper's baselines.
//
// It is not a model of the cache. Nothing that a client reads is kept, a prefetch
// serves one read only, and there is no time, so no brake, no late prefetch and
// no dropped work. Package replay has all of those.
//
// Predictors are shown one read at a time and must answer with addresses, so none
// can gain from what it could not have known.
package score

import (
	"iter"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"ssrd/internal/predict"
	"ssrd/internal/predict/lstm"
	"ssrd/internal/predict/stride"
)

const (
	pageBytes = 4096
	// bufferBytes holds the paper's 1,000 prefetches if they are 64 KiB each.
	bufferBytes = 64 << 20
)

// Score is one predictor's result.
type Score struct {
	Name                                 string
	ReadPages, PrefetchedPages, HitPages int64
}

// Coverage is the share of the pages read that had been prefetched.
func (s Score) Coverage() float64 { return float64(s.HitPages) / float64(max(s.ReadPages, 1)) }

// Accuracy is the share of the pages prefetched that were read.
func (s Score) Accuracy() float64 { return float64(s.HitPages) / float64(max(s.PrefetchedPages, 1)) }

// Compare scores model and the baselines on heldOut. Baselines that learn do so
// from training.
func Compare(model *lstm.Model, training, heldOut []predict.Range) []Score {
	env := predict.Environment{RoomBytes: bufferBytes, Virtual: true}
	return []Score{
		measure("naive", newNaive(training), heldOut),
		measure("stride", stride.New(env), heldOut),
		measure("markov chain", newChain(training), heldOut),
		measure("ssr", newStreams(), heldOut),
		measure("lstm", lstm.NewPredictor(model, env), heldOut),
	}
}

// observer is the part of a predict.Predictor that is scored.
type observer interface {
	Observe(read predict.Read, plan []predict.Range) (extended []predict.Range, claimed bool)
}

func measure(name string, predictor observer, reads []predict.Range) Score {
	buffer, _ := simplelru.NewLRU[int64, struct{}](bufferBytes/pageBytes, nil) // fails only for a size below 1
	score := Score{Name: name}
	var plan []predict.Range
	for i, r := range reads {
		// Reads are far enough apart for the widest network to keep up.
		read := predict.Read{Offset: r.Offset, Length: r.Length, Now: time.Duration(i) * 10 * time.Millisecond}
		for page := range pagesOf(r) {
			score.ReadPages++
			if buffer.Remove(page) {
				score.HitPages++
				read.PrefetchedBytes += pageBytes
			} else {
				read.MissBytes += pageBytes
			}
		}
		plan, _ = predictor.Observe(read, plan[:0])
		for _, planned := range plan {
			for page := range pagesOf(planned) {
				if !buffer.Contains(page) {
					score.PrefetchedPages++
				}
				buffer.Add(page, struct{}{})
			}
		}
	}
	return score
}

// pagesOf stops at the size of the buffer, which bounds the work for an absurd read.
func pagesOf(r predict.Range) iter.Seq[int64] {
	return func(yield func(int64) bool) {
		if r.Length <= 0 {
			return
		}
		end := r.Offset + min(r.Length, bufferBytes)
		for page := max(r.Offset, 0) / pageBytes; page*pageBytes < end; page++ {
			if !yield(page) {
				return
			}
		}
	}
}
