// Package blockset is a small set of byte ranges, for blocks that are lost or damaged.
package blockset

import (
	"iter"
	"slices"
)

// MaxRangeBytes is the longest range in a set: what one entry of a superblock can hold.
const MaxRangeBytes = 256 << 20

// Range is [Offset, Offset+Length).
type Range struct{ Offset, Length int64 }

// End is the first byte after the range.
func (r Range) End() int64 { return r.Offset + r.Length }

// Set is sorted, and its ranges do not overlap. It is never changed in place, so it may
// be shared.
type Set []Range

// Overlaps reports whether any byte of a range is in the set.
func (s Set) Overlaps(offset, length int64) bool {
	if len(s) == 0 {
		return false
	}
	index, _ := slices.BinarySearchFunc(s, offset, func(r Range, offset int64) int {
		if r.End() <= offset {
			return -1
		}
		return 1
	})
	return index < len(s) && s[index].Offset < offset+length
}

// Without returns the set less a range.
func (s Set) Without(offset, length int64) Set {
	var rest Set
	for _, r := range s {
		if r.Offset < offset {
			rest = append(rest, Range{r.Offset, min(r.End(), offset) - r.Offset})
		}
		if start := max(r.Offset, offset+length); start < r.End() {
			rest = append(rest, Range{start, r.End() - start})
		}
	}
	return rest
}

// With returns the set and a range, which is at most MaxRangeBytes long.
func (s Set) With(offset, length int64) Set {
	rest := s.Without(offset, length)
	index := slices.IndexFunc(rest, func(r Range) bool { return r.Offset > offset })
	if index < 0 {
		index = len(rest)
	}
	var merged Set
	for _, r := range slices.Insert(rest, index, Range{offset, length}) {
		if last := len(merged) - 1; last >= 0 && merged[last].End() == r.Offset && merged[last].Length+r.Length <= MaxRangeBytes {
			merged[last].Length += r.Length
		} else {
			merged = append(merged, r)
		}
	}
	return merged
}

// Union returns the bytes of both sets.
func (s Set) Union(other Set) Set {
	for _, r := range s {
		other = other.With(r.Offset, r.Length)
	}
	return other
}

// Runs gives the start and the end of each run of indexes below count that are wanted.
func Runs(count int, wanted func(index int) bool) iter.Seq2[int, int] {
	return func(yield func(from, end int) bool) {
		for from := 0; from < count; from++ {
			end := from
			for end < count && wanted(end) {
				end++
			}
			if end > from && !yield(from, end) {
				return
			}
			from = end
		}
	}
}

// Bytes is the size of the set.
func (s Set) Bytes() (total int64) {
	for _, r := range s {
		total += r.Length
	}
	return total
}
