package flashy

import "ssrd/internal/predict"

const (
	regionBytes = 64 << 20
	regionBits  = 12
	recentReads = 8
	// thresholdPercent of a region's bytes must fit a pattern.
	thresholdPercent = 60
)

// region stands in for the paper's process.
type region struct {
	number              int64
	recent              [recentReads]predict.Range // newest first
	interval            int64
	fitBytes, readBytes int64
}

// detect returns the scan that the read starts with the region's recent reads.
func (r *region) detect(read predict.Read) (scan, bool) {
	for _, earlier := range r.recent {
		switch {
		case earlier.Length == 0:
		case earlier.Offset+earlier.Length == read.Offset:
			return scan{pattern: forward}, true
		case earlier.Offset == read.End():
			return scan{pattern: backward}, true
		}
	}
	for i, second := range r.recent {
		strideBytes := read.Offset - second.Offset
		if second.Length != read.Length || strideBytes == 0 {
			continue
		}
		for _, first := range r.recent[i+1:] {
			if first.Length == read.Length && second.Offset-first.Offset == strideBytes {
				return scan{pattern: strided, strideBytes: strideBytes}, true
			}
		}
	}
	return scan{}, false
}

func (r *region) count(read predict.Read, fits bool, interval int64) {
	if r.interval != interval {
		r.interval, r.fitBytes, r.readBytes = interval, r.fitBytes/2, r.readBytes/2
	}
	r.readBytes += read.Length
	if fits {
		r.fitBytes += read.Length
	}
	copy(r.recent[1:], r.recent[:])
	r.recent[0] = predict.Range{Offset: read.Offset, Length: read.Length}
}

func (r *region) patterned() bool { return 100*r.fitBytes >= thresholdPercent*r.readBytes }
