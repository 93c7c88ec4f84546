package lstm

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"ssrd/internal/predict"
	"ssrd/internal/rig/bubble"
)

var _ predict.Collector = (*Predictor)(nil)

// randomWalk takes steps that a randomModel knows.
func randomWalk(count, deltaCount int, gap time.Duration) []predict.Read {
	random := rand.New(rand.NewPCG(1, 0))
	reads := make([]predict.Read, count)
	var offset int64
	for i := range reads {
		offset += 4096 * int64(1+random.IntN(deltaCount))
		reads[i] = predict.Read{Offset: offset, Length: 512 << random.IntN(8), Now: time.Duration(i) * gap}
	}
	return reads
}

func observeAll(p *Predictor, reads []predict.Read) (plan []predict.Range) {
	for _, read := range reads {
		plan, _ = p.Observe(read, plan)
	}
	return plan
}

func TestLivePlansMatchVirtualOnesAndComeBetweenReads(t *testing.T) {
	model, reads := randomModel(4, 5), randomWalk(100, 5, time.Millisecond)
	want := observeAll(NewPredictor(model, predict.Environment{Virtual: true}), reads)
	if len(want) != len(reads)-1 {
		t.Fatalf("%d plans for %d reads", len(want), len(reads))
	}
	bubble.Test(t, func(t *testing.T) {
		woken := make(chan struct{})
		p := NewPredictor(model, predict.Environment{Wake: func() { woken <- struct{}{} }})
		defer func() { must(t, p.Close()) }()
		var got []predict.Range
		for i, read := range reads {
			got, _ = p.Observe(read, got)
			if i > 0 {
				<-woken
			}
			if got = p.Collect(got); !slices.Equal(got, want[:i]) {
				t.Fatalf("after read %d: planned %v, want %v", i, got, want[:i])
			}
		}
	})
}

func TestLivePlansComeWithLaterReadsIfThereIsNoWake(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		p, reads := NewPredictor(randomModel(4, 5), predict.Environment{}), randomWalk(3, 5, 0)
		defer func() { must(t, p.Close()) }()
		plan := observeAll(p, reads[:2])
		synctest.Wait()
		if plan, _ = p.Observe(reads[2], plan); len(plan) == 0 {
			t.Error("nothing was planned")
		}
	})
}

func TestLivePredictorDropsReadsWhenBehind(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		stalled := make(chan struct{})
		p := NewPredictor(randomModel(4, 5), predict.Environment{Wake: func() { <-stalled }})
		reads := randomWalk(10*queueReads, 5, 0)
		plan := observeAll(p, reads[:2])
		synctest.Wait()
		plan = append(plan, observeAll(p, reads[2:])...)
		close(stalled)
		synctest.Wait()
		if plan = p.Collect(plan); len(plan) != 1+queueReads {
			t.Errorf("%d plans, want the stalled one and %d that waited", len(plan), queueReads)
		}

		must(t, p.Close())
		must(t, p.Close())
		if plan := observeAll(p, reads); len(plan) > 0 {
			t.Errorf("planned %v after Close", plan)
		}
	})
}

func TestVirtualPredictorDropsReadsWhenBehind(t *testing.T) {
	const reads = 100 * queueReads
	model := randomModel(4, 5)
	newPredictor := func() *Predictor { return NewPredictor(model, predict.Environment{Virtual: true}) }
	stepTime := newPredictor().engine.(*virtualEngine).stepTime
	for gap, want := range map[time.Duration]int{0: 1 + queueReads, stepTime / 2: reads/2 + queueReads, stepTime: reads - 1} {
		if got := len(observeAll(newPredictor(), randomWalk(reads, 5, gap))); got < want*99/100 || got > want*101/100 {
			t.Errorf("reads %v apart: %d plans, want about %d", gap, got, want)
		}
	}
}

func TestNothingIsPlannedWithoutAnAddress(t *testing.T) {
	for name, change := range map[string]func(*Model){
		"no prefetch":           func(m *Model) { m.Candidates = []uint16{NoPrefetch} },
		"class lost in Remap":   func(m *Model) { *m = *m.Remap(nil) },
		"before the first byte": func(m *Model) { m.Targets = vocabularyOf([]int64{-1 << 40}) },
	} {
		model := randomModel(2, 1)
		change(model)
		if plan := observeAll(NewPredictor(model, predict.Environment{Virtual: true}), randomWalk(10, 1, time.Second)); len(plan) > 0 {
			t.Errorf("%s: planned %v", name, plan)
		}
	}
}

func TestObserveDoesNotAllocate(t *testing.T) {
	p, reads := NewPredictor(randomModel(8, 5), predict.Environment{Virtual: true}), randomWalk(102, 5, time.Second)
	plan := make([]predict.Range, 0, 1)
	if allocations := testing.AllocsPerRun(100, func() {
		plan, _ = p.Observe(reads[0], plan[:0])
		reads = reads[1:]
	}); allocations > 0 {
		t.Errorf("%g allocations a read", allocations)
	}
}

// BenchmarkPredictor is a step and both heads for every read, beside what virtual
// time charges for it.
func BenchmarkPredictor(b *testing.B) {
	for _, c := range []struct{ width, candidates int }{{16, 64}, {32, 64}, {32, MaxDeltas}, {64, 64}, {500, 64}} {
		b.Run(fmt.Sprintf("width=%d/candidates=%d", c.width, c.candidates), func(b *testing.B) {
			model, reads := randomModel(c.width, MaxDeltas), randomWalk(4096, MaxDeltas, 0)
			model.Candidates = model.Candidates[:c.candidates]
			p := NewPredictor(model, predict.Environment{Virtual: true})
			var plan []predict.Range
			for i := 0; b.Loop(); i++ {
				read := reads[i%len(reads)]
				read.Now = time.Duration(i) * time.Second
				plan, _ = p.Observe(read, plan[:0])
			}
			b.ReportMetric(float64(p.engine.(*virtualEngine).stepTime), "modelled-ns/op")
		})
	}
}
