package train

import (
	"iter"

	"ssrd/internal/predict"
	"ssrd/internal/predict/lstm"
	"ssrd/internal/predict/lstm/network"
)

// examples pairs what the network is shown with what it should answer.
type examples struct {
	inputs, targets []network.Token
}

// newExamples has one for each read that has a read before it, and a read
// PredictAhead after it.
func newExamples(model *lstm.Model, reads []predict.Range) examples {
	var e examples
	for i := 1; i+model.PredictAhead < len(reads); i++ {
		previous, current, later := reads[i-1], reads[i], reads[i+model.PredictAhead]
		e.inputs = append(e.inputs, model.Inputs.Token(current.Offset-previous.Offset, current.Length))
		e.targets = append(e.targets, model.Targets.Token(later.Offset-current.Offset, later.Length))
	}
	return e
}

func (e examples) len() int { return len(e.inputs) }

func (e examples) slice(from, to int) examples {
	return examples{inputs: e.inputs[from:to], targets: e.targets[from:to]}
}

// interleave cuts e into so many equal stretches and deals them out in step
// order, as network.Unrolled takes them. It starts at first and wraps around.
func (e examples) interleave(lanes, first int) examples {
	steps := e.len() / lanes
	dealt := examples{inputs: make([]network.Token, steps*lanes), targets: make([]network.Token, steps*lanes)}
	for i := range dealt.inputs {
		step, lane := i/lanes, i%lanes
		from := (first + lane*steps + step) % e.len()
		dealt.inputs[i], dealt.targets[i] = e.inputs[from], e.targets[from]
	}
	return dealt
}

// windows yields e in pieces of at most size examples.
func (e examples) windows(size int) iter.Seq[examples] {
	return func(yield func(examples) bool) {
		for from := 0; from < e.len(); from += size {
			if !yield(e.slice(from, min(from+size, e.len()))) {
				return
			}
		}
	}
}
