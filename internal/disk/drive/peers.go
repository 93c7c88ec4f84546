package drive

import (
	"slices"
	"sync/atomic"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/ioqueue"
)

const (
	// A disk seems slow if its reads take slowFactor times as long as its peers', and slowMargin
	// longer. One stall can spoil a mean, so new reads must have seemed slow at slowLooks looks
	// in a row. It has recovered below half that factor.
	slowFactor = 4
	slowMargin = 5 * time.Millisecond
	slowLooks  = 3
	// longestSpinUp is what a hard disk is given to leave standby, before its timeout begins.
	longestSpinUp = 30 * time.Second
)

// standing is how a disk compares with its peers. One goroutine calls FindSlow and
// WakeTogether, and the plain fields are its own.
type standing struct {
	slow        atomic.Bool
	slowLooks   int
	seenSamples uint64
	wasWaking   bool
	// peerWokeAt is when another disk last finished waking while this one had not.
	peerWokeAt atomic.Pointer[time.Time]
}

// Slow reports whether FindSlow has found the disk slow, and not yet seen it recover.
func (s *standing) Slow() bool { return s.slow.Load() }

// Slowness is the finding on one disk: its index, its time for a read, and its peers' median.
type Slowness struct {
	Index      int
	Own, Usual time.Duration
}

// FindSlow compares disks that should be alike, and returns those that have become slow. It is
// to be called every few seconds. It does no I/O, so idle disks may sleep.
func FindSlow(drives []*Drive) (found []Slowness) {
	paces := pacesOf(drives)
	for i, d := range drives {
		if usual := usualSeek(paces, i); usual > 0 && d.judge(paces[i], usual) {
			found = append(found, Slowness{i, paces[i].Seek, usual})
		}
		if d.slowLooks > 0 && !d.Slow() {
			d.queue.Remeasure() // reads avoid it, and would be long in settling the question
		}
	}
	return found
}

func (s *standing) judge(pace ioqueue.Pace, usual time.Duration) (becameSlow bool) {
	if pace.Samples == s.seenSamples {
		return false
	}
	s.seenSamples = pace.Samples
	limit := max(slowFactor*usual, usual+slowMargin)
	if s.slowLooks++; pace.LatestSeek < limit {
		s.slowLooks = 0
	}
	if pace.Seek < slowFactor*usual/2 {
		s.slow.Store(false)
	}
	return s.slowLooks >= slowLooks && pace.Seek >= limit && !s.slow.Swap(true)
}

// usualSeek is the median of the other disks that have been measured, or zero.
func usualSeek(paces []ioqueue.Pace, except int) time.Duration {
	var seeks []time.Duration
	for i, pace := range paces {
		if i != except && pace.Seek > 0 {
			seeks = append(seeks, pace.Seek)
		}
	}
	if len(seeks) == 0 {
		return 0
	}
	slices.Sort(seeks)
	return seeks[(len(seeks)-1)/2]
}

func pacesOf(drives []*Drive) []ioqueue.Pace {
	paces := make([]ioqueue.Pace, len(drives))
	for i, d := range drives {
		paces[i] = d.queue.Pace()
	}
	return paces
}

// WakeTogether wakes every disk that may be in standby, once one is seen to be waking. A client
// would otherwise meet them one after another. It is to be called every few seconds.
func WakeTogether(drives []*Drive) {
	paces, now := pacesOf(drives), time.Now()
	anyWoke := false
	for i, d := range drives {
		anyWoke = anyWoke || d.wasWaking && !paces[i].Waking()
		d.wasWaking = paces[i].Waking()
	}
	if !slices.ContainsFunc(paces, ioqueue.Pace.Waking) {
		return
	}
	for i, d := range drives {
		if paces[i].Resting {
			d.wake(now)
		} else if anyWoke && paces[i].Drowsy {
			d.peerWokeAt.Store(&now)
		}
	}
}

// wake reads a block, each time another, since the disk would answer a repeat from its cache.
func (d *Drive) wake(now time.Time) {
	const scatter = 0x9e3779b97f4a7c15 // 2^64 over the golden ratio
	offset := blockdev.RoundDown(int64(uint64(now.Unix()) * scatter % uint64(d.Info.SizeBytes-blockdev.BlockBytes)))
	d.StartMetadata(blockdev.OpRead, blockdev.AlignedBuffer(blockdev.BlockBytes), offset, false, blockdev.CompletionFunc(func(err error) {
		if !IsOutage(err) {
			d.failing.Store(false) // a bad sector that nobody asked for is no failure of the disk
		}
	}))
}

// maySpinUp reports whether a hard disk's silence may be the end of standby. An enclosure may
// start its disks one at a time, so each peer that wakes gives the rest their time anew.
func (d *Drive) maySpinUp() bool {
	pace := d.queue.Pace()
	if !pace.Drowsy || !d.Info.Rotational && d.SeekBytes() == 0 {
		return false
	}
	peerWokeAt := d.peerWokeAt.Load()
	return pace.Stall < longestSpinUp || peerWokeAt != nil && time.Since(*peerWokeAt) < longestSpinUp
}
