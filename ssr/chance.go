package ssr

import "math/bits"

const (
	ageClasses = 24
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

func (c *chanceFilter) sample(tracking *trackingCache, read Read, readNumber uint64) {
	// A multiple of the length keeps the read's alignment. The distance is beyond
	// what a deep queue reorders.
	decoy := read.Offset + (reorderRequests+1+int64(readNumber%16))*read.Length
	if earlier, ok := tracking.find(decoy); ok {
		c.decoys[ageClass(readNumber-earlier.readNumber)]++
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
