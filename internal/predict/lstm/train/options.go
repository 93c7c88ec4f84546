package train

import (
	"errors"
	"fmt"
	"time"

	"ssrd/internal/predict/lstm"
)

// maxBatchReads bounds memory: a batch keeps about 4 KiB, and 100 bytes for each
// unit of width, for each of its reads.
const maxBatchReads = 16384

// Options are the hyperparameters of a training run.
type Options struct {
	Width int
	// LookBack is the number of reads through which gradients flow back.
	LookBack     int
	PredictAhead int
	// BatchSize is the number of windows that make one step of the optimiser.
	BatchSize    int
	Dropout      float64
	LearningRate float64
	// Training ends after MaxEpochs, after Patience epochs in a row that did not
	// lower the validation loss, or after TimeLimit if that is not zero.
	MaxEpochs, Patience int
	TimeLimit           time.Duration
	Seed                uint64
}

// DefaultOptions suit a CPU and a trace of some 100,000 reads. The paper's batches
// would make too few steps of such a trace.
func DefaultOptions() Options {
	return Options{
		Width:        32,
		LookBack:     32,
		PredictAhead: 1,
		BatchSize:    8,
		Dropout:      0.2,
		LearningRate: 0.005,
		MaxEpochs:    20,
		Patience:     5,
		TimeLimit:    8 * time.Minute,
		Seed:         1,
	}
}

// Validate names every option that is out of range.
func (o Options) Validate() error {
	var problems []error
	require := func(ok bool, problem string) {
		if !ok {
			problems = append(problems, errors.New(problem))
		}
	}
	requireUpTo := func(name string, value, limit int) {
		require(1 <= value && value <= limit, fmt.Sprintf("%s is %d: it must be from 1 to %d", name, value, limit))
	}
	requireUpTo("width", o.Width, lstm.MaxWidth)
	requireUpTo("predict-ahead", o.PredictAhead, lstm.MaxPredictAhead)
	requireUpTo("look-back", o.LookBack, maxBatchReads)
	requireUpTo("batch", o.BatchSize, maxBatchReads)
	if problems == nil {
		requireUpTo("batch times look-back", o.BatchSize*o.LookBack, maxBatchReads)
	}
	require(0 <= o.Dropout && o.Dropout <= 0.9, "dropout must be from 0 to 0.9")
	require(0 < o.LearningRate && o.LearningRate <= 1, "learning-rate must be above 0 and at most 1")
	require(o.MaxEpochs >= 1, "epochs must be at least 1")
	require(o.Patience >= 1, "patience must be at least 1")
	require(o.TimeLimit >= 0, "time-limit must not be negative; 0 means none")
	return errors.Join(problems...)
}
