// Package train makes an LSTM model from a sequence of reads.
//
// The last tenth of the reads is kept for validation. The rest is cut into as
// many stretches as a batch has lanes, which are trained on side by side, a
// window of LookBack reads at a time. The cells' state carries over from window
// to window, as it will when serving, but gradients stop at a window's start.
//
// The same reads, options and seed give the same model on one kind of processor,
// however many cores it has, unless the time limit ends the training.
package train
