package raid

import "ssrd/raid/internal/superblock"

// A new volume fills members below smallMemberBytes to the end. On them a tail and a margin
// would take a share that shows, and the checksums fit in the first MiB.
const smallMemberBytes = 100 << 20

// A member's margin is this share of it, up to a limit.
const marginShare, largestMarginBytes = 256, 128 << 20

// defaultVolumeBytes is the size of a new volume on members of a size.
func defaultVolumeBytes(g superblock.Geometry, memberBytes int64, checksums bool) int64 {
	if memberBytes < smallMemberBytes {
		return wholeRows(g, memberBytes-superblock.DataOffset)
	}
	return roomyVolumeBytes(g, memberBytes, checksums)
}

// roomyVolumeBytes leaves members their tail, and a margin, since disks of one nominal size
// differ.
func roomyVolumeBytes(g superblock.Geometry, memberBytes int64, checksums bool) int64 {
	columnBytes := memberBytes - superblock.DataOffset - superblock.TailBytes - min(max(memberBytes/marginShare, 1<<20), largestMarginBytes)
	if checksums {
		columnBytes -= (columnBytes/superblock.TablePageSpanBytes + 1) * superblock.TablePageBytes
	}
	return wholeRows(g, columnBytes)
}

// wholeRows is the size of a volume whose columns have at most columnBytes, but a chunk at least.
func wholeRows(g superblock.Geometry, columnBytes int64) int64 {
	rowBytes := g.Layout().RowBytes()
	return min(max(columnBytes/g.ChunkBytes, 1), superblock.MaxVolumeBytes/rowBytes) * rowBytes
}
