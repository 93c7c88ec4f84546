package ioqueue

import "time"

// openingSeeks is how long past its due time an opening may hold up the queue.
const openingSeeks = 16

// Given several pieces of an extent that needs a seek, most disks begin with whichever comes under
// the head first. They then keep to the pieces that follow, and leave the first for last, although
// the reader needs that one before any other. So once a disk has been seen to do that, an extent
// opens with one piece, and the rest wait until it is done. The disk's read-ahead bridges the pause.
type opening struct {
	needed bool
	piece  *entry // nil unless it is at the device
	// serial tells the openings apart, since entries are reused.
	serial uint64
	timed  bool
}

// open takes a prefetch that is about to start.
func (q *Queue) open(e *entry, t timing) {
	if q.opening.needed && q.meter.seeks() && q.needsSeek(e, t) {
		q.opening = opening{needed: true, piece: e, serial: q.opening.serial + 1}
	}
}

// finished takes a request that the device has answered, and the oldest that it still holds.
func (o *opening) finished(e, oldest *entry) {
	if o.piece == e {
		o.piece = nil
	}
	if oldest != nil && e.isPrefetch() && oldest.isPrefetch() && oldest.seeks {
		passedBytes := e.request.Offset - oldest.request.Offset
		o.needed = o.needed || 0 < passedBytes && passedBytes <= windowBytes
	}
}

// awaitsOpening reports whether a prefetch must wait. An opening that hangs is not waited for.
func (q *Queue) awaitsOpening(e *entry, t timing) bool {
	o := &q.opening
	if o.piece == nil || e.request.Offset != o.piece.end() {
		return false
	}
	if serial := o.serial; !o.timed {
		o.timed = true
		q.clock.AfterFunc(max(o.piece.overdueAt-q.clock.Now(), 0)+time.Duration(openingSeeks*t.seek), func() { q.giveUpOpening(serial) })
	}
	return true
}

func (q *Queue) giveUpOpening(serial uint64) {
	q.mu.Lock()
	if q.opening.serial == serial {
		q.opening.piece = nil
	}
	started := q.feed()
	q.mu.Unlock()
	if started {
		q.device.Kick()
	}
}
