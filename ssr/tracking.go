package ssr

// trackingCache remembers where recent random reads ended, first in first out.
type trackingCache struct {
	ring      []trackedRead // grows to its capacity
	capacity  int
	next      int
	slotByEnd map[int64]int32
}

type trackedRead struct {
	end         int64
	lengthBytes int64
	readNumber  uint64
}

func newTrackingCache(entries int) trackingCache {
	return trackingCache{capacity: entries, slotByEnd: map[int64]int32{}}
}

func (t *trackingCache) add(read Read, readNumber uint64) {
	if t.next == len(t.ring) {
		t.ring = append(t.ring, trackedRead{})
	} else if slot, ok := t.slotByEnd[t.ring[t.next].end]; ok && int(slot) == t.next {
		delete(t.slotByEnd, t.ring[t.next].end)
	}
	t.ring[t.next] = trackedRead{end: read.end(), lengthBytes: read.Length, readNumber: readNumber}
	t.slotByEnd[read.end()] = int32(t.next)
	t.next = (t.next + 1) % t.capacity
}

// find returns the latest read that ended at end.
func (t *trackingCache) find(end int64) (trackedRead, bool) {
	slot, ok := t.slotByEnd[end]
	if !ok {
		return trackedRead{}, false
	}
	return t.ring[slot], true
}

// take is find, and drops the entry.
func (t *trackingCache) take(end int64) (trackedRead, bool) {
	read, ok := t.find(end)
	if ok {
		delete(t.slotByEnd, end)
	}
	return read, ok
}
