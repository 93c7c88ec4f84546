package stride

import (
	"testing"

	"ssrd/internal/predict"
	"ssrd/internal/predict/predicttest"
)

func build(env predict.Environment) predict.Predictor { return New(env) }

func TestScripts(t *testing.T)      { predicttest.RunScripts(t, build) }
func TestContract(t *testing.T)     { predicttest.CheckContract(t, build) }
func BenchmarkObserve(b *testing.B) { predicttest.Benchmark(b, build) }
