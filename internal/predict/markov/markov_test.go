package markov

import (
	"math/rand/v2"
	"runtime"
	"testing"

	"ssrd/internal/predict"
	"ssrd/internal/predict/predicttest"
	"ssrd/internal/rig/testtool"
)

func build(env predict.Environment) predict.Predictor { return New(env) }

func TestScripts(t *testing.T)      { predicttest.RunScripts(t, build) }
func TestContract(t *testing.T)     { predicttest.CheckContract(t, build) }
func BenchmarkObserve(b *testing.B) { predicttest.Benchmark(b, build) }

func TestMemoryGrowsWithUseUpToTheCap(t *testing.T) {
	before := testtool.HeapBytes()
	p := New(predicttest.Environment())
	random := rand.New(rand.NewPCG(1, 1))
	for _, stage := range []struct{ reads, maxBytes int64 }{{1000, 4 << 20}, {450000, 20 << 20}} {
		for range stage.reads {
			p.Observe(predict.Read{Offset: random.Int64N(1<<40) * pageBytes, Length: pageBytes}, nil)
		}
		if used := testtool.HeapBytes() - before; used > stage.maxBytes {
			t.Errorf("%d bytes after %d scattered reads, want at most %d", used, stage.reads, stage.maxBytes)
		}
	}
	runtime.KeepAlive(p)
}

func TestFullTableKeepsWhatHasProvedRight(t *testing.T) {
	table := newTable(1)
	want := successor{page: 77, pages: 1}
	table.learn(0, want)
	for page := int64(1); page < 1000; page++ {
		if page%4 == 1 {
			if got, ok := table.predict(0); !ok || got != want {
				t.Fatalf("after %d other units: %+v, %v", page, got, ok)
			}
			table.learn(0, want)
		}
		table.learn(page*unitPages, successor{page: page, pages: 1})
		if got, ok := table.predict(page * unitPages); !ok || got.page != page {
			t.Fatalf("unit %d inherited a record: %+v, %v", page, got, ok)
		}
	}
}

func TestOldSuccessorIsOverturnedSoon(t *testing.T) {
	table := newTable(1)
	for range 100000 {
		table.learn(0, successor{page: 1, pages: 1})
	}
	for range 12 {
		table.learn(0, successor{page: 2, pages: 1})
	}
	if got, ok := table.predict(0); !ok || got.page != 2 {
		t.Errorf("got %+v, %v; want page 2", got, ok)
	}
}
