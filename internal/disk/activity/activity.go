// Package activity counts the requests of a disk or a volume, their latency, and the time it was busy.
package activity

import (
	"time"

	"ssrd/internal/disk/blockdev"
)

// Totals only grow, so the difference of two is what happened between them.
type Totals struct {
	Reads Requests `json:"reads"`
	// Writes include zeroing and trims, but not their bytes.
	Writes  Requests `json:"writes"`
	Flushes Requests `json:"flushes"`
	// BusySeconds is how long any request was in flight.
	BusySeconds float64 `json:"busy_seconds"`
}

// Requests are those of one kind that have succeeded.
type Requests struct {
	Count int64 `json:"count"`
	Bytes int64 `json:"bytes"`
	// Seconds adds up their latencies, waiting in the queue included.
	Seconds float64 `json:"seconds"`
}

// Since takes totals that have fallen for those of a disk that was opened again.
func (t Totals) Since(earlier Totals) Totals {
	if t.BusySeconds < earlier.BusySeconds || t.Reads.Count < earlier.Reads.Count || t.Writes.Count < earlier.Writes.Count || t.Flushes.Count < earlier.Flushes.Count {
		return t
	}
	return Totals{t.Reads.since(earlier.Reads), t.Writes.since(earlier.Writes), t.Flushes.since(earlier.Flushes), t.BusySeconds - earlier.BusySeconds}
}

func (r Requests) since(earlier Requests) Requests {
	return Requests{r.Count - earlier.Count, r.Bytes - earlier.Bytes, r.Seconds - earlier.Seconds}
}

// Meter is not safe for concurrent use. It reads the clock only when work begins or ends.
type Meter struct {
	totals    Totals
	inFlight  int
	busySince time.Time
}

// Begin precedes a request. End must follow, whatever becomes of it.
func (m *Meter) Begin() {
	if m.inFlight++; m.inFlight == 1 {
		m.busySince = time.Now()
	}
}

// End follows a request.
func (m *Meter) End() {
	if m.inFlight--; m.inFlight == 0 {
		m.totals.BusySeconds += time.Since(m.busySince).Seconds()
	}
}

// Count is for a request that has succeeded.
func (m *Meter) Count(op blockdev.Op, lengthBytes int64, latency time.Duration) {
	kind := &m.totals.Writes
	switch op {
	case blockdev.OpRead:
		kind = &m.totals.Reads
	case blockdev.OpFlush:
		kind, lengthBytes = &m.totals.Flushes, 0
	case blockdev.OpZero, blockdev.OpTrim:
		lengthBytes = 0
	case blockdev.OpWrite:
	}
	kind.Count++
	kind.Bytes += lengthBytes
	kind.Seconds += latency.Seconds()
}

// Totals counts the requests in flight as busy time.
func (m *Meter) Totals() Totals {
	totals := m.totals
	if m.inFlight > 0 {
		totals.BusySeconds += time.Since(m.busySince).Seconds()
	}
	return totals
}
