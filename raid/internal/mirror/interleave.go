package mirror

import (
	"sync"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/layout"
)

// maxExtents bounds one answer of StripedExtents.
const maxExtents = 4096

// StripedExtents describes a non-empty prefix of a non-empty range of a volume that lies on mirrors. It blocks.
func StripedExtents(mirrors []*Mirror, l layout.Layout, offset, length int64) []blockdev.Extent {
	cursors := make([]ExtentCursor, l.Columns)
	var group sync.WaitGroup
	for span := range layout.Settled(l).Spans(offset, length) {
		group.Go(func() {
			cursors[span.Column] = ExtentCursor{Offset: span.ColumnOffset, Extents: mirrors[span.Column].Extents(span.ColumnOffset, span.Length)}
		})
	}
	group.Wait()
	return interleave(l, cursors, offset, offset+length)
}

func sameKind(x, y blockdev.Extent) bool { return x.Hole == y.Hole && x.Zero == y.Zero }

// interleave turns the columns' extents into the volume's, for as far as all are known.
func interleave(l layout.Layout, cursors []ExtentCursor, offset, end int64) (extents []blockdev.Extent) {
	for offset < end {
		next := uniformRows(l, cursors, offset)
		if next.Length == 0 {
			column, columnOffset := l.Locate(offset)
			if next = cursors[column].At(columnOffset); next.Length == 0 {
				break
			}
			next.Length = min(next.Length, l.ChunkBytes-offset%l.ChunkBytes)
		}
		next.Length = min(next.Length, end-offset)
		offset += next.Length
		if last := len(extents) - 1; last >= 0 && sameKind(extents[last], next) {
			extents[last].Length += next.Length
		} else if len(extents) < maxExtents {
			extents = append(extents, next)
		} else {
			break
		}
	}
	return extents
}

// uniformRows measures the whole rows from offset that are all of one kind.
func uniformRows(l layout.Layout, cursors []ExtentCursor, offset int64) blockdev.Extent {
	rowBytes := l.RowBytes()
	if offset%rowBytes != 0 {
		return blockdev.Extent{}
	}
	columnOffset := offset / rowBytes * l.ChunkBytes
	shortest := cursors[0].At(columnOffset)
	for i := range cursors[1:] {
		other := cursors[i+1].At(columnOffset)
		if !sameKind(other, shortest) {
			return blockdev.Extent{}
		}
		shortest.Length = min(shortest.Length, other.Length)
	}
	shortest.Length = shortest.Length / l.ChunkBytes * rowBytes
	return shortest
}
