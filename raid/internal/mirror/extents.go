package mirror

import (
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/checksum"
)

// Extents describes a non-empty prefix of a range. It blocks. Whatever is in doubt is data.
func (m *Mirror) Extents(offset, length int64) []blockdev.Extent {
	view := m.view()
	if !m.stable(view, offset, length) || view.AnyLost(offset, length) || m.damage.blocks().Overlaps(offset, length) {
		return []blockdev.Extent{{Length: length}}
	}
	extents := view.Active[0].Link.Extents(m.DataOffset+offset, length, m.HangTimeout)
	for i, extent := range extents {
		if (extent.Hole || extent.Zero) && !m.mayBeZeros(offset, extent.Length, false) {
			extents[i] = blockdev.Extent{Length: extent.Length}
		}
		offset += extent.Length
	}
	return extents
}

// mayBeZeros reports false if the checksums say that a range holds data, so that a hole there
// is damage. It blocks.
//
// With strict, a sum that is unknown will not do. The table may only have been unreadable for
// a moment, and a stale sum left in it would later make the zeros look corrupt.
func (m *Mirror) mayBeZeros(offset, length int64, strict bool) bool {
	const stepBytes = 16 << 20
	for offset, end := blockdev.RoundUp(offset), blockdev.RoundDown(offset+length); m.Table != nil && offset < end; {
		if offset += m.Table.BlankBytes(offset, end-offset); offset == end {
			break
		}
		sums := make([]checksum.Sum, min(end-offset, stepBytes)/blockdev.BlockBytes)
		if m.Table.Load(offset, sums) != nil || slices.ContainsFunc(sums, func(s checksum.Sum) bool { return (strict || s.Known() || s.Lost()) && s != checksum.Zeros }) {
			return false
		}
		offset += int64(len(sums)) * blockdev.BlockBytes
	}
	return true
}

// ExtentCursor moves forward through a list of extents.
type ExtentCursor struct {
	Offset  int64 // of Extents[0]
	Extents []blockdev.Extent
}

// At returns what is left of the extent at offset, which has no length if that is not known.
func (c *ExtentCursor) At(offset int64) blockdev.Extent {
	for len(c.Extents) > 0 && offset >= c.Offset {
		if left := c.Offset + c.Extents[0].Length - offset; left > 0 {
			extent := c.Extents[0]
			extent.Length = left
			return extent
		}
		c.Offset, c.Extents = c.Offset+c.Extents[0].Length, c.Extents[1:]
	}
	return blockdev.Extent{}
}
