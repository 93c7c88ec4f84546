package ioqueue

import "time"

// maxDoubt bounds how many withdrawals or demand requests are remembered.
const maxDoubt = 8

// doubt tells whether the prefetch in a queue is likely to be withdrawn, as it is while
// clients read whole files. Then the queue does two things to keep the waste small:
//
//   - It gives the device only enough to keep it streaming, since what the device has
//     cannot be withdrawn.
//   - It keeps to the order of arrival, which all columns share. A column that runs ahead
//     of the others reads far past the end of a run before that end is seen.
//
// Where demand is the more frequent, the full window is worth more: it is all that prefetch
// gets done between two demand reads.
type doubt struct {
	balance int // withdrawals, less demand requests
	until   time.Duration
	// counted makes the pieces that are withdrawn together count once.
	counted bool
}

func (d *doubt) withdrawn(until time.Duration) {
	if !d.counted {
		d.balance = min(d.balance+1, maxDoubt)
	}
	d.until, d.counted = until, true
}

func (d *doubt) started(isDemand bool) {
	if d.counted = false; isDemand {
		d.balance = max(d.balance-1, -maxDoubt)
	}
}

func (d *doubt) keepsOrder(now time.Duration) bool { return now < d.until }

func (d *doubt) narrowsWindow(now time.Duration) bool { return now < d.until && d.balance > 0 }
