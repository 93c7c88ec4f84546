package ioqueue

import "time"

const (
	// A disk that has had no work for restTime may have gone into standby. It is suspected of
	// that for as long again, since it answers from its cache without spinning up.
	restTime = time.Minute
	// shortestSpinUp is the least stall after a rest that is taken for waking.
	shortestSpinUp = time.Second
	// maxSeekBytes is beyond any hard disk, and bounds what a bad measurement can cause.
	maxSeekBytes = 8 << 20
)

// Pace is what has been measured of a disk. With Cost, it is all that anyone knows of its speed.
type Pace struct {
	// Seek is the mean time of a small scattered read on the idle disk, or zero while that is
	// unknown. LatestSeek is the last of the Samples that went into it.
	Seek, LatestSeek time.Duration
	Samples          uint64
	// Stall is how long the device has held work and finished none of it.
	Stall time.Duration
	// Resting is set while the disk has been idle for so long that it may be in standby, and
	// Drowsy if the present Stall follows such a rest.
	Resting, Drowsy bool
}

// Waking reports whether the disk seems to be spinning up.
func (p Pace) Waking() bool { return p.Drowsy && p.Stall >= shortestSpinUp }

// Pace returns the measurements as they stand.
func (q *Queue) Pace() Pace {
	q.mu.Lock()
	defer q.mu.Unlock()
	m, now := &q.meter, q.clock.Now()
	p := Pace{Seek: time.Duration(m.lone.value), LatestSeek: time.Duration(m.latestSeek), Samples: m.samples}
	if q.inFlight() == 0 {
		p.Resting = now-m.lastCompletion >= restTime
	} else {
		p.Stall, p.Drowsy = now-m.progressAt, m.drowsy()
	}
	return p
}

// ServiceTime is the measured time of a scattered read of this length on the idle member,
// or zero while that is unknown. It leaves out the wait behind other requests.
func (q *Queue) ServiceTime(lengthBytes int64) time.Duration {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.meter.lone.value == 0 {
		return 0
	}
	return time.Duration(q.meter.lone.value + float64(lengthBytes)*q.meter.byteNanos())
}

// SeekBytes is what the member could transfer in the time of one seek. It is zero while
// that is unknown, and for a member whose seeks are too quick to plan for. It takes no lock.
func (q *Queue) SeekBytes() int64 { return q.seekBytes.Load() }

func (m *meter) seekBytes() int64 {
	if !m.seeks() {
		return 0
	}
	t := m.timing()
	return int64(min(t.seek/t.perByte, maxSeekBytes))
}
