// Package network is the neural network of the LSTM predictor. It knows class
// numbers only, and nothing of addresses.
//
//	delta class ── embedding ─┐                   ┌─ softmax ── delta class
//	                          ├── LSTM ── LSTM ───┤
//	size class ─── embedding ─┘                   └─ softmax ── size class
//
// A Network is just weights. An Unrolled runs it over a window of many
// sequences and finds the gradient, Adam applies that, and a Stepper runs it one
// token at a time for serving. The arithmetic is gonum's, in float32, except that
// a Stepper has one AVX kernel, which gives the same bits as gonum.
//
// A Stepper precomputes tables from the weights, so it must be made again after
// they change. Nothing here is safe for concurrent use, except that any number
// of Steppers may share a Network.
package network
