package network

import (
	"math"

	"gonum.org/v1/gonum/blas/blas32"
)

// Unrolled runs a network over several sequences side by side, its lanes, a
// window of steps at a time. State carries over from window to window, as it
// does from read to read in a Stepper.
type Unrolled struct {
	network *Network
	lanes   int
	inputs  []Token // of the latest window

	embedded, embeddedErrors blas32.General
	layers                   [layerCount]unrolledLayer
	// These hold each head's logits, and then the logits' errors.
	deltaScores, sizeScores blas32.General
}

// NewUnrolled makes room for windows of up to maxSteps steps.
func NewUnrolled(n *Network, lanes, maxSteps int) *Unrolled {
	tokens := lanes * maxSteps
	u := &Unrolled{
		network:        n,
		lanes:          lanes,
		embedded:       newMatrix(tokens, 2*n.Width),
		embeddedErrors: newMatrix(tokens, 2*n.Width),
		deltaScores:    newMatrix(tokens, n.OutputDeltaClasses),
		sizeScores:     newMatrix(tokens, n.SizeClasses),
	}
	for i := range u.layers {
		u.layers[i] = newUnrolledLayer(n.Width, lanes, maxSteps)
	}
	return u
}

// Reset makes the next window start new sequences.
func (u *Unrolled) Reset() {
	u.inputs = nil
	for _, l := range u.layers {
		clear(l.block(l.hidden, 0).Data)
		clear(l.block(l.cell, 0).Data)
	}
}

// Forward runs the next window, whose tokens are at step*lanes + lane, and
// returns the loss: the mean over tokens of both heads' cross-entropy, in nats.
func (u *Unrolled) Forward(inputs, targets []Token, dropout Dropout) float64 {
	n, count := u.network, len(inputs)
	for i, token := range inputs {
		copy(row(u.embedded, i), row(n.deltaEmbedding, int(token.Delta)))
		copy(row(u.embedded, i)[n.Width:], row(n.sizeEmbedding, int(token.Size)))
	}
	values := rows(u.embedded, 0, count)
	for i := range u.layers {
		u.layers[i].carryState(len(u.inputs) / u.lanes)
		values = u.layers[i].forward(n.layers[i], values, dropout)
	}
	u.inputs = inputs

	n.deltaHead.forward(rows(u.deltaScores, 0, count), values)
	n.sizeHead.forward(rows(u.sizeScores, 0, count), values)
	loss, share := 0.0, 1/float32(count)
	for i, target := range targets {
		loss += crossEntropy(row(u.deltaScores, i), int(target.Delta), share)
		loss += crossEntropy(row(u.sizeScores, i), int(target.Size), share)
	}
	return loss / float64(count)
}

// Backward overwrites gradient with that of the loss which Forward just
// returned. It uses up Forward's results, so it can be called once only.
func (u *Unrolled) Backward(gradient *Network) {
	n, count := u.network, len(u.inputs)
	window := func(m blas32.General) blas32.General { return rows(m, 0, count) }
	lower, upper := &u.layers[0], &u.layers[1]
	clear(gradient.Weights)
	clear(upper.outputErrors.Data)
	clear(lower.outputErrors.Data)
	clear(u.embeddedErrors.Data)

	n.deltaHead.backward(gradient.deltaHead, window(upper.outputErrors), window(upper.outputs), window(u.deltaScores))
	n.sizeHead.backward(gradient.sizeHead, window(upper.outputErrors), window(upper.outputs), window(u.sizeScores))
	upper.backward(n.layers[1], gradient.layers[1], window(lower.outputErrors), window(lower.outputs))
	lower.backward(n.layers[0], gradient.layers[0], window(u.embeddedErrors), window(u.embedded))
	for i, token := range u.inputs {
		both := row(u.embeddedErrors, i)
		addTo(row(gradient.deltaEmbedding, int(token.Delta)), both[:n.Width])
		addTo(row(gradient.sizeEmbedding, int(token.Size)), both[n.Width:])
	}
}

// crossEntropy returns the loss of softmax(logits) given the right class, and
// replaces the logits with their errors times share.
func crossEntropy(logits []float32, right int, share float32) float64 {
	// Smaller probabilities change nothing, and would turn into denormal
	// numbers, which some processors multiply a hundred times more slowly.
	const negligibleLogit = -25
	peak := logits[argmax(logits)]
	rightLogit := float64(logits[right] - peak)
	sum := 0.0
	for i, logit := range logits {
		odds := 0.0
		if logit-peak > negligibleLogit {
			odds = math.Exp(float64(logit - peak))
		}
		logits[i] = float32(odds)
		sum += odds
	}
	scale := share / float32(sum)
	for i := range logits {
		logits[i] *= scale
	}
	logits[right] -= share
	return math.Log(sum) - rightLogit
}
