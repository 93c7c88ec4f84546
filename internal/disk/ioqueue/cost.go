package ioqueue

import "time"

const (
	// A request is overdue once it has taken this many times what was expected.
	overdueFactor = 2
	// An idle member is tried again when it has been passed over retryPasses times, and for
	// retryFactor times what the try may cost, or for maxRetryWait.
	retryPasses  = 256
	retryFactor  = 64
	maxRetryWait = 2 * time.Minute
)

// Expected is the time until a read or a batch of prefetch would be done. It grows while a
// request at the device is overdue.
func (q *Queue) Expected(memberOffset, lengthBytes int64, prefetch bool) time.Duration {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.expected(memberOffset, lengthBytes, prefetch)
}

// Cost is Expected, in nanoseconds, for one who chooses between mirrors. Now and then it is zero
// for a member that keeps being passed over, so that one that has recovered is noticed.
func (q *Queue) Cost(memberOffset, lengthBytes int64, prefetch bool) int64 {
	q.mu.Lock()
	defer q.mu.Unlock()
	cost := q.expected(memberOffset, lengthBytes, prefetch)
	if q.atDevice.Len() > 0 {
		return int64(cost)
	}
	if q.passes++; q.passes > retryPasses && q.unfinished.Load() == 0 &&
		(q.meter.samples < q.wantedSamples || q.clock.Now()-q.meter.lastCompletion > min(retryFactor*cost, maxRetryWait)) {
		q.meter.retrying = true
		return 0
	}
	return int64(cost)
}

// Remeasure has a member that is passed over tried again sooner, until Pace has another sample.
func (q *Queue) Remeasure() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.wantedSamples = q.meter.samples + 1
}

func (q *Queue) expected(memberOffset, lengthBytes int64, prefetch bool) time.Duration {
	t := q.meter.timing()
	nanos := float64(lengthBytes) * t.perByte
	if prefetch {
		nanos += q.prefetchWait(t, memberOffset)
	} else {
		nanos += q.deviceWait(t) + t.move(memberOffset-q.headOffset)
	}
	if oldest := q.atDevice.First(); oldest != nil {
		return time.Duration(nanos) + overdueFactor*max(q.clock.Now()-oldest.overdueAt, 0)
	}
	return time.Duration(nanos)
}

// deviceWait is the time that the device needs for what it holds.
func (q *Queue) deviceWait(t timing) float64 { return t.latency + t.of(q.demand) + t.of(q.background) }

// prefetchWait counts a seek twice, since it also delays whatever comes later. That keeps
// a stream on its mirror until the other is well ahead.
func (q *Queue) prefetchWait(t timing, memberOffset int64) float64 {
	switch beforeBytes := memberOffset - q.extentEnd; {
	case q.continuesDemand(memberOffset):
		return 0
	case beforeBytes >= 0 && beforeBytes <= q.waiting.bytes && q.mayExtend(t, extentSeeks):
		return q.deviceWait(t) + float64(beforeBytes)*t.perByte
	case q.waiting.requests == 0:
		return q.deviceWait(t) + 2*t.move(memberOffset-q.headOffset)
	}
	return q.deviceWait(t) + t.of(q.waiting.load) + 2*t.move(memberOffset-q.waiting.tailOffset)
}
