package network

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/blas/blas32"
)

// reference is the network as the textbook has it: one sequence, float64, plain
// loops and exact activations. It shares only the weights with the real one.
type reference struct {
	network      *Network
	hidden, cell [layerCount][]float64
}

func newReference(n *Network) *reference {
	r := &reference{network: n}
	for i := range layerCount {
		r.hidden[i], r.cell[i] = make([]float64, n.Width), make([]float64, n.Width)
	}
	return r
}

func (r *reference) clone(n *Network) *reference {
	c := &reference{network: n}
	for i := range layerCount {
		c.hidden[i], c.cell[i] = slices.Clone(r.hidden[i]), slices.Clone(r.cell[i])
	}
	return c
}

func widen(values []float32) []float64 {
	wide := make([]float64, len(values))
	for i, value := range values {
		wide[i] = float64(value)
	}
	return wide
}

func plusProduct(sum, x []float64, m blas32.General) []float64 {
	for i := range m.Rows {
		for j := range m.Cols {
			sum[j] += x[i] * float64(m.Data[i*m.Stride+j])
		}
	}
	return sum
}

// step takes each layer's dropout factors, or nil for none.
func (r *reference) step(token Token, masks [layerCount][]float32) (deltaLogits, sizeLogits []float64) {
	sigmoid := func(x float64) float64 { return 1 / (1 + math.Exp(-x)) }
	n, width := r.network, r.network.Width
	x := append(widen(row(n.deltaEmbedding, int(token.Delta))), widen(row(n.sizeEmbedding, int(token.Size)))...)
	for l, weights := range n.layers {
		sums := plusProduct(plusProduct(widen(weights.input.bias), x, weights.input.weight), r.hidden[l], weights.recurrent)
		x = make([]float64, width)
		for i := range width {
			r.cell[l][i] = sigmoid(sums[width+i])*r.cell[l][i] + sigmoid(sums[i])*math.Tanh(sums[3*width+i])
			r.hidden[l][i] = sigmoid(sums[2*width+i]) * math.Tanh(r.cell[l][i])
			x[i] = r.hidden[l][i]
			if masks[l] != nil {
				x[i] *= float64(masks[l][i])
			}
		}
	}
	return plusProduct(widen(n.deltaHead.bias), x, n.deltaHead.weight), plusProduct(widen(n.sizeHead.bias), x, n.sizeHead.weight)
}

// referenceLoss runs one reference per lane over a window, with the dropout that u drew.
func referenceLoss(lanes []*reference, u *Unrolled, inputs, targets []Token) float64 {
	surprise := func(logits []float64, right uint16) float64 {
		sum := 0.0
		for _, logit := range logits {
			sum += math.Exp(logit)
		}
		return math.Log(sum) - logits[right]
	}
	loss := 0.0
	for i, token := range inputs {
		deltas, sizes := lanes[i%len(lanes)].step(token, [layerCount][]float32{row(u.layers[0].mask, i), row(u.layers[1].mask, i)})
		loss += surprise(deltas, targets[i].Delta) + surprise(sizes, targets[i].Size)
	}
	return loss / float64(len(inputs))
}
