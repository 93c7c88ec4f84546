package network

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func testNetwork(t *testing.T, seed uint64) (*Network, *rand.Rand) {
	t.Logf("seed %d", seed)
	random := rand.New(rand.NewPCG(seed, 0))
	n := New(Shape{Width: 5, InputDeltaClasses: 6, OutputDeltaClasses: 7, SizeClasses: 3})
	for i := range n.Weights {
		n.Weights[i] = 1.6*random.Float32() - 0.8
	}
	return n, random
}

func randomTokens(random *rand.Rand, count, deltaClasses, sizeClasses int) []Token {
	tokens := make([]Token, count)
	for i := range tokens {
		tokens[i] = Token{Delta: uint16(random.IntN(deltaClasses)), Size: uint16(random.IntN(sizeClasses))}
	}
	return tokens
}

// The gradient check. It compares every weight's derivative with a central
// difference of the reference's loss, over windows that inherit state, differ in
// length and have dropout.
func TestGradientMatchesFiniteDifferences(t *testing.T) {
	const laneCount = 3
	n, random := testNetwork(t, 1)
	u, gradient := NewUnrolled(n, laneCount, 6), New(n.Shape)
	lanes := []*reference{newReference(n), newReference(n), newReference(n)}
	for _, steps := range []int{6, 4, 5} {
		inputs := randomTokens(random, steps*laneCount, n.InputDeltaClasses, n.SizeClasses)
		targets := randomTokens(random, steps*laneCount, n.OutputDeltaClasses, n.SizeClasses)
		loss := u.Forward(inputs, targets, Dropout{Rate: 0.2, Random: random})
		u.Backward(gradient)

		lossWith := func(index int, weight float32) float64 {
			moved := New(n.Shape)
			copy(moved.Weights, n.Weights)
			moved.Weights[index] = weight
			return referenceLoss([]*reference{lanes[0].clone(moved), lanes[1].clone(moved), lanes[2].clone(moved)}, u, inputs, targets)
		}
		worst := 0.0
		for i, weight := range n.Weights {
			above, below := weight+1e-4, weight-1e-4
			want := (lossWith(i, above) - lossWith(i, below)) / float64(above-below)
			miss := math.Abs(float64(gradient.Weights[i]) - want)
			if !(miss <= 1e-7+1e-4*math.Abs(want)) {
				t.Fatalf("window of %d steps, weight %d: derivative %g, want %g", steps, i, gradient.Weights[i], want)
			}
			worst = max(worst, miss)
		}
		t.Logf("%d weights, worst difference %.1e", len(n.Weights), worst)
		if want := referenceLoss(lanes, u, inputs, targets); !(math.Abs(loss-want) <= 1e-5) {
			t.Fatalf("window of %d steps: loss %g, want %g", steps, loss, want)
		}
	}
}

func TestResetForgetsState(t *testing.T) {
	n, random := testNetwork(t, 2)
	u := NewUnrolled(n, 2, 3)
	tokens := randomTokens(random, 6, n.InputDeltaClasses, n.SizeClasses)
	first := u.Forward(tokens, tokens, Dropout{})
	if carried := u.Forward(tokens, tokens, Dropout{}); carried == first {
		t.Error("the second window did not depend on the first")
	}
	u.Reset()
	if again := u.Forward(tokens, tokens, Dropout{}); again != first {
		t.Errorf("loss after Reset is %g, want %g", again, first)
	}
}

func TestStepperMatchesReference(t *testing.T) {
	for _, candidates := range [][]uint16{{0, 1, 2, 3, 4, 5, 6}, {1, 4, 6}} {
		n, random := testNetwork(t, 3)
		// Let the inputs outweigh the biases, or one class would always win.
		for i := range n.Weights {
			n.Weights[i] *= 2
		}
		for _, bias := range [][]float32{n.layers[0].input.bias, n.layers[1].input.bias, n.deltaHead.bias, n.sizeHead.bias} {
			for i := range bias {
				bias[i] /= 16
			}
		}
		s, r := NewStepper(n, candidates), newReference(n)
		winners := make(map[uint16]bool)
		for i, token := range randomTokens(random, 300, n.InputDeltaClasses, n.SizeClasses) {
			s.Step(token)
			deltas, sizes := r.step(token, [layerCount][]float32{})
			for j, want := range r.hidden[1] {
				if got := float64(s.hidden[1][j]); !(math.Abs(got-want) <= 1e-3) {
					t.Fatalf("token %d: output %d is %g, want %g", i, j, got, want)
				}
			}
			for _, class := range candidates {
				if !slices.Contains(candidates, s.Delta()) || deltas[class] > deltas[s.Delta()]+1e-3 {
					t.Fatalf("token %d: chose delta %d of %v, whose logits are %v", i, s.Delta(), candidates, deltas)
				}
			}
			if slices.Max(sizes) > sizes[s.Size()]+1e-3 {
				t.Fatalf("token %d: chose size %d of %v", i, s.Size(), sizes)
			}
			winners[s.Delta()] = true
		}
		if len(winners) < 2 {
			t.Errorf("only %v ever won, so the choice was not tested", winners)
		}
	}
}

func TestTanhIsCloseAndBounded(t *testing.T) {
	for x := -30.0; x <= 30; x += 1.0 / 256 {
		got := float64(tanh(float32(x)))
		if math.Abs(got-math.Tanh(x)) > 1e-4 || math.Abs(got) > 1 {
			t.Fatalf("tanh(%g) = %g, want %g", x, got, math.Tanh(x))
		}
	}
}

func TestDropoutKeepsTheMean(t *testing.T) {
	const draws = 20000
	dropout := Dropout{Rate: 0.2, Random: rand.New(rand.NewPCG(4, 0))}
	var silenced, sum float64
	for range draws {
		factor := dropout.draw()
		sum += float64(factor)
		if factor == 0 {
			silenced++
		}
	}
	if math.Abs(silenced/draws-0.2) > 0.01 || math.Abs(sum/draws-1) > 0.02 {
		t.Errorf("silenced %.3f with mean %.3f, want 0.2 and 1", silenced/draws, sum/draws)
	}
}

func TestAdamSteps(t *testing.T) {
	adam, weights := NewAdam(3, 0.1), []float32{1, 1, 1}
	for _, step := range []struct{ gradient, want []float32 }{
		// The first step is the learning rate, whatever the gradient's size.
		{[]float32{2, -0.001, 0}, []float32{0.9, 1.1, 1}},
		// Clipped to 5: mean 0.68/0.19 over the root of 0.028996/0.001999.
		{[]float32{500, 0, 0}, []float32{0.80603, 1.16700, 1}},
	} {
		adam.Step(weights, step.gradient)
		for i, want := range step.want {
			if !(math.Abs(float64(weights[i]-want)) <= 1e-4) {
				t.Fatalf("weights are %v, want %v", weights, step.want)
			}
		}
	}
}
