package network

import (
	"gonum.org/v1/gonum/blas"
	"gonum.org/v1/gonum/blas/blas32"
)

// Stepper runs a network over one endless sequence, without allocating. It keeps
// the cells' state, so a token costs one step however far back they remember.
type Stepper struct {
	network *Network
	// What each class adds to the lower layer's gates: its embedding times the
	// input weights. The bias is folded into sizeGates.
	deltaGates, sizeGates blas32.General
	// deltaHead has a column for each of candidates only.
	candidates          []uint16
	deltaHead, sizeHead dense

	hidden, cell  [layerCount][]float32
	gates, logits []float32
}

// NewStepper returns a stepper that chooses among the given output delta
// classes, of which there must be at least one. Scoring a thousand classes costs
// a narrow network more than all the rest, and most of them never win.
func NewStepper(n *Network, candidates []uint16) *Stepper {
	gates := gateCount * n.Width
	s := &Stepper{
		network:    n,
		deltaGates: newMatrix(n.InputDeltaClasses, gates),
		sizeGates:  newMatrix(n.SizeClasses, gates),
		candidates: candidates,
		deltaHead:  n.deltaHead.selectColumns(candidates),
		sizeHead:   n.sizeHead.selectColumns(AllClasses(n.SizeClasses)),
		gates:      make([]float32, gates),
		logits:     make([]float32, max(len(candidates), n.SizeClasses)+bandColumns),
	}
	input := n.layers[0].input
	blas32.Gemm(blas.NoTrans, blas.NoTrans, 1, n.deltaEmbedding, rows(input.weight, 0, n.Width), 0, s.deltaGates)
	dense{weight: rows(input.weight, n.Width, n.Width), bias: input.bias}.forward(s.sizeGates, n.sizeEmbedding)
	for i := range layerCount {
		s.hidden[i], s.cell[i] = make([]float32, n.Width), make([]float32, n.Width)
	}
	return s
}

// AllClasses lists the classes of a head that has count of them.
func AllClasses(count int) []uint16 {
	classes := make([]uint16, count)
	for i := range classes {
		classes[i] = uint16(i)
	}
	return classes
}

// selectColumns pads the weights, but not the bias, to whole bands.
func (d dense) selectColumns(columns []uint16) dense {
	padded := (len(columns) + bandColumns - 1) / bandColumns * bandColumns
	selected := dense{weight: newMatrix(d.weight.Rows, padded), bias: make([]float32, len(columns))}
	for to, from := range columns {
		selected.bias[to] = d.bias[from]
		for i := range d.weight.Rows {
			row(selected.weight, i)[to] = row(d.weight, i)[from]
		}
	}
	return selected
}

// Step takes in the next token.
func (s *Stepper) Step(token Token) {
	lower, upper := &s.network.layers[0], &s.network.layers[1]

	copy(s.gates, row(s.deltaGates, int(token.Delta)))
	addTo(s.gates, row(s.sizeGates, int(token.Size)))
	addProduct(s.gates, s.hidden[0], lower.recurrent)
	cellForward(s.hidden[0], s.cell[0], s.cell[0], s.gates)

	copy(s.gates, upper.input.bias)
	addProduct(s.gates, s.hidden[0], upper.input.weight)
	addProduct(s.gates, s.hidden[1], upper.recurrent)
	cellForward(s.hidden[1], s.cell[1], s.cell[1], s.gates)
}

// Delta is the likeliest of the candidates after the latest Step.
func (s *Stepper) Delta() uint16 { return s.candidates[s.likeliest(&s.deltaHead)] }

// Size is the likeliest size class after the latest Step.
func (s *Stepper) Size() uint16 { return uint16(s.likeliest(&s.sizeHead)) }

func (s *Stepper) likeliest(head *dense) int {
	logits := s.logits[:head.weight.Cols]
	classCount := copy(logits, head.bias)
	addProduct(logits, s.hidden[layerCount-1], head.weight)
	return argmax(logits[:classCount])
}

// Multiplications is about how many a Step and its prediction take.
func (s *Stepper) Multiplications() int {
	n := s.network
	return n.Width * (3*gateCount*n.Width + len(s.candidates) + n.SizeClasses)
}
