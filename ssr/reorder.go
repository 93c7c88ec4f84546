package ssr

const (
	// A reordered stream takes reads this many requests from its position, and at
	// most one zone.
	reorderRequests = 64
	// Two reads count as swapped only if they came within this many reads.
	reorderReads = 128
	// A deep queue swaps reads all the time. Page faults in a mapped file do it now
	// and then, and prefetching around those is mostly waste.
	swapsToBelieve = 4
	// Taking reads out of order may waste this much and two windows, and then 1/64 of
	// what is read.
	maxReorderDebtBytes = 16 << 20
	reorderWasteDivisor = 64
)

// swapCounts has the recent swaps in each zone, hashed.
type swapCounts [251]struct {
	zone     int64
	count    int64
	lastRead uint64
}

// showsReordering reports whether a stream's read came after the one that follows
// it, in a place where that keeps happening.
func (r *Recogniser) showsReordering(read Read) bool {
	next, ok := r.tracking.find(read.end() + read.Length)
	if s := r.streams.byEnd[read.end()+read.Length]; s != nil {
		next, ok = trackedRead{lengthBytes: s.requestBytes, readNumber: s.lastRead}, true
	}
	if !ok || next.lengthBytes != read.Length || r.reads-next.readNumber > reorderReads {
		return false
	}
	zone := read.Offset / zoneBytes
	swaps := &r.swaps[uint64(zone)%uint64(len(r.swaps))]
	if swaps.zone != zone || r.reads-swaps.lastRead > reorderReads {
		swaps.zone, swaps.count = zone, 0
	}
	swaps.count++
	swaps.lastRead = r.reads
	return swaps.count >= swapsToBelieve && r.reorderDebtBytes < maxReorderDebtBytes+2*reorderRequests*read.Length
}

// chargeReordering makes a reordered stream pay for its prefetch by reading it. One
// that leaves gaps cannot, and goes back to strict adjacency.
func (r *Recogniser) chargeReordering(s *stream, read Read, prefetch Range) {
	if s.jitterBytes == 0 {
		return
	}
	owed := prefetch.Length
	if read.Prefetched {
		owed -= read.Length + read.Length/8
	}
	s.debtBytes = max(s.debtBytes+owed, 0)
	r.reorderDebtBytes = max(r.reorderDebtBytes+owed, 0)
	if s.debtBytes > s.depthBytes+reorderRequests*read.Length {
		s.position, s.jitterBytes, s.debtBytes = read.end(), 0, 0
	}
}

func (s *stream) toleratesReordered(read Read) bool {
	distance := max(read.Offset-s.position, s.position-read.Offset)
	similar := read.Length <= 4*s.requestBytes && s.requestBytes <= 4*read.Length
	return s.jitterBytes > 0 && !s.stopped && similar && distance <= min(reorderRequests*s.requestBytes, zoneBytes)
}
