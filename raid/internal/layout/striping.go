package layout

import (
	"iter"
	"math"
)

// Striping is a volume's layout at one moment. A restripe moves the bytes to a layout with more
// columns, in order, so those before a watermark have the new one.
//
//	before     watermark after chunk 3
//	0 1        0 1 2
//	2 3        3 . .      . is free to be overwritten
//	4 5        4 5 .
type Striping struct {
	From, To Layout
	// MovedBytes is the watermark. It goes on past FromBytes, the size of the volume under From,
	// while the new space is zeroed.
	MovedBytes, FromBytes int64
}

// Settled is the striping of a volume that is not being restriped.
func Settled(l Layout) Striping { return Striping{From: l, To: l, MovedBytes: math.MaxInt64} }

// Begin is the striping with which a restripe starts. The first row is in its place already.
func Begin(from, to Layout, fromBytes int64) Striping {
	return Striping{From: from, To: to, MovedBytes: min(from.RowBytes(), fromBytes), FromBytes: fromBytes}
}

// Moving reports whether a restripe is under way.
func (s Striping) Moving() bool { return s.From != s.To }

// At returns the layout of a byte, and how much of a range from there on has it too.
func (s Striping) At(volumeOffset, length int64) (Layout, int64) {
	if volumeOffset < s.MovedBytes {
		return s.To, min(length, s.MovedBytes-volumeOffset)
	}
	return s.From, length
}

// Spans lists the parts of a range by column. Each side of the watermark has its own.
func (s Striping) Spans(volumeOffset, length int64) iter.Seq[Span] {
	return func(yield func(Span) bool) {
		for offset, end := volumeOffset, volumeOffset+length; offset < end; {
			l, partBytes := s.At(offset, end-offset)
			for index := range l.SpanCount(offset, partBytes) {
				if !yield(l.Span(offset, partBytes, index)) {
					return
				}
			}
			offset += partBytes
		}
	}
}

// Reach is the crash rule: the bytes from the watermark up to this offset have new places that hold
// nothing under this striping. The byte at Reach would overwrite the first that has yet to move.
func (s Striping) Reach() int64 {
	if s.MovedBytes >= s.FromBytes {
		return math.MaxInt64
	}
	return s.To.VolumeOffset(s.From.Locate(s.MovedBytes))
}

// MovedSince reports whether part of a range may have left the place that it had under an earlier striping.
func (s Striping) MovedSince(earlier Striping, volumeOffset, length int64) bool {
	return earlier.To != s.To || max(volumeOffset, earlier.MovedBytes) < min(volumeOffset+length, s.MovedBytes)
}

// Contents lists the ranges of the volume that lie in a range of a column, a chunk at a time. Places
// that a restripe has left or not yet filled have none.
func (s Striping) Contents(column int, columnOffset, length int64) iter.Seq2[int64, int64] {
	return func(yield func(volumeOffset, length int64) bool) {
		within := func(start, partBytes, first, end int64) bool {
			first, end = max(first, start), min(end, start+partBytes)
			return first >= end || yield(first, end-first)
		}
		for offset, end := columnOffset, columnOffset+length; offset < end; {
			partBytes := min(end-offset, s.To.ChunkBytes-offset%s.To.ChunkBytes)
			if !within(s.To.VolumeOffset(column, offset), partBytes, 0, s.MovedBytes) ||
				column < s.From.Columns && !within(s.From.VolumeOffset(column, offset), partBytes, s.MovedBytes, s.FromBytes) {
				return
			}
			offset += partBytes
		}
	}
}

// VolumeOffset is that of the byte which a column holds at an offset, or else is to hold there.
func (s Striping) VolumeOffset(column int, columnOffset int64) int64 {
	for offset := range s.Contents(column, columnOffset, 1) {
		return offset
	}
	return s.To.VolumeOffset(column, columnOffset)
}
