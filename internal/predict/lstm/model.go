package lstm

import (
	"ssrd/internal/predict"
	"ssrd/internal/predict/lstm/network"
)

// Limits of a Model.
const (
	MaxWidth        = 1024
	MaxPredictAhead = 1024
)

// Model is a trained network and the meaning of its classes. It never changes,
// so predictors may share one.
type Model struct {
	Network *network.Network
	// PredictAhead is how many reads later the predicted read comes.
	PredictAhead int
	// Inputs classifies the delta from one read to the next, and Targets that to
	// the read PredictAhead later. After Remap, either may be too short to give
	// all of the network's classes a meaning.
	Inputs, Targets Vocabulary
	// Candidates are the target classes that serving chooses among, ascending:
	// those which the network ranked first at some point of its training trace.
	Candidates []uint16
}

// Remap carries the model to the workload that made these reads, by the paper's
// address mapping learning: the weights stay, and each class comes to mean the
// delta which has that rank in the new workload.
func (m *Model) Remap(reads []predict.Range) *Model {
	remapped := *m
	remapped.Inputs = NewVocabulary(reads, 1, m.Network.InputDeltaClasses-1)
	remapped.Targets = NewVocabulary(reads, m.PredictAhead, m.Network.OutputDeltaClasses-1)
	return &remapped
}
