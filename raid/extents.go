package raid

import (
	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/mirror"
)

// Extents describes a non-empty prefix of a non-empty range, from the members' own
// holes. It blocks. Whatever is in doubt is data.
func (v *Volume) Extents(offset, length int64) (extents []blockdev.Extent, err error) {
	if err := v.checkRange(offset, length); err != nil || length == 0 {
		return nil, err
	}
	striping := v.striping.Load()
	l, length := striping.At(offset, length)
	found := mirror.StripedExtents(v.mirrors(), l, offset, length)
	if v.hasMoved(striping, offset, length) {
		return v.Extents(offset, length)
	}
	for _, extent := range found {
		hole := extent.Hole || extent.Zero
		if last := len(extents) - 1; last >= 0 && extents[last].Hole == hole {
			extents[last].Length += extent.Length
		} else {
			extents = append(extents, blockdev.Extent{Length: extent.Length, Hole: hole})
		}
	}
	return extents, nil
}
