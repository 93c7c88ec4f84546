package ioqueue

import "time"

const (
	// Until a member's rate is measured, a seek is taken to be worth this many bytes, as on a hard disk.
	assumedSeekBytes = 1536 << 10
	// Below quickSeek, differences between mirrors are noise, and they are chosen by queue length.
	quickSeek      = 250 * time.Microsecond
	quickByteNanos = float64(quickSeek) / assumedSeekBytes
	// A member whose seeks occupy it for this long is worth scheduling for.
	slowSeek = 2 * time.Millisecond
	// The means follow about this many samples, or this many bytes.
	meanSamples  = 16
	meanBytes    = 16 << 20
	trustedBytes = 4 << 20
	// One sample counts as at most this many times the mean, so that one stall does not condemn a disk.
	outlierFactor = 16
	// A shorter read says more about overheads than about the transfer rate.
	minRateBytes     = 32 << 10
	minLoneRateBytes = 256 << 10
	// A forward skip up to this may pass under the head or be a seek, so it does not measure a seek.
	maxSkipBytes = 4 << 20
)

// mean is a running mean of nanoseconds, in which old samples fade.
type mean struct {
	value  float64
	weight float64 // zero while there is no sample
}

func (m *mean) add(sample, weight, maxWeight, floor float64) {
	if m.weight > 0 {
		sample = min(sample, outlierFactor*max(m.value, floor))
	}
	m.weight = max(min(m.weight+weight, maxWeight), weight)
	m.value += (sample - m.value) * weight / m.weight
}

// seekMean is the mean time to reach a scattered place. A read near a recent one may be answered
// from the disk's own cache, and its speed then says nothing of seeks. So it counts for no less
// than the reads that cannot have been.
type seekMean struct {
	mean
	uncached mean
}

// addSeek returns what the sample counted for.
func (m *seekMean) addSeek(sample float64, mayBeCached bool) float64 {
	if !mayBeCached {
		m.uncached.add(sample, 1, meanSamples, float64(quickSeek))
	} else if sample < float64(slowSeek) {
		sample = max(sample, m.uncached.value)
	}
	m.add(sample, 1, meanSamples, float64(quickSeek))
	return sample
}

// meter learns a member's timing from its reads. Writes teach nothing, since a disk may
// answer them from its cache.
//
// A read that waited behind another occupied the device from that one's completion to
// its own. A read that found the device idle also shows the latency, which is the part
// of a request's time that others can overlap.
type meter struct {
	lone    seekMean // to reach a scattered place on an idle device: latency and seek
	queued  seekMean // the same on a busy device: the seek alone. It is never above lone.
	perByte mean
	// latestSeek is the last of the samples of lone and queued, with the latency.
	latestSeek float64
	samples    uint64

	recent         recent
	lastEnd        int64 // of the latest request to complete
	lastCompletion time.Duration
	// progressAt is when the device last finished a request, or stopped being idle.
	progressAt time.Duration
	// A stall that begins before drowsyUntil may be the end of standby.
	drowsyUntil time.Duration
	// retrying is set while a member that was passed over is tried again.
	retrying bool
}

func (m *meter) seekNanos() float64 {
	if m.queued.weight == 0 {
		return m.lone.value
	}
	return m.queued.value
}

func (m *meter) seeks() bool { return m.seekNanos() >= float64(slowSeek) }

func (m *meter) maySeek() bool { return m.seeks() || m.lone.value == 0 }

func (m *meter) latencyNanos() float64 { return m.lone.value - m.seekNanos() }

// byteNanos moves from the assumed rate to the measured one as bytes are measured. The first
// samples can be far too slow, and would keep the member from the work that corrects them.
func (m *meter) byteNanos() float64 {
	trust := min(m.perByte.weight/trustedBytes, 1)
	return trust*m.perByte.value + (1-trust)*m.lone.value/assumedSeekBytes
}

