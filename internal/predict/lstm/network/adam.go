package network

import "math"

const (
	meanDecay   = 0.9
	squareDecay = 0.999
	epsilon     = 1e-8
	// Longer gradients are scaled down to this: a recurrent network's can explode.
	maxGradientNorm = 5
)

// Adam is the optimiser of Kingma and Ba, with gradient clipping.
type Adam struct {
	learningRate float64
	steps        int
	// Moving averages for each weight. In float32 those of a rare class's
	// embedding would soon decay into denormal numbers.
	mean, square []float64
}

// NewAdam returns an optimiser for so many weights.
func NewAdam(weightCount int, learningRate float64) *Adam {
	return &Adam{learningRate: learningRate, mean: make([]float64, weightCount), square: make([]float64, weightCount)}
}

// Step moves weights against gradient.
func (a *Adam) Step(weights, gradient []float32) {
	squaredNorm := 0.0
	for _, g := range gradient {
		squaredNorm += float64(g) * float64(g)
	}
	clip := min(1, maxGradientNorm/math.Sqrt(squaredNorm))

	a.steps++
	meanScale := 1 / (1 - math.Pow(meanDecay, float64(a.steps)))
	squareScale := 1 / (1 - math.Pow(squareDecay, float64(a.steps)))
	for i := range weights {
		g := float64(gradient[i]) * clip
		a.mean[i] = meanDecay*a.mean[i] + (1-meanDecay)*g
		a.square[i] = squareDecay*a.square[i] + (1-squareDecay)*g*g
		weights[i] -= float32(a.learningRate * a.mean[i] * meanScale / (math.Sqrt(a.square[i]*squareScale) + epsilon))
	}
}
