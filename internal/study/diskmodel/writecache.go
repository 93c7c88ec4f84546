package diskmodel

import (
	"math"
	"slices"
	"sort"
	"time"
)

// cachedRuns is how many separate places a write cache can keep track of.
const cachedRuns = 5400

// run is the bytes from a spot up to an offset.
type run struct {
	spot
	end int64
}

func (r run) bytes() int64 { return r.end - r.offset }

// writeCache lists what a HardDisk has accepted, and has not begun to put in its place.
type writeCache struct {
	runs []run // ascending, and no two touch
	// bytes includes those that are on their way to the platter.
	bytes int64
	// These count what has come since the last flush.
	freshRuns, freshBytes int64
}

func (c *writeCache) hasRoom(lengthBytes, limitBytes int64) bool {
	return len(c.runs) < cachedRuns && (c.bytes == 0 || c.bytes+lengthBytes <= limitBytes)
}

// firstReaching is the index of the first run that ends at an offset or later.
func (c *writeCache) firstReaching(offset int64) int {
	return sort.Search(len(c.runs), func(i int) bool { return c.runs[i].end >= offset })
}

func (c *writeCache) add(r run) {
	c.freshBytes += r.bytes()
	first := c.firstReaching(r.offset)
	end := first
	for ; end < len(c.runs) && c.runs[end].offset <= r.end; end++ {
		old := c.runs[end]
		if c.bytes, r.end = c.bytes-old.bytes(), max(r.end, old.end); old.offset < r.offset {
			r.spot = old.spot
		}
	}
	if end == first || c.freshRuns == 0 {
		c.freshRuns++
	}
	c.runs, c.bytes = slices.Replace(c.runs, first, end, r), c.bytes+r.bytes()
}

// soonest is the index of the run of at least leastBytes that a head reaches first, or -1.
func (c *writeCache) soonest(p platter, now time.Duration, head spot, leastBytes int64) int {
	best, bestTime, middle := -1, time.Duration(math.MaxInt64), c.firstReaching(head.offset)
	for _, way := range [][2]int{{middle, 1}, {middle - 1, -1}} {
		for i := way[0]; i >= 0 && i < len(c.runs); i += way[1] {
			r := c.runs[i]
			if r.bytes() < leastBytes {
				continue
			}
			if reach := p.reachTime(now, head, r.spot, writeSettle); reach < bestTime {
				best, bestTime = i, reach
			} else if p.seekTime(head, r.spot) > bestTime {
				break
			}
		}
	}
	return best
}

// take removes up to limitBytes from the start of a run.
func (c *writeCache) take(p platter, index int, limitBytes int64) run {
	r := c.runs[index]
	if r.bytes() <= limitBytes {
		c.runs = slices.Delete(c.runs, index, index+1)
		return r
	}
	r.end = r.offset + limitBytes
	c.runs[index].spot = p.spotAt(r.end)
	return r
}
