package train

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"reflect"
	"runtime"
	"strings"
	"testing"
	"time"

	"ssrd/internal/predict"
	"ssrd/internal/predict/lstm"
	"ssrd/internal/rig/bubble"
)

// cycle repeats a pattern in which the latest read does not tell the next:
// the network has to count.
func cycle(count int, nearBytes, farBytes int64) []predict.Range {
	reads := make([]predict.Range, count)
	offset := int64(1 << 40)
	for i := range reads {
		reads[i] = predict.Range{Offset: offset, Length: 4096}
		if i%4 == 0 {
			reads[i].Length = 65536
		}
		if offset += nearBytes; i%4 == 3 {
			offset += farBytes
		}
	}
	return reads
}

// noise takes steps from a small set at random, so that it can only be learnt by heart.
func noise(count, deltaCount int) []predict.Range {
	random := rand.New(rand.NewPCG(1, 0))
	reads := make([]predict.Range, count)
	for i := 1; i < count; i++ {
		reads[i] = predict.Range{Offset: reads[i-1].Offset + 4096*random.Int64N(int64(deltaCount)), Length: 4096}
	}
	return reads
}

func quickOptions() Options {
	o := DefaultOptions()
	o.Width, o.LookBack, o.BatchSize, o.LearningRate, o.MaxEpochs = 8, 12, 2, 0.02, 6
	return o
}

type history struct {
	epochs  []Epoch
	batches int
	onBatch func()
}

func (h *history) Batch(_, _, _ int) {
	if h.batches++; h.onBatch != nil {
		h.onBatch()
	}
}

func (h *history) Epoch(e Epoch) { h.epochs = append(h.epochs, e) }

func mustRun(t *testing.T, reads []predict.Range, o Options, h *history) Result {
	t.Helper()
	result, err := Run(t.Context(), reads, o, h)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

// exactShare is the share of reads that were planned, to the byte, PredictAhead reads before.
func exactShare(model *lstm.Model, reads []predict.Range) float64 {
	p := lstm.NewPredictor(model, predict.Environment{Virtual: true})
	exact, later := 0, reads[model.PredictAhead:]
	for i, want := range later {
		plan, _ := p.Observe(predict.Read{Offset: reads[i].Offset, Length: reads[i].Length, Now: time.Duration(i) * time.Second}, nil)
		if len(plan) == 1 && plan[0] == want {
			exact++
		}
	}
	return float64(exact) / float64(len(later))
}

func TestLearnsAPatternThatNeedsMemory(t *testing.T) {
	reads := cycle(1500, 1<<20, -7<<20)
	for _, ahead := range []int{1, 6} {
		o := quickOptions()
		o.PredictAhead = ahead
		model := mustRun(t, reads[:1000], o, &history{}).Model
		if share := exactShare(model, reads[1000:]); share < 0.97 {
			t.Errorf("%d ahead: %.3f of later reads predicted", ahead, share)
		}
	}
}

func TestRemapCarriesAPatternToOtherDeltas(t *testing.T) {
	model := mustRun(t, cycle(1000, 1<<20, -7<<20), quickOptions(), &history{}).Model
	other := cycle(600, -3<<20, 100<<20)
	if share := exactShare(model.Remap(other[:100]), other[100:]); share < 0.97 {
		t.Errorf("mapped: %.3f of reads predicted", share)
	}
	if share := exactShare(model, other[100:]); share > 0 {
		t.Errorf("not mapped: %.3f of reads predicted", share)
	}
	// This workload has more deltas than the network has classes.
	if rich := model.Remap(noise(500, 50)); rich.Inputs.Len() != 2 || rich.Targets.Len() != 2 {
		t.Errorf("mapped %d and %d deltas onto 2 classes", rich.Inputs.Len(), rich.Targets.Len())
	}
}

func TestOnlyTheSeedChangesTheModel(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	modelFor := func(seed uint64, cores int) *lstm.Model {
		runtime.GOMAXPROCS(cores)
		o := quickOptions()
		// Large enough that gonum shares products among goroutines.
		o.Seed, o.MaxEpochs, o.BatchSize = seed, 1, 16
		return mustRun(t, noise(600, 150), o, &history{}).Model
	}
	first := modelFor(1, 1)
	if !reflect.DeepEqual(first, modelFor(1, 4)) {
		t.Error("one seed gave two models")
	}
	if reflect.DeepEqual(first, modelFor(2, 1)) {
		t.Error("two seeds gave one model")
	}
}

func TestStopsEarlyAndKeepsTheBestEpoch(t *testing.T) {
	reads, o, h := noise(300, 20), quickOptions(), &history{}
	o.MaxEpochs, o.Patience = 100, 3
	result := mustRun(t, reads, o, h)
	if result.Ending != Converged || len(h.epochs) != result.Best.Number+o.Patience {
		t.Fatalf("%s after %d epochs, the best being %d", result.Ending, len(h.epochs), result.Best.Number)
	}
	for _, epoch := range h.epochs {
		if epoch.ValidationLoss < result.Best.ValidationLoss-minImprovement {
			t.Errorf("%+v is better than %+v", epoch, result.Best)
		}
	}
	o.MaxEpochs = result.Best.Number
	if short := mustRun(t, reads, o, &history{}); short.Ending != OutOfEpochs || !reflect.DeepEqual(short.Model, result.Model) {
		t.Errorf("training up to the best epoch gave another model (%s)", short.Ending)
	}
}

func TestTimeLimitEndsAnEpochAndKeepsAModel(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		o, h := quickOptions(), &history{onBatch: func() { time.Sleep(time.Minute) }}
		o.TimeLimit = 3 * time.Minute
		result := mustRun(t, cycle(1000, 4096, 1<<20), o, h)
		if result.Ending != OutOfTime || h.batches != 3 || result.Best.Number != 1 {
			t.Errorf("%s after %d batches, the best epoch being %d", result.Ending, h.batches, result.Best.Number)
		}
	})
}

