package diskmodel

// Makers do not publish how their disks read ahead, so these are assumptions.
const (
	segmentCount, segmentBytes = 32, 4 << 20
	// A disk reads busyAheadBytes beyond a sequential read even if others wait.
	busyAheadBytes = 256 << 10
	aheadStepBytes = 64 << 10
)

// segment is a range that was read in one go, or by one stream.
type segment struct{ start, end int64 }

// readCache lists what a HardDisk can answer without its head.
type readCache struct {
	aheadBytes int64
	segments   [segmentCount]segment
	oldest     int
	// growing ends at the head, unless it is nil. It must reach busyEnd, and may reach idleEnd.
	growing          *segment
	busyEnd, idleEnd int64
}

// holding returns the segment that goes furthest from an offset, or nil.
func (c *readCache) holding(offset int64) (best *segment) {
	for i := range c.segments {
		s := &c.segments[i]
		if s.end > 0 && offset >= max(s.start, s.end-max(segmentBytes, 2*c.aheadBytes)) && offset <= s.end && (best == nil || s.end > best.end) {
			best = s
		}
	}
	return best
}

// missingFrom is the first byte from an offset on that is not cached.
func (c *readCache) missingFrom(offset int64) int64 {
	if s := c.holding(offset); s != nil {
		return s.end
	}
	return offset
}

// noteRead follows the reading of a range, at whose end the head now is.
func (c *readCache) noteRead(offset, end int64) {
	c.growing, c.busyEnd, c.idleEnd = c.holding(offset), end+min(busyAheadBytes, c.aheadBytes), end+c.aheadBytes
	if c.growing == nil {
		c.growing, c.busyEnd, c.oldest = &c.segments[c.oldest], end, (c.oldest+1)%segmentCount
		c.growing.start = offset
	}
	c.growing.end = end
}

// noteHit keeps the read-ahead in front of a stream.
func (c *readCache) noteHit(offset, end int64) {
	if c.holding(offset) == c.growing {
		c.idleEnd = max(c.idleEnd, end+c.aheadBytes)
	}
}
