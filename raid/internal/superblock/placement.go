package superblock

import (
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/probe"
	"ssrd/raid/internal/layout"
)

// Where things are on a member.
const (
	// Bytes is the room for one copy of the superblock.
	Bytes = 4096
	// PrimaryOffset is that of copy 1. Copy 0, the backup, is where BackupOffset says.
	PrimaryOffset = Bytes
	// BitmapOffset is that of the first of the BitmapCount bitmaps, which follow each other.
	BitmapOffset = 2 * Bytes
	BitmapCount  = 3
	DataOffset   = 1 << 20
	// TailBytes at the end of a member hold only the backup, where there is room for that.
	TailBytes = 1 << 20

	// nearBackupOffset is for a member of format 2 that has no room for a tail.
	nearBackupOffset = BitmapOffset + BitmapCount*Bytes
	// displacedOffset is that of copy 1 if the label has its place: see Beside.
	displacedOffset = nearBackupOffset + Bytes
	// The checksum table of a small member may lie from nearTableOffset up to the partition.
	nearTableOffset = 64 << 10
	partitionOffset = probe.PartitionOffset

	// The log of checksums follows the table. A small one lies at the end of the first MiB instead.
	nearLogBytes  = 256 << 10
	nearLogOffset = DataOffset - nearLogBytes
	// A log of 1/logShare of the table holds many times as many scattered writes as a hard disk
	// could take while the table is written. usualLogBytes hold 8 GiB of a stream. Even the largest fits
	// in a member's margin, so a log makes no volume smaller.
	logShare                       = 128
	usualLogBytes, largestLogBytes = 8 << 20, 32 << 20

	// TablePageBytes of the checksum table cover TablePageSpanBytes of data.
	TablePageBytes     = 4096
	TablePageSpanBytes = 896 * blockdev.BlockBytes
)

// Geometry says where an array's bytes are.
type Geometry struct {
	Format      int // the version of its members' layout
	Mirrors     int // members in a column: 1 for RAID 0, 2 for RAID 10
	Members     int
	ChunkBytes  int64
	VolumeBytes int64
	RegionBytes int64 // of a column, for each bit of a bitmap
	Table       Table
	Restripe    Restripe
}

// Table locates the checksum table. The zero value is none.
type Table struct {
	Offset int64
	// Salt is drawn for each table, so that what an earlier one left there is not believed.
	Salt uint64
	// LogBytes is the size of its log, which it has from format 3 on.
	LogBytes int64
}

// Layout is the array's striping, once any restripe has ended.
func (g Geometry) Layout() layout.Layout {
	return layout.Layout{ChunkBytes: g.ChunkBytes, Columns: g.Members / g.Mirrors}
}

// ColumnBytes is the length of each member's data area.
func (g Geometry) ColumnBytes() int64 { return g.Layout().ColumnBytes(g.VolumeBytes) }

// TableBytes is the length that a checksum table has, or would have.
func (g Geometry) TableBytes() int64 {
	return (g.ColumnBytes() + TablePageSpanBytes - 1) / TablePageSpanBytes * TablePageBytes
}

// LogOffset is where the log of checksums is, if there is one.
func (g Geometry) LogOffset() int64 {
	if g.Table.LogBytes > nearLogBytes {
		return g.Table.Offset + g.TableBytes()
	}
	return nearLogOffset
}

// MemberBytes is the least size of a member.
func (g Geometry) MemberBytes() int64 {
	if g.Table.LogBytes > nearLogBytes {
		return g.LogOffset() + g.Table.LogBytes
	}
	if g.Table.Offset >= DataOffset {
		return g.Table.Offset + g.TableBytes()
	}
	return DataOffset + g.ColumnBytes()
}

// RoomyBytes is the size of a member that has room for all that its format can hold.
func (g Geometry) RoomyBytes() int64 {
	if g.Format == 1 {
		return g.MemberBytes()
	}
	return g.MemberBytes() + TailBytes
}

// SameStriping reports whether two geometries can be one array's, before and after it
// was grown, upgraded or given more members.
func (g Geometry) SameStriping(other Geometry) bool {
	return g.Mirrors == other.Mirrors && g.ChunkBytes == other.ChunkBytes
}

// SameRegions reports whether bitmaps mean the same under two geometries of an array. They do across
// an upgrade or a restripe, and not across a growth.
func (g Geometry) SameRegions(other Geometry) bool {
	return g.ColumnBytes() == other.ColumnBytes() && g.RegionBytes == other.RegionBytes
}

// WithTable places a new checksum table on members of a size. It reports false if there
// is no room.
func (g Geometry) WithTable(memberBytes int64) (Geometry, bool) {
	far, near := g, g
	far.Table = Table{Offset: DataOffset + g.ColumnBytes(), Salt: randomToken()}
	near.Table = Table{Offset: nearTableOffset, Salt: far.Table.Salt}
	switch {
	case far.RoomyBytes() <= memberBytes:
		return far.WithLog(memberBytes), true
	case nearTableOffset+g.TableBytes() <= partitionOffset:
		return near.WithLog(memberBytes), true
	case far.MemberBytes() <= memberBytes:
		return far.WithLog(memberBytes), true
	}
	return g, false
}

// WithLog gives a table the log that suits it, or a small one if members of a size lack the room.
func (g Geometry) WithLog(memberBytes int64) Geometry {
	if g.Format < 3 || g.Table.Offset == 0 {
		return g
	}
	tableBytes := g.TableBytes()
	g.Table.LogBytes = max(nearLogBytes, min(tableBytes, usualLogBytes), min(blockdev.RoundUp(tableBytes/logShare), largestLogBytes))
	if g.Table.Offset < DataOffset || g.RoomyBytes() > memberBytes {
		g.Table.LogBytes = nearLogBytes
	}
	return g
}

func (g Geometry) validLog() bool {
	if g.Format < 3 || g.Table.Offset == 0 {
		return g.Table.LogBytes == 0
	}
	size := g.Table.LogBytes
	return size == nearLogBytes || size > nearLogBytes && size <= largestLogBytes && size%blockdev.BlockBytes == 0 && g.Table.Offset >= DataOffset
}

// BackupOffset is where a member of a size keeps copy 0 of its superblock.
func (g Geometry) BackupOffset(memberBytes int64) int64 {
	switch {
	case g.Format == 1:
		return 0
	case memberBytes < g.RoomyBytes():
		return nearBackupOffset
	}
	return tailBackupOffset(memberBytes)
}

// tailBackupOffset keeps clear of the last 256 KiB, which other tools erase or look at.
func tailBackupOffset(memberBytes int64) int64 { return blockdev.RoundDown(memberBytes) - TailBytes/2 }

func (g Geometry) validTable() bool {
	switch g.Table.Offset {
	case 0:
		return true
	case nearTableOffset:
		return g.Format > 1 && nearTableOffset+g.TableBytes() <= partitionOffset
	}
	return g.Format > 1 && g.Table.Offset == DataOffset+g.ColumnBytes()
}

// Grown returns the geometry of a larger volume. Its table is a new one, unless the old one
// can stay where it is. memberBytes is the room that the members have.
func (g Geometry) Grown(volumeBytes, memberBytes int64) Geometry {
	if g.VolumeBytes = volumeBytes; !g.validTable() {
		g.Table = Table{Offset: DataOffset + g.ColumnBytes(), Salt: randomToken()}
		return g.WithLog(memberBytes)
	}
	return g
}
