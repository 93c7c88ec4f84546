package lstm

import (
	"ssrd/internal/predict"
	"ssrd/internal/predict/lstm/network"
)

// observation is a read as it waits for the network. It carries its own delta,
// so that dropping one read does not falsify the next.
type observation struct {
	offset, deltaBytes, lengthBytes int64
}

// forecaster turns reads into prefetches, at the cost of a network step each.
type forecaster struct {
	model   *Model
	stepper *network.Stepper
}

func (f forecaster) forecast(o observation) (planned predict.Range, ok bool) {
	f.stepper.Step(f.model.Inputs.Token(o.deltaBytes, o.lengthBytes))
	deltaBytes, ok := f.model.Targets.Delta(f.stepper.Delta())
	if !ok || o.offset+deltaBytes < 0 {
		return predict.Range{}, false
	}
	return predict.Range{Offset: o.offset + deltaBytes, Length: sizeBytes(f.stepper.Size())}, true
}
