package lstm

import (
	"time"

	"ssrd/internal/predict"
	"ssrd/internal/predict/lstm/network"
)

// queueReads is how many reads may wait for the network. More are dropped.
const queueReads = 64

// engine runs a forecaster, in real or in virtual time.
type engine interface {
	// submit never waits.
	submit(o observation, now time.Duration)
	// collect appends the forecasts that are ready.
	collect(plan []predict.Range) []predict.Range
	stop()
}

// Predictor prefetches what a Model predicts. It never claims a read.
type Predictor struct {
	engine     engine
	started    bool
	lastOffset int64
}

// NewPredictor returns a predictor, which must be closed. Unless time is virtual
// it runs the network on a goroutine of its own, so that no read waits for it.
func NewPredictor(model *Model, env predict.Environment) *Predictor {
	f := forecaster{model: model, stepper: network.NewStepper(model.Network, model.Candidates)}
	if env.Virtual {
		return &Predictor{engine: newVirtualEngine(f)}
	}
	return &Predictor{engine: startLiveEngine(f, env.Wake)}
}

// Observe queues the read for the network, and plans what has become ready.
func (p *Predictor) Observe(read predict.Read, plan []predict.Range) (extended []predict.Range, claimed bool) {
	if p.started {
		p.engine.submit(observation{offset: read.Offset, deltaBytes: read.Offset - p.lastOffset, lengthBytes: read.Length}, read.Now)
	}
	p.started, p.lastOffset = true, read.Offset
	return p.engine.collect(plan), false
}

// Collect plans what has become ready since the last read.
func (p *Predictor) Collect(plan []predict.Range) []predict.Range { return p.engine.collect(plan) }

// Report does nothing: a model does not learn while it serves.
func (*Predictor) Report(predict.Outcome) {}

// Close waits for the network's goroutine, which may be waiting for the
// controller's lock. Reads observed afterwards are dropped.
func (p *Predictor) Close() error {
	p.engine.stop()
	return nil
}