// timing is what a meter has learnt, in nanoseconds, with the floor of quickSeek applied.
type timing struct{ latency, seek, perByte float64 }

func (m *meter) timing() timing {
	seek := max(m.seekNanos(), float64(quickSeek))
	return timing{max(m.lone.value-seek, 0), seek, max(m.byteNanos(), quickByteNanos)}
}

// of is how long a load occupies the device. Short skips are left out: a strided scan that
// was shared evenly would have both mirrors pass over all of it.
func (t timing) of(l load) float64 { return float64(l.seeks)*t.seek + float64(l.bytes)*t.perByte }

// move is the time to go distanceBytes, which is negative backwards.
func (t timing) move(distanceBytes int64) float64 {
	if distanceBytes < 0 {
		return t.seek
	}
	return min(t.seek, float64(distanceBytes)*t.perByte)
}

// learn takes a read that succeeded at now, before completed is told of it.
func (m *meter) learn(e *entry, now time.Duration) {
	waited := e.startedAt < m.lastCompletion
	elapsed, bytes := float64(now-max(e.startedAt, m.lastCompletion)), float64(e.request.Length)
	switch skip := e.request.Offset - m.lastEnd; {
	case skip < 0 || skip > maxSkipBytes:
		mayBeCached := m.recent.mayHold(e.request.Offset)
		// A hit that has waited only for other hits is no sign that the disk overlaps its work.
		isHit := mayBeCached && m.seeks() && now-e.startedAt < slowSeek
		m.learnSeek(elapsed, bytes, waited && !isHit, mayBeCached)
	case skip > 0 && skip < assumedSeekBytes/2 && waited && m.maySeek():
		// Without this, a member that serves only a strided scan would stay unmeasured, and look quick.
		bytes += float64(skip)
		m.perByte.add(elapsed/bytes, bytes, meanBytes, quickByteNanos)
	case skip == 0 && (waited && bytes >= minRateBytes || bytes >= minLoneRateBytes):
		if !waited {
			elapsed = max(elapsed-m.latencyNanos(), 0)
		}
		if m.retrying && 2*elapsed < bytes*m.perByte.value {
			m.perByte = mean{}
		}
		m.perByte.add(elapsed/bytes, bytes, meanBytes, quickByteNanos)
	}
	m.retrying = false
}

func (m *meter) learnSeek(elapsed, bytes float64, waited, mayBeCached bool) {
	if m.retrying && 2*elapsed < m.lone.value {
		// The member has recovered, so all that was measured is out of date.
		m.lone, m.queued, m.perByte = seekMean{}, seekMean{}, mean{}
	}
	seek := max(elapsed-bytes*m.perByte.value, 0)
	if m.perByte.weight == 0 {
		seek = elapsed / (1 + bytes/assumedSeekBytes)
	}
	if m.samples++; waited {
		latency := m.latencyNanos()
		m.latestSeek = latency + m.queued.addSeek(seek, mayBeCached)
		m.lone.value = max(m.lone.value, m.queued.value)
	} else {
		m.latestSeek = m.lone.addSeek(seek, mayBeCached)
		m.queued.value = min(m.queued.value, m.lone.value)
	}
}

func (m *meter) becameBusy(now time.Duration) {
	if m.progressAt = now; now-m.lastCompletion >= restTime {
		m.drowsyUntil = now + restTime
	}
}

func (m *meter) drowsy() bool { return m.progressAt < m.drowsyUntil }

// woke reports whether a request that ends at now has waited for the disk to spin up.
func (m *meter) woke(now time.Duration) bool { return m.drowsy() && now-m.progressAt >= shortestSpinUp }

func (m *meter) completed(e *entry, now time.Duration) {
	if m.woke(now) {
		m.drowsyUntil = 0
	}
	m.lastCompletion, m.progressAt = now, now
	if e.transfers() {
		m.lastEnd = e.end()
		m.recent.note(m.lastEnd)
	}
}
