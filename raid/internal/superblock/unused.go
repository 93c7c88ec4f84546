package superblock

import "ssrd/raid/internal/blockset"

// Unused lists the parts of a member's first MiB that are zeroed when it joins, and never written, but
// for the entries of a GPT and the notes.
// The place of a small log is never one: an upgrade writes there first, and growth leaves it behind.
func (f Found) Unused() []blockset.Range {
	s, start := f.Superblock, int64(displacedOffset)
	if f.displaced {
		start += Bytes
	}
	first := s.Geometry
	if s.FirstVolumeBytes != 0 {
		first.VolumeBytes = s.FirstVolumeBytes
	}
	// Growth leaves a small member's table behind, and one that missed an upgrade may get the table first.
	if s.Table.Offset == nearTableOffset || (s.FirstVolumeBytes != 0 || s.Table.Offset == 0) && nearTableOffset+first.TableBytes() <= partitionOffset {
		return []blockset.Range{{Offset: start, Length: nearTableOffset - start}, {Offset: partitionOffset, Length: nearLogOffset - partitionOffset}}
	}
	return []blockset.Range{{Offset: start, Length: nearLogOffset - start}}
}
