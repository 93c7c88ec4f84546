package flashy

import "ssrd/internal/predict"

const (
	scanSetBits = 12
	scanWays    = 4
)

// scanTable finds scans by their edges. Nothing says when a scan has ended, so each
// stays until it is the oldest of a full set.
type scanTable struct {
	sets [1 << scanSetBits]scanSet
}

// scanSet is newest first. The ways that are free come last.
type scanSet [scanWays]scan

// take removes and returns the scan that expects the read. A backward scan comes
// first: after a gap it looks like a stride, which would then take every other read.
func (t *scanTable) take(read predict.Read) (scan, bool) {
	if s, ok := t.setOf(read.End()).take(read.End(), true); ok {
		return s, true
	}
	return t.setOf(read.Offset).take(read.Offset, false)
}

func (t *scanTable) put(s scan) {
	set := t.setOf(s.edge())
	copy(set[1:], set[:])
	set[0] = s
}

func (t *scanTable) setOf(edge int64) *scanSet { return &t.sets[hash(edge, scanSetBits)] }

func (set *scanSet) take(edge int64, goesBackward bool) (scan, bool) {
	for way := 0; way < scanWays && set[way].reads > 0; way++ {
		if set[way].edge() == edge && (set[way].pattern == backward) == goesBackward {
			found := set[way]
			copy(set[way:], set[way+1:])
			set[scanWays-1] = scan{}
			return found, true
		}
	}
	return scan{}, false
}
