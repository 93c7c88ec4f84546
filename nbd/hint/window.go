package hint

import "time"

const (
	initialWindowBytes = 32 << 20
	initialStepBytes   = 16 << 20
	minWindowBytes     = 1 << 20

	// settledStreak quick reads in a row show that the server's sweep is over.
	settledStreak = 64
	// A read is slow if it takes missMargin, and its transfer at nanosecondsPerByte,
	// beyond twice the quickest one.
	missMargin         = time.Millisecond
	nanosecondsPerByte = 2
)

// window sizes the windows of hints, by additive increase and multiplicative
// decrease. It does no I/O and has no clock.
//
// Slow reads are normal at the start of a window, when they overtake the sweep.
// Only too many of them, or more than a few once it is over, mean that the
// server has dropped or evicted what was hinted.
type window struct {
	sizeBytes, stepBytes, maxBytes int64
	quickest                       time.Duration

	reads         int // in the current window
	streak        int
	missesAllowed int
}

func newWindow(maxBytes int64) window {
	return window{sizeBytes: min(initialWindowBytes, maxBytes), stepBytes: initialStepBytes, maxBytes: maxBytes}
}

func (w *window) open(reads int) {
	w.reads, w.streak, w.missesAllowed = reads, 0, 128+reads/16
}

// observe takes the time of a hinted read, and reports whether the window is lost.
func (w *window) observe(latency time.Duration, lengthBytes int) (lost bool) {
	if w.quickest == 0 || latency < w.quickest {
		w.quickest = max(latency, 1)
	}
	if latency > 2*w.quickest+missMargin+time.Duration(lengthBytes)*nanosecondsPerByte {
		w.streak = 0
		w.missesAllowed--
		return w.missesAllowed < 0
	}
	if w.streak++; w.streak == settledStreak {
		w.missesAllowed = min(w.missesAllowed, 32+w.reads/128)
	}
	return false
}

func (w *window) grow() { w.sizeBytes = min(w.sizeBytes+w.stepBytes, w.maxBytes) }

// shrink scales the step too, or one step could overshoot a small cache again.
func (w *window) shrink() {
	w.sizeBytes = min(max(w.sizeBytes/2, minWindowBytes), w.maxBytes)
	w.stepBytes = min(w.sizeBytes/8, initialStepBytes)
}
