package raid

import (
	"math"
	"sync"

	"ssrd/internal/base/rangelock"
)

// A disk may have to write every byte of a zeroing, which no payload limit bounds.
// Long ones take turns, or they would queue at the disk until it seemed to hang.
const (
	longZeroBytes = 4 << 20
	maxLongZeroes = 4
)

// writeOrder decides when each of the clients' writes, zeroes and trims may start.
type writeOrder struct {
	mu     sync.Mutex
	ranges rangelock.Table
	closed bool
	// Zeroes that wait for a turn hold their range, and those that run need no other.
	runningZeroes int
	waitingZeroes []*operation
}

// acquire reports whether the range is free. If not, its holder is told when it is.
func (o *writeOrder) acquire(l *rangelock.Lock) (granted bool, err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.closed {
		return false, errClosed
	}
	return o.ranges.Acquire(l), nil
}

func (o *writeOrder) release(l *rangelock.Lock) {
	var room [4]rangelock.Holder
	o.mu.Lock()
	granted := o.ranges.Release(l, room[:0])
	o.mu.Unlock()
	for _, holder := range granted {
		holder.Granted()
	}
}

// pause waits for the writes in flight, and holds up later ones until resume is called.
func (o *writeOrder) pause() (resume func()) { return o.hold(0, math.MaxInt64) }

// hold is pause for one range.
func (o *writeOrder) hold(offset, end int64) (resume func()) {
	granted := make(rangelock.Signal)
	l := &rangelock.Lock{Start: offset, End: end, Holder: granted}
	o.mu.Lock()
	now := o.ranges.Acquire(l)
	o.mu.Unlock()
	if !now {
		<-granted
	}
	return func() { o.release(l) }
}

// close refuses further writes, and waits for those in flight.
func (o *writeOrder) close() {
	o.mu.Lock()
	o.closed = true
	o.mu.Unlock()
	o.pause()()
}

// takeZeroTurn reports false if op must wait until passZeroTurn returns it.
func (o *writeOrder) takeZeroTurn(op *operation) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.runningZeroes == maxLongZeroes {
		o.waitingZeroes = append(o.waitingZeroes, op)
		return false
	}
	o.runningZeroes++
	return true
}

func (o *writeOrder) passZeroTurn() (next *operation) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.waitingZeroes) == 0 {
		o.runningZeroes--
		return nil
	}
	next, o.waitingZeroes = o.waitingZeroes[0], o.waitingZeroes[1:]
	return next
}
