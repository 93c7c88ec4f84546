package ioqueue

import (
	"time"

	"ssrd/internal/disk/blockdev"
)

// Times that end in Seeks are multiples of the member's measured seek.
const (
	// windowBytes of background work keep a disk streaming, and are about 13 ms of a hard
	// disk's time: the most that a demand read waits.
	windowBytes = 2560 << 10
	// Writes occupy both mirrors, so beside them a demand read interrupts more work.
	windowBesideWritesBytes = 4 << 20
	// For doubtSeeks after a withdrawal, the window may be just two pieces, and those that the latency hides.
	narrowWindowPieces = 2
	pieceBytes         = 512 << 10
	doubtSeeks         = 128
	// These bound the wait when prefetches or writes are small and scattered.
	windowRequests  = 8
	windowScattered = 2
	// demandsPerTurn is how many demand requests complete before background work gets one
	// window regardless, so that constant demand cannot starve it.
	demandsPerTurn = 4
	// A prefetch up to rideBytes that continues a demand read goes with it. Later it
	// would cost a seek of its own.
	rideBytes = 256 << 10
	// An extent may be continued out of turn until it has lasted for extentSeeks, or
	// another has waited for patienceSeeks.
	extentSeeks   = 32
	patienceSeeks = 128
	// Prefetch and writes alternate in slices. That of writes is the longer because it
	// often ends early, when the writer waits for another member.
	prefetchSliceSeeks = 8
	writeSliceSeeks    = 10
	// The next write is chosen among this many of the oldest.
	sortedWrites = 64
	// Readers and deep writers count as present for this long after their last request.
	presenceSeeks = 64
)

// holdsBack reports whether a write should wait here. A disk that is given a deep queue of
// writes keeps to them, and its readers starve. A lone write is not held, since it is in
// nobody's way for long, and nor is a short one that must be durable at once.
func (q *Queue) holdsBack(r *blockdev.Request) bool {
	if r.Op != blockdev.OpWrite || r.Metadata || r.FUA && r.Length <= rideBytes || !q.meter.seeks() {
		return false
	}
	now := q.clock.Now()
	if q.writes >= 2 {
		q.deepUntil = now + q.presence()
	}
	return q.held.requests > 0 || now < q.deepUntil && q.hasReaders()
}

func (q *Queue) presence() time.Duration { return time.Duration(presenceSeeks * q.meter.seekNanos()) }

func (q *Queue) hasReaders() bool {
	return q.waiting.requests > 0 || q.clock.Now() < q.lastRead+q.presence()
}

// releaseWrites gives the device those that were held back, as if they had never been.
func (q *Queue) releaseWrites() (started bool) {
	started = q.held.requests > 0
	for e := range q.held.entries.All() {
		q.held.remove(e)
		q.start(e, false)
	}
	return started
}

// feed starts as much background work as is allowed now.
func (q *Queue) feed() (started bool) {
	// A deep writer never lets the list run empty by itself.
	if q.held.requests > 0 && !q.hasReaders() {
		started = q.releaseWrites()
	}
	for q.waiting.requests+q.held.requests > 0 {
		t := q.meter.timing()
		from, e := q.next(t)
		writing := from == &q.held
		if q.windowFull(t, writing && q.needsSeek(e, t)) || q.demand.requests > 0 && q.turnNanos <= 0 || !writing && q.awaitsOpening(e, t) {
			return started
		}
		q.charge(e, writing, t)
		from.remove(e)
		q.start(e, true)
		started = true
	}
	q.turnNanos = 0
	return started
}

// next returns the background request whose turn it is, and its list. There must be one.
func (q *Queue) next(t timing) (*waitList, *entry) {
	if q.waiting.requests == 0 || q.held.requests > 0 && q.writing == (q.sliceNanos > 0) {
		return &q.held, q.nextWrite(t)
	}
	// Breaking off inside a batch would cost a seek, so that is put off for longer.
	if e := q.waiting.byOffset[q.extentEnd]; e != nil && (q.mayExtend(t, extentSeeks) || !e.seeks && q.mayExtend(t, 2*extentSeeks)) {
		return &q.waiting, e
	}
	return &q.waiting, q.waiting.entries.First()
}

func (q *Queue) needsSeek(e *entry, t timing) bool {
	return t.move(e.request.Offset-q.headOffset) >= t.seek
}

// nextWrite sorts held writes, as the disk would have if it had been given them all. A
// slice begins near the oldest, so none is passed for ever.
func (q *Queue) nextWrite(t timing) *entry {
	if q.writing && q.sliceNanos > 0 {
		if e := q.nearestWrite(q.headOffset, t); e != nil {
			return e
		}
	}
	oldest := q.held.entries.First()
	if e := q.nearestWrite(oldest.request.Offset-int64(t.seek/t.perByte)/2, t); e != nil {
		return e
	}
	return oldest
}

// nearestWrite is the held write that is reached soonest from an offset without a seek, or nil.
func (q *Queue) nearestWrite(fromOffset int64, t timing) (nearest *entry) {
	soonest := t.seek
	for e, seen := q.held.entries.First(), 0; e != nil && seen < sortedWrites; e, seen = e.node.Next(), seen+1 {
		if nanos := t.move(e.request.Offset - fromOffset); nanos < soonest {
			nearest, soonest = e, nanos
		}
	}
	return nearest
}

func (q *Queue) mayExtend(t timing, limitSeeks float64) bool {
	oldest := q.waiting.entries.First()
	return q.meter.seeks() && !q.doubt.keepsOrder(q.meter.lastCompletion) && float64(q.extentBytes)*t.perByte < limitSeeks*t.seek &&
		(oldest == nil || float64(q.meter.lastCompletion-oldest.queuedAt) < patienceSeeks*t.seek)
}

func (q *Queue) windowFull(t timing, forScatteredWrite bool) bool {
	limit := int64(windowBytes)
	if q.meter.lastCompletion < q.deepUntil {
		limit = windowBesideWritesBytes
	} else if q.doubt.narrowsWindow(q.meter.lastCompletion) {
		limit = min(limit, (narrowWindowPieces+int64(t.latency/t.perByte/pieceBytes))*pieceBytes)
	}
	return q.background.bytes >= limit || q.background.requests >= windowRequests ||
		forScatteredWrite && q.background.seeks >= windowScattered
}

// charge takes a request that is about to start from the turn, the slice and the extent.
func (q *Queue) charge(e *entry, writing bool, t timing) {
	if writing != q.writing || q.sliceNanos <= 0 {
		q.writing, q.sliceNanos = writing, prefetchSliceSeeks*t.seek
		if writing {
			q.sliceNanos = writeSliceSeeks * t.seek
		}
	}
	nanos := t.move(e.request.Offset-q.headOffset) + float64(e.request.Length)*t.perByte
	q.turnNanos -= nanos
	q.sliceNanos -= nanos
	if !writing {
		q.open(e, t)
		if e.request.Offset != q.extentEnd {
			q.extentBytes = 0
		}
		q.extentEnd, q.extentBytes = e.end(), q.extentBytes+e.request.Length
	}
}

// countDemand gives background work a turn when enough demand has completed.
func (q *Queue) countDemand(finished *entry) {
	switch {
	case q.demand.requests == 0:
		q.demandsSinceTurn = 0
	case !finished.background:
		if q.demandsSinceTurn++; q.demandsSinceTurn >= demandsPerTurn {
			t := q.meter.timing()
			q.demandsSinceTurn, q.turnNanos = 0, t.seek+(windowBytes-1)*t.perByte
		}
	}
}
