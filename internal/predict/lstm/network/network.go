package network

import (
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/blas/blas32"
)

const layerCount = 2

// A layer's gates lie side by side in each row, Width values apiece, in this order.
const (
	inputGate = iota
	forgetGate
	outputGate
	candidateGate
	gateCount
)

// Token is one read, as a pair of classes.
type Token struct {
	Delta, Size uint16
}

// Shape gives the dimensions of a network.
type Shape struct {
	// Width is that of each embedding and each LSTM layer.
	Width              int
	InputDeltaClasses  int
	OutputDeltaClasses int
	SizeClasses        int
}

// WeightCount is the length of Weights in a network of this shape.
func (s Shape) WeightCount() int {
	count := 0
	n := Network{Shape: s}
	n.layOut(func(rows, columns int) blas32.General {
		count += rows * columns
		return blas32.General{}
	})
	return count
}

// Network holds weights, or a gradient with respect to them.
type Network struct {
	Shape
	// Weights backs all the matrices below, so that the optimiser and the model
	// file need not know of them.
	Weights []float32

	deltaEmbedding, sizeEmbedding blas32.General
	layers                        [layerCount]layer
	deltaHead, sizeHead           dense
}

// dense maps a row x to x·weight + bias.
type dense struct {
	weight blas32.General
	bias   []float32
}

type layer struct {
	input     dense
	recurrent blas32.General
}

// New returns a network whose weights are all zero.
func New(shape Shape) *Network {
	n := &Network{Shape: shape, Weights: make([]float32, shape.WeightCount())}
	rest := n.Weights
	n.layOut(func(rows, columns int) blas32.General {
		m := blas32.General{Rows: rows, Cols: columns, Stride: columns, Data: rest[:rows*columns]}
		rest = rest[rows*columns:]
		return m
	})
	return n
}

// layOut fixes the order of Weights, which is part of the model file's format.
func (n *Network) layOut(take func(rows, columns int) blas32.General) {
	takeDense := func(inputs, outputs int) dense {
		return dense{weight: take(inputs, outputs), bias: take(1, outputs).Data}
	}
	gates := gateCount * n.Width
	n.deltaEmbedding = take(n.InputDeltaClasses, n.Width)
	n.sizeEmbedding = take(n.SizeClasses, n.Width)
	n.layers[0] = layer{input: takeDense(2*n.Width, gates), recurrent: take(n.Width, gates)}
	n.layers[1] = layer{input: takeDense(n.Width, gates), recurrent: take(n.Width, gates)}
	n.deltaHead = takeDense(n.Width, n.OutputDeltaClasses)
	n.sizeHead = takeDense(n.Width, n.SizeClasses)
}

// NewRandom returns a network that is ready to be trained.
func NewRandom(shape Shape, random *rand.Rand) *Network {
	n := New(shape)
	uniform := func(m blas32.General, limit float64) {
		for i := range m.Data {
			m.Data[i] = float32((2*random.Float64() - 1) * limit)
		}
	}
	glorot := func(m blas32.General) { uniform(m, math.Sqrt(6/float64(m.Rows+m.Cols))) }

	uniform(n.deltaEmbedding, 0.5)
	uniform(n.sizeEmbedding, 0.5)
	for _, l := range n.layers {
		glorot(l.input.weight)
		glorot(l.recurrent)
		// Cells start out remembering, so that gradients reach far back.
		forgetBias := gate(l.input.bias, forgetGate)
		for i := range forgetBias {
			forgetBias[i] = 1
		}
	}
	glorot(n.deltaHead.weight)
	glorot(n.sizeHead.weight)
	return n
}

// StartFromFrequencies makes an untrained network predict each class as often
// as it occurs in targets. Left to find such a skewed distribution by itself, it
// saturates its cells to do so, and takes many epochs to recover.
func (n *Network) StartFromFrequencies(targets []Token) {
	deltaCounts, sizeCounts := make([]int, n.OutputDeltaClasses), make([]int, n.SizeClasses)
	for _, target := range targets {
		deltaCounts[target.Delta]++
		sizeCounts[target.Size]++
	}
	setBias := func(bias []float32, counts []int) {
		for class, count := range counts {
			bias[class] = float32(math.Log(float64(count+1) / float64(len(targets)+len(counts))))
		}
	}
	setBias(n.deltaHead.bias, deltaCounts)
	setBias(n.sizeHead.bias, sizeCounts)
}
