package ssr

import "math/bits"

const (
	ageClasses = 24
	// A run of more requests than this is no coincidence.
	provenRequests = 4
	// The counts are halved after this many samples, to follow the workload.
	chanceHalfLife = 1 << 16
)

// chanceFilter tells streams from coincidence. With 32,768 tracked addresses, one
// in eight random 4 KiB reads of a 1 GiB region adjoins an earlier one. So each
// read also looks up a decoy address, which is near but has no reason to match.
// Adjacency is believed at the ages where real addresses match far more often than
// decoys do.
type chanceFilter struct {
	matches, decoys [ageClasses]uint32
	samples         uint32
}

func ageClass(ageReads uint64) int { return min(bits.Len64(ageReads), ageClasses-1) }

func (r *Recogniser) probeDecoy(read Read) {
	// A multiple of the length keeps the read's alignment. The distance is beyond
	// what a deep queue reorders.
	decoy, c := read.Offset+(reorderRequests+1+int64(r.reads%16))*read.Length, &r.chance
	if s := r.streams.byEnd[decoy]; s != nil {
		c.decoys[ageClass(r.reads-s.lastRead)]++
	} else if earlier, ok := r.tracking.find(decoy); ok {
		c.decoys[ageClass(r.reads-earlier.readNumber)]++
	}
	if c.samples++; c.samples%chanceHalfLife == 0 {
		for class := range ageClasses {
			c.matches[class] /= 2
			c.decoys[class] /= 2
		}
	}
}

// credible counts a match with a read ageReads ago, and judges it.
func (c *chanceFilter) credible(ageReads uint64) bool {
	class := ageClass(ageReads)
	c.matches[class]++
	return c.matches[class] > 2*c.decoys[class]
}
