package ioqueue

import "slices"

const (
	// A disk reads about a zone ahead, and the largest caches hold about as many as recent does.
	// The count of sets is prime, so that streams a round distance apart do not share one.
	zoneBytes   = 1 << 20
	zoneSets    = 127
	zonesPerSet = 4
)

// recent guesses what a disk's own cache may hold: the zones in which transfers have lately
// ended, and those that follow them. Zones count from 1, and a set has its newest first.
type recent [zoneSets][zonesPerSet]int64

func zoneOf(offset int64) int64 { return offset/zoneBytes + 1 }

func (r *recent) note(endOffset int64) {
	if zone := zoneOf(endOffset); !r.has(zone) {
		set := &r[zone%zoneSets]
		copy(set[1:], set[:])
		set[0] = zone
	}
}

func (r *recent) mayHold(offset int64) bool {
	zone := zoneOf(offset)
	return r.has(zone) || zone > 1 && r.has(zone-1)
}

func (r *recent) has(zone int64) bool { return slices.Contains(r[zone%zoneSets][:], zone) }
