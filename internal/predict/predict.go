// Package predict defines what the controller asks of a prefetch predictor.
// Predictors see addresses only and do no I/O.
package predict

import "time"

// Read is one client read, with what the cache held when it arrived.
type Read struct {
	Offset, Length int64
	Now            time.Duration
	// MissBytes were neither cached nor on their way.
	MissBytes int64
	// PrefetchedBytes were prefetched by this predictor, and not read before.
	PrefetchedBytes int64
	// Late is set when the read has to wait for a prefetch.
	Late bool
}

// End is the offset just past the read.
func (r Read) End() int64 { return r.Offset + r.Length }

// Range is a part of the volume to prefetch. The controller clips it to the
// volume, and skips what is cached, on its way, or beyond the cache's room.
type Range struct {
	Offset, Length int64
}

// Outcome tells a predictor how its prefetches fared since its last Report.
type Outcome struct {
	IssuedBytes int64 // sent to the disks
	UsedBytes   int64 // read by a client for the first time
	WastedBytes int64 // evicted or overwritten unread
	// UsedBy is the read that has just used some of UsedBytes, if one has. It is given
	// even when SSR claims that read.
	UsedBy Range
}

// Environment describes the controller that a predictor serves.
type Environment struct {
	VolumeBytes int64
	// RoomBytes is the most that prefetched, unread data may occupy.
	RoomBytes int64
	// Utilisation returns the share of members that have work now, from 0 to 1.
	// It is cheap, and may be called from Observe.
	Utilisation func() float64
	// Virtual is set in virtual time, where a predictor may use no goroutine.
	Virtual bool
	// Wake makes the controller call Collect. It takes the controller's lock, so only
	// a predictor's own goroutine may call it. It is nil in virtual time.
	Wake func()
}

// Collector is a Predictor whose plans become ready between reads.
type Collector interface {
	// Collect appends what is ready to plan. It is called as Observe is.
	Collect(plan []Range) []Range
}

// Predictor is called under the controller's lock, in arrival order, so it needs
// no lock of its own and must be quick. Its memory is bounded. One that holds
// resources also implements io.Closer.
type Predictor interface {
	// Observe appends to plan what should be prefetched now. A read that it
	// claims is not shown to the predictors after it.
	Observe(read Read, plan []Range) (extended []Range, claimed bool)
	Report(outcome Outcome)
}
