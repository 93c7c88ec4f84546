package probe

import (
	"bytes"
	"encoding/binary"

	"ssrd/internal/disk/blockdev"
)

// The label is the first sector of a cache disk, or of a member of format 2: an MBR whose one
// partition has the type "non-FS data". Other tools then see that the disk is taken.
const (
	// LabelBytes is the length of the label proper.
	LabelBytes = 512
	// The partition must cover unused space, so that nothing which the disk holds shows
	// at either end of it.
	PartitionOffset, PartitionBytes = 512 << 10, 512 << 10
	// A cache disk's is shorter, or versions without cache disks would take it for a damaged
	// member, and offer to wipe it.
	cachePartitionBytes = PartitionBytes / 2

	// A label starts with "int 18h", which sends a BIOS on to the next disk, and then a name.
	memberLabelStart = "\xcd\x18ssrd member\x00\x00\x00"
	cacheLabelStart  = "\xcd\x18ssrd cache\x00\x00\x00\x00"
	diskIDOffset     = 440
	entryOffset      = 446
	bootMarkOffset   = 510
	bootMark         = "\x55\xaa"
	nonFileSystem    = 0xda
)

// MemberLabel returns the first 4 KiB of a member.
func MemberLabel(id [16]byte, info blockdev.Info) []byte {
	return label(memberLabelStart, PartitionBytes, id, info)
}

// CacheLabel returns the first 4 KiB of a cache disk. Disks of one host should differ in the
// first four bytes of id, which become the MBR's disk identifier.
func CacheLabel(id [16]byte, info blockdev.Info) []byte {
	return label(cacheLabelStart, cachePartitionBytes, id, info)
}

func label(start string, partitionBytes int64, id [16]byte, info blockdev.Info) []byte {
	block, sector := blockdev.AlignedBuffer(blockdev.BlockBytes), int64(max(info.SectorBytes, LabelBytes))
	copy(block[copy(block, start):], id[:])
	copy(block[diskIDOffset:], id[:4])
	entry := block[entryOffset:]
	copy(entry, []byte{0, 0xfe, 0xff, 0xff, nonFileSystem, 0xfe, 0xff, 0xff}) // addressed by LBA only
	binary.LittleEndian.PutUint32(entry[8:], uint32(PartitionOffset/sector))
	binary.LittleEndian.PutUint32(entry[12:], uint32(partitionBytes/sector))
	copy(block[bootMarkOffset:], bootMark)
	return block
}

// IsLabel goes by the partition table, so it is false once a tool has changed that.
func IsLabel(sector []byte) bool {
	if !HasBootMark(sector) {
		return false
	}
	entry, others := sector[entryOffset:], sector[entryOffset+16:bootMarkOffset]
	first, count := binary.LittleEndian.Uint32(entry[8:]), binary.LittleEndian.Uint32(entry[12:])
	if bytes.HasPrefix(sector, []byte(cacheLabelStart)) {
		count *= PartitionBytes / cachePartitionBytes
	}
	ours := first == count && (first == PartitionOffset/LabelBytes || first == PartitionOffset/blockdev.BlockBytes)
	return entry[4] == nonFileSystem && ours && IsZero(others)
}

// HasBootMark also finds a partition table that was written around a superblock's magic,
// by a tool that keeps a disk's boot code. In a superblock these two bytes are padding.
func HasBootMark(sector []byte) bool {
	return len(sector) >= LabelBytes && bytes.HasPrefix(sector[bootMarkOffset:], []byte(bootMark))
}
