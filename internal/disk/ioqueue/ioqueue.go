// Package ioqueue is the queue in front of one member. Demand requests go straight
// to the device. Background work waits here and is fed to it a little at a time,
// because what a disk has been given can no longer be passed. Background work is
// prefetch and, on a disk that seeks, deep queues of writes beside readers.
//
// The queue also takes the one measurement of its disk's speed: see Pace and Cost.
package ioqueue

import (
	"sync"
	"sync/atomic"
	"time"

	"ssrd/internal/base/clock"
	"ssrd/internal/base/list"
	"ssrd/internal/disk/blockdev"
)

// Starter is a Completion that wants to know when its request reaches the device.
// Started is called under the queue's lock.
type Starter interface{ Started() }

// Queue is safe for concurrent use. Its callers bound how much they put in.
type Queue struct {
	device     blockdev.Submitter
	clock      clock.Clock
	unfinished atomic.Int64
	seekBytes  atomic.Int64 // follows the meter

	mu      sync.Mutex
	waiting waitList // prefetch
	held    waitList // writes
	spare   list.List[entry]
	meter   meter
	doubt   doubt
	opening opening
	passes  int // calls of Cost since the last read
	// wantedSamples is what Remeasure waits for.
	wantedSamples uint64

	// What the device holds.
	atDevice           list.List[entry] // reads and writes, oldest first
	demand, background load
	flushes            int // they hold nothing back
	writes             int
	headOffset         int64 // where the last request given to the device ends
	headIsDemand       bool

	// turnNanos of background work may start even though there is demand.
	turnNanos        float64
	demandsSinceTurn int
	// Writes, or else prefetch, go on for sliceNanos more while both wait.
	writing    bool
	sliceNanos float64
	// The last prefetch given to the device ends an extent of extentBytes at extentEnd.
	extentEnd, extentBytes int64
	lastRead, deepUntil    time.Duration
}

// New returns the queue for a device. A device that lives in virtual time says so with
// a method Clock() clock.Clock.
func New(device blockdev.Submitter) *Queue {
	q := &Queue{device: device, clock: clock.Real(), waiting: waitList{byOffset: map[int64]*entry{}}}
	if timed, ok := device.(interface{ Clock() clock.Clock }); ok {
		q.clock = timed.Clock()
	}
	return q
}

// Submit sends demand work to the device.
func (q *Queue) Submit(r *blockdev.Request) {
	q.mu.Lock()
	if q.holdsBack(r) {
		q.held.push(q.newEntry(r), q.meter.timing())
		q.feed()
	} else {
		q.start(q.newEntry(r), false)
	}
	q.mu.Unlock()
}

// Prefetch queues work that demand may pass. It is started in order, except that
// what continues the extent being read goes first.
func (q *Queue) Prefetch(r *blockdev.Request) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if r.Length <= rideBytes && q.continuesDemand(r.Offset) {
		q.start(q.newEntry(r), true)
		return
	}
	e := q.newEntry(r)
	e.queuedAt = q.clock.Now()
	q.waiting.push(e, q.meter.timing())
	q.feed()
}

func (q *Queue) continuesDemand(memberOffset int64) bool {
	return q.headIsDemand && q.demand.requests > 0 && memberOffset == q.headOffset
}

// Expedite turns the waiting prefetch that starts at memberOffset into demand.
func (q *Queue) Expedite(memberOffset int64) {
	q.mu.Lock()
	if e := q.waiting.byOffset[memberOffset]; e != nil {
		q.waiting.remove(e)
		q.start(e, false)
	}
	q.mu.Unlock()
}

// Withdraw completes, with err, the prefetch that starts at memberOffset, if it still waits.
// isCallers tells it by its Completion from others' work at that offset, under the queue's lock.
func (q *Queue) Withdraw(memberOffset int64, isCallers func(blockdev.Completion) bool, err error) {
	q.mu.Lock()
	e := q.waiting.byOffset[memberOffset]
	if e == nil || !isCallers(e.completion) {
		q.mu.Unlock()
		return
	}
	q.waiting.remove(e)
	q.doubt.withdrawn(q.clock.Now() + time.Duration(doubtSeeks*q.meter.seekNanos()))
	completion := q.recycle(e)
	q.mu.Unlock()
	completion.Done(err)
}

// Kick starts what was submitted.
func (q *Queue) Kick() { q.device.Kick() }

// Busy reports whether any request is waiting or in flight.
func (q *Queue) Busy() bool { return q.unfinished.Load() > 0 }

func (q *Queue) inFlight() int { return q.demand.requests + q.background.requests + q.flushes }

// FailWaiting completes, with err, every prefetch that has not reached the device.
// Writes that were held back go to the device, as if they had never been.
func (q *Queue) FailWaiting(err error) {
	var failed []blockdev.Completion
	q.mu.Lock()
	for e := q.waiting.entries.First(); e != nil; e = q.waiting.entries.First() {
		q.waiting.remove(e)
		failed = append(failed, q.recycle(e))
	}
	released := q.releaseWrites()
	q.mu.Unlock()
	if released {
		q.device.Kick()
	}
	for _, completion := range failed {
		completion.Done(err)
	}
}

// start submits under the lock, which keeps an extent's pieces in order. Submit
// neither blocks nor completes anything.
func (q *Queue) start(e *entry, background bool) {
	t := q.meter.timing()
	e.background, e.seeks = background, q.needsSeek(e, t)
	if e.startedAt = q.clock.Now(); q.inFlight() == 0 {
		q.meter.becameBusy(e.startedAt)
	}
	q.account(e, 1)
	q.doubt.started(!background)
	if e.transfers() {
		e.overdueAt = e.startedAt + overdueFactor*time.Duration(q.deviceWait(t))
		q.atDevice.Push(&e.node, e)
	}
	if e.request.Op == blockdev.OpRead {
		if q.passes = 0; !e.request.Metadata {
			q.lastRead = e.startedAt
		}
	}
	if e.request.Op != blockdev.OpFlush {
		q.headOffset, q.headIsDemand = e.request.Offset+e.request.Length, !background
	}
	if starter, ok := e.completion.(Starter); ok {
		starter.Started()
	}
	q.device.Submit(&e.request)
}

func (q *Queue) account(e *entry, sign int) {
	switch {
	case e.background:
		q.background.add(e, sign)
	case e.request.Op == blockdev.OpFlush:
		q.flushes += sign
	default:
		q.demand.add(e, sign)
	}
	if e.request.Op == blockdev.OpWrite {
		q.writes += sign
	}
}

func (q *Queue) finish(e *entry, err error) {
	q.mu.Lock()
	q.account(e, -1)
	now := q.clock.Now()
	// A flush may hold up the reads beside it, and waking holds up all.
	if e.request.Op == blockdev.OpRead && err == nil && q.flushes == 0 && !q.meter.woke(now) {
		q.meter.learn(e, now)
		q.seekBytes.Store(q.meter.seekBytes())
	}
	q.meter.completed(e, now)
	if e.transfers() {
		q.atDevice.Remove(&e.node)
	}
	q.opening.finished(e, q.atDevice.First())
	q.countDemand(e)
	completion := q.recycle(e)
	started := q.feed()
	q.mu.Unlock()
	if started {
		q.device.Kick()
	}
	completion.Done(err)
}