func TestCancellingStopsAtOnce(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	h := &history{onBatch: cancel}
	if _, err := Run(ctx, cycle(1000, 4096, 1<<20), quickOptions(), h); !errors.Is(err, context.Canceled) || h.batches != 1 {
		t.Errorf("error %v after %d batches", err, h.batches)
	}
}

func TestWindowsMayExceedTheTrace(t *testing.T) {
	o := quickOptions()
	o.LookBack, o.BatchSize, o.MaxEpochs = 512, 32, 2
	h := &history{}
	mustRun(t, cycle(minExamples+2, 4096, 1<<20), o, h)
	if len(h.epochs) != 2 || !(h.epochs[1].TrainingLoss < h.epochs[0].TrainingLoss) {
		t.Errorf("epochs %+v, want a falling loss", h.epochs)
	}
}

func TestRefusals(t *testing.T) {
	reads := cycle(300, 4096, 1<<20)
	for want, spoil := range map[string]func(*Options){
		"width is 0":            func(o *Options) { o.Width = 0 },
		"width is 1025":         func(o *Options) { o.Width = lstm.MaxWidth + 1 },
		"predict-ahead is -1":   func(o *Options) { o.PredictAhead = -1 },
		"look-back is":          func(o *Options) { o.LookBack = math.MaxInt },
		"batch times look-back": func(o *Options) { o.LookBack, o.BatchSize = 1000, 1000 },
		"dropout":               func(o *Options) { o.Dropout = 1 },
		"learning-rate":         func(o *Options) { o.LearningRate = math.NaN() },
		"epochs":                func(o *Options) { o.MaxEpochs = 0 },
		"patience":              func(o *Options) { o.Patience = 0 },
		"time-limit":            func(o *Options) { o.TimeLimit = -1 },
		"at least 701":          func(o *Options) { o.PredictAhead = 500 },
	} {
		o := quickOptions()
		spoil(&o)
		if _, err := Run(t.Context(), reads, o, &history{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error %v, want %q in it", err, want)
		}
	}
	for i := range reads {
		reads[i].Offset = int64(i * i)
	}
	if _, err := Run(t.Context(), reads, quickOptions(), &history{}); !errors.Is(err, ErrNoPattern) {
		t.Errorf("with no delta twice: error %v", err)
	}
}
