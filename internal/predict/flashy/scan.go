package flashy

import "ssrd/internal/predict"

type pattern uint8

const (
	forward pattern = iota + 1
	backward
	strided
)

const (
	scanBits = 12
	// A scan this long needs no support from its region.
	provenReads = 8
	// maxStrides bounds the ranges that one read adds to the plan.
	maxStrides = 16
)

// scan is one reader's way through the volume.
type scan struct {
	pattern     pattern
	strideBytes int64 // from start to start, if strided
	last        predict.Range
	reads       int64
	runBytes    int64
	aheadBytes  int64 // asked for and not yet read

	interval                     int64
	intervalBytes, previousBytes int64
}

// edge is where the next read starts, or where it ends if the scan goes backward.
func (s *scan) edge() int64 {
	switch s.pattern {
	case forward:
		return s.last.Offset + s.last.Length
	case backward:
		return s.last.Offset
	default:
		return s.last.Offset + s.strideBytes
	}
}

func (s *scan) advance(read predict.Read, interval int64) {
	if s.interval != interval {
		s.previousBytes = 0
		if s.interval == interval-1 {
			s.previousBytes = s.intervalBytes
		}
		s.interval, s.intervalBytes = interval, 0
	}
	s.aheadBytes = max(s.aheadBytes-read.Length, 0)
	if read.MissBytes > 0 || s.pattern == strided && read.Length != s.last.Length {
		// What was asked for was not fetched, or did not last. Ask again.
		s.aheadBytes = 0
	}
	s.last = predict.Range{Offset: read.Offset, Length: read.Length}
	s.reads++
	s.runBytes += read.Length
	s.intervalBytes += read.Length
}

// extend plans up to depthBytes ahead, once half of that has been read.
func (s *scan) extend(depthBytes int64, plan []predict.Range) []predict.Range {
	if s.aheadBytes >= max(depthBytes/2, s.last.Length) || s.aheadBytes >= depthBytes {
		return plan
	}
	switch s.pattern {
	case forward:
		plan = append(plan, predict.Range{Offset: s.edge() + s.aheadBytes, Length: depthBytes - s.aheadBytes})
	case backward:
		if start, end := max(s.edge()-depthBytes, 0), s.edge()-s.aheadBytes; start < end {
			plan = append(plan, predict.Range{Offset: start, Length: end - start})
		}
	case strided:
		for i := 0; i < maxStrides && s.aheadBytes+s.last.Length <= depthBytes; i++ {
			offset := s.edge() + s.aheadBytes/s.last.Length*s.strideBytes
			if offset < 0 {
				break
			}
			plan = append(plan, predict.Range{Offset: offset, Length: s.last.Length})
			s.aheadBytes += s.last.Length
		}
		return plan
	}
	s.aheadBytes = depthBytes
	return plan
}

// scanTable finds scans by the read that each expects.
type scanTable [1 << scanBits]scan

func (t *scanTable) take(read predict.Read) (scan, bool) {
	s := &t[hash(read.Offset, scanBits)]
	if s.pattern == 0 || s.pattern == backward || s.edge() != read.Offset {
		if s = &t[hash(read.End(), scanBits)]; s.pattern != backward || s.edge() != read.End() {
			return scan{}, false
		}
	}
	found := *s
	*s = scan{}
	return found, true
}

func (t *scanTable) put(s scan) { t[hash(s.edge(), scanBits)] = s }
