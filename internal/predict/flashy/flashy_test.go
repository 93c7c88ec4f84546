package flashy

import (
	"fmt"
	"testing"

	"ssrd/internal/predict"
	"ssrd/internal/predict/predicttest"
)

type withState struct{ *Predictor }

func (p withState) String() string { return fmt.Sprintf("scale %.2f", p.pace.allowedScale()) }

func build(env predict.Environment) predict.Predictor { return withState{New(env)} }

func TestScripts(t *testing.T)      { predicttest.RunScripts(t, build) }
func TestContract(t *testing.T)     { predicttest.CheckContract(t, build) }
func BenchmarkObserve(b *testing.B) { predicttest.Benchmark(b, build) }

func TestRandomReadsComeOffTheDisksThroughput(t *testing.T) {
	// Half busy with 400 bytes, the disks are good for 800. That leaves 500.
	interval := tally{linearBytes: 100, randomBytes: 300, reads: 10, sumUtilisation: 5}
	if got := interval.diskScale(); got != 5 {
		t.Errorf("the ceiling is %v times the scans' rate, want 5", got)
	}
}
