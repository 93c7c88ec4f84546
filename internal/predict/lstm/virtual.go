package lstm

import (
	"time"

	"ssrd/internal/predict"
)

// What a step is taken to cost in virtual time, fitted to BenchmarkPredictor.
const (
	stepOverhead                 = 500 * time.Nanosecond
	multiplicationsPerNanosecond = 12
)

// virtualEngine forecasts at once, but keeps account of how long a liveEngine
// would have been busy, and drops the reads that its queue would have dropped.
type virtualEngine struct {
	forecaster forecaster
	stepTime   time.Duration
	busyUntil  time.Duration
	ready      []predict.Range
}

func newVirtualEngine(f forecaster) *virtualEngine {
	arithmetic := time.Duration(f.stepper.Multiplications() / multiplicationsPerNanosecond)
	return &virtualEngine{forecaster: f, stepTime: stepOverhead + arithmetic}
}

func (e *virtualEngine) submit(o observation, now time.Duration) {
	if e.busyUntil-now > queueReads*e.stepTime {
		return
	}
	e.busyUntil = max(e.busyUntil, now) + e.stepTime
	if planned, ok := e.forecaster.forecast(o); ok {
		e.ready = append(e.ready, planned)
	}
}

func (e *virtualEngine) collect(plan []predict.Range) []predict.Range {
	plan = append(plan, e.ready...)
	e.ready = e.ready[:0]
	return plan
}

func (*virtualEngine) stop() {}
