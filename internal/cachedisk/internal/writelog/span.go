package writelog

import (
	"cmp"
	"slices"
)

// Span is a range of the volume, in bytes.
type Span struct {
	Offset int64 `json:"offset"`
	End    int64 `json:"end"`
}

// Merge sorts spans, and joins those that meet.
func Merge(spans []Span) (merged []Span) {
	for _, s := range slices.SortedFunc(slices.Values(spans), func(x, y Span) int { return cmp.Compare(x.Offset, y.Offset) }) {
		if last := len(merged) - 1; last >= 0 && merged[last].End >= s.Offset {
			merged[last].End = max(merged[last].End, s.End)
		} else {
			merged = append(merged, s)
		}
	}
	return merged
}

// spansOf covers the whole blocks of entries.
func spansOf(entries []entry) []Span {
	spans := make([]Span, len(entries))
	for i, e := range entries {
		spans[i] = Span{e.block * blockBytes, (e.block + 1) * blockBytes}
	}
	return Merge(spans)
}
