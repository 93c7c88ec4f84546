package train

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"ssrd/internal/predict"
	"ssrd/internal/predict/lstm"
	"ssrd/internal/predict/lstm/network"
)

const (
	minExamples = 200
	// minImprovement in the validation loss counts as progress, as in the paper.
	minImprovement = 1e-5
	// validationSteps is a window's length when there is no gradient to find.
	validationSteps = 256
)

// ErrNoPattern means that no delta occurs twice.
var ErrNoPattern = errors.New("no distance between reads ever repeats, so there is nothing to learn")

// Observer is told how the training is going.
type Observer interface {
	// Batch follows each step of the optimiser. Epochs count from 1.
	Batch(epoch, doneReads, totalReads int)
	Epoch(Epoch)
}

// Epoch is one pass over the reads. Losses are cross-entropies in nats per read.
type Epoch struct {
	Number                       int
	TrainingLoss, ValidationLoss float64
	Elapsed                      time.Duration
}

// Ending says why the training stopped.
type Ending string

// The endings.
const (
	Converged   Ending = "the validation loss stopped falling"
	OutOfEpochs Ending = "the last epoch was reached"
	OutOfTime   Ending = "the time limit was reached"
)

// Result is the model as it was after the Best epoch.
type Result struct {
	Model  *lstm.Model
	Best   Epoch
	Ending Ending
}

// Run trains a model on reads.
func Run(ctx context.Context, reads []predict.Range, o Options, observer Observer) (Result, error) {
	if err := o.Validate(); err != nil {
		return Result{}, err
	}
	if need := minExamples + o.PredictAhead + 1; len(reads) < need {
		return Result{}, fmt.Errorf("there are %d reads to train on, and it takes at least %d; use a longer trace", len(reads), need)
	}
	model := &lstm.Model{
		PredictAhead: o.PredictAhead,
		Inputs:       lstm.NewVocabulary(reads, 1, lstm.MaxDeltas),
		Targets:      lstm.NewVocabulary(reads, o.PredictAhead, lstm.MaxDeltas),
	}
	if model.Targets.Len() == 0 {
		return Result{}, ErrNoPattern
	}
	all := newExamples(model, reads)
	t := newTrainer(model, all, o, observer)
	best, ending, err := t.fit(ctx)
	if err != nil {
		return Result{}, err
	}
	model.Network = t.network
	if model.Candidates, err = findCandidates(ctx, t.network, all.inputs); err != nil {
		return Result{}, err
	}
	return Result{Model: model, Best: best, Ending: ending}, nil
}

type trainer struct {
	options              Options
	observer             Observer
	started              time.Time
	random               *rand.Rand
	training, validation examples
	lanes                int

	network, gradient   *network.Network
	optimiser           *network.Adam
	learner, validating *network.Unrolled
}

func newTrainer(model *lstm.Model, all examples, o Options, observer Observer) *trainer {
	shape := network.Shape{
		Width:              o.Width,
		InputDeltaClasses:  model.Inputs.Len() + 1,
		OutputDeltaClasses: model.Targets.Len() + 1,
		SizeClasses:        lstm.SizeClasses,
	}
	split := all.len() - all.len()/10
	t := &trainer{
		options:    o,
		observer:   observer,
		started:    time.Now(),
		random:     rand.New(rand.NewPCG(o.Seed, 0)),
		training:   all.slice(0, split),
		validation: all.slice(split, all.len()),
		lanes:      max(1, min(o.BatchSize, split/o.LookBack)),
		gradient:   network.New(shape),
		optimiser:  network.NewAdam(shape.WeightCount(), o.LearningRate),
	}
	t.network = network.NewRandom(shape, t.random)
	t.network.StartFromFrequencies(t.training.targets)
	t.learner = network.NewUnrolled(t.network, t.lanes, o.LookBack)
	t.validating = network.NewUnrolled(t.network, 1, validationSteps)
	return t
}

// fit leaves the best epoch's weights in t.network.
func (t *trainer) fit(ctx context.Context) (best Epoch, ending Ending, err error) {
	best.ValidationLoss = math.Inf(1)
	var bestWeights []float32
	for number := 1; ending == ""; number++ {
		epoch := Epoch{Number: number, TrainingLoss: t.learn(ctx, number), ValidationLoss: t.validate(ctx)}
		if ctx.Err() != nil {
			return best, ending, context.Cause(ctx)
		}
		epoch.Elapsed = time.Since(t.started)
		t.observer.Epoch(epoch)
		if epoch.ValidationLoss < best.ValidationLoss-minImprovement {
			best, bestWeights = epoch, slices.Clone(t.network.Weights)
		}
		switch {
		case t.outOfTime():
			ending = OutOfTime
		case number-best.Number >= t.options.Patience:
			ending = Converged
		case number == t.options.MaxEpochs:
			ending = OutOfEpochs
		}
	}
	if bestWeights == nil {
		return best, ending, errors.New("the training diverged; lower the learning rate")
	}
	copy(t.network.Weights, bestWeights)
	return best, ending, nil
}

func (t *trainer) outOfTime() bool {
	return t.options.TimeLimit > 0 && time.Since(t.started) >= t.options.TimeLimit
}

// learn makes one pass, or as much of it as there is time for.
func (t *trainer) learn(ctx context.Context, epoch int) (loss float64) {
	// A new starting point each epoch moves the windows' edges.
	dealt := t.training.interleave(t.lanes, t.random.IntN(t.training.len()))
	dropout := network.Dropout{Rate: float32(t.options.Dropout), Random: t.random}
	done := 0
	t.learner.Reset()
	for batch := range dealt.windows(t.lanes * t.options.LookBack) {
		loss += t.learner.Forward(batch.inputs, batch.targets, dropout) * float64(batch.len())
		t.learner.Backward(t.gradient)
		t.optimiser.Step(t.network.Weights, t.gradient.Weights)
		done += batch.len()
		t.observer.Batch(epoch, done, dealt.len())
		if ctx.Err() != nil || t.outOfTime() {
			break
		}
	}
	return loss / float64(done)
}

func (t *trainer) validate(ctx context.Context) (loss float64) {
	t.validating.Reset()
	for window := range t.validation.windows(validationSteps) {
		if ctx.Err() != nil {
			break
		}
		loss += t.validating.Forward(window.inputs, window.targets, network.Dropout{}) * float64(window.len())
	}
	return loss / float64(t.validation.len())
}

// findCandidates returns the delta classes that n ever ranks first, and NoPrefetch.
func findCandidates(ctx context.Context, n *network.Network, inputs []network.Token) ([]uint16, error) {
	classes := network.AllClasses(n.OutputDeltaClasses)
	stepper := network.NewStepper(n, classes)
	won := make([]bool, len(classes))
	won[lstm.NoPrefetch] = true
	for _, token := range inputs {
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		stepper.Step(token)
		won[stepper.Delta()] = true
	}
	return slices.DeleteFunc(slices.Clone(classes), func(class uint16) bool { return !won[class] }), nil
}
