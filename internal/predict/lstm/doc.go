// Package lstm predicts reads with a recurrent neural network trained on a
// trace, after Chakraborttii and Litz, "Learning I/O Access Patterns to Improve
// Prefetching in SSDs".
//
// Each read becomes two classes: the rank of its delta (its distance from the
// read before) among the commonest deltas, and its size as a power of two. From
// those the network predicts the same two for the read PredictAhead later.
//
// The trap is what that later delta is measured from. A delta from the read just
// before it is easy to predict and of no use, as that read is still to come. Here
// it is measured from the current read, so inputs and targets each have their own
// Vocabulary.
//
// This package holds the Model, its file and the Predictor that serves it.
// Package network is the arithmetic, train makes models, and score compares one
// with the paper's baselines.
package lstm
