package probe

import (
	"bytes"
	"encoding/binary"
	"math"

	"ssrd/internal/disk/blockdev"
)

// A label is a partition table with one partition, by which other tools see that a disk is taken.
// They look for signatures at both ends of a partition, so both must lie in unused space.
const (
	// LabelBytes is the length of an MBR.
	LabelBytes = 512
	// The partition of a short label ends before the data.
	PartitionOffset, PartitionBytes = 512 << 10, 512 << 10
	// A cache disk's is shorter, or versions without cache disks would take it for a damaged
	// member, and offer to wipe it.
	cachePartitionBytes = PartitionBytes / 2
	// CoveringOffset is where a partition starts that covers the data. A few formats are looked for
	// at 1, 2 or 4 MiB. From a round offset, a stripe over two columns would put them just there.
	CoveringOffset = PartitionOffset + blockdev.BlockBytes

	// A label starts with "int 18h", which sends a BIOS on to the next disk, and then a name.
	nextBootDisk     = "\xcd\x18"
	memberLabelStart = nextBootDisk + "ssrd member\x00\x00\x00"
	cacheLabelStart  = nextBootDisk + "ssrd cache\x00\x00\x00\x00"
	// writtenCountOffset repeats a covering partition's length, so that one which was shrunk is noticed.
	writtenCountOffset = 432
	diskIDOffset       = 440
	entryOffset        = 446
	bootMarkOffset     = 510
	bootMark           = "\x55\xaa"

	nonFileSystem, protective = 0xda, 0xee
)

// Label describes a member's label. The zero value is none.
type Label struct {
	SectorBytes int64
	// CoveredBytes is the size of the disk, or 0 for a short label.
	CoveredBytes int64
}

// Piece is a part of a label, and its place on the disk.
type Piece struct {
	Offset int64
	Bytes  []byte
}

// ShortLabel suits any member.
func ShortLabel(info blockdev.Info) Label {
	if info.Image {
		return Label{SectorBytes: LabelBytes}
	}
	return Label{SectorBytes: int64(max(info.SectorBytes, LabelBytes))}
}

// CoveringLabel is for a member whose last MiB holds no data. It is a GPT only where an MBR cannot reach.
func CoveringLabel(info blockdev.Info) Label {
	return Label{ShortLabel(info).SectorBytes, info.SizeBytes}
}

// IsGPT is true of a label that has the first 8 KiB to itself.
func (l Label) IsGPT() bool { return l.CoveredBytes > math.MaxUint32*l.SectorBytes }

// Pieces are to be written in order. EraseLabel knows any mix of their sectors with an earlier label's.
func (l Label) Pieces(id [16]byte) []Piece {
	switch {
	case l == Label{}:
		return nil
	case l.CoveredBytes == 0:
		return []Piece{{0, mbr(memberLabelStart, id, nonFileSystem, PartitionOffset/l.SectorBytes, PartitionBytes/l.SectorBytes)}}
	case l.IsGPT():
		return l.gptPieces(id)
	}
	count := (l.CoveredBytes - CoveringOffset) / l.SectorBytes
	block := mbr(memberLabelStart, id, nonFileSystem, CoveringOffset/l.SectorBytes, count)
	binary.LittleEndian.PutUint32(block[writtenCountOffset:], uint32(count))
	return []Piece{{0, block}}
}

// CacheLabel returns the first 4 KiB of a cache disk. Disks of one host should differ in the
// first four bytes of id, which become the MBR's disk identifier.
func CacheLabel(id [16]byte, info blockdev.Info) []byte {
	sector := ShortLabel(info).SectorBytes
	return mbr(cacheLabelStart, id, nonFileSystem, PartitionOffset/sector, cachePartitionBytes/sector)
}

func mbr(start string, id [16]byte, kind byte, firstSector, sectors int64) []byte {
	block := blockdev.AlignedBuffer(blockdev.BlockBytes)
	copy(block[copy(block, start):], id[:])
	entry := block[entryOffset:]
	if kind == protective {
		copy(entry, []byte{0, 0, 2, 0, kind, 0xff, 0xff, 0xff})
	} else {
		copy(block[diskIDOffset:], id[:4])
		copy(entry, []byte{0, 0xfe, 0xff, 0xff, kind, 0xfe, 0xff, 0xff}) // addressed by LBA only
	}
	binary.LittleEndian.PutUint32(entry[8:], uint32(firstSector))
	binary.LittleEndian.PutUint32(entry[12:], uint32(sectors))
	copy(block[bootMarkOffset:], bootMark)
	return block
}

// onlyPartition has the kind 0 unless the MBR's other entries are empty.
func onlyPartition(sector []byte) (kind byte, first, count uint32) {
	if len(sector) < LabelBytes || !IsZero(sector[entryOffset+16:bootMarkOffset]) {
		return 0, 0, 0
	}
	entry := sector[entryOffset:]
	return entry[4], binary.LittleEndian.Uint32(entry[8:]), binary.LittleEndian.Uint32(entry[12:])
}

// isSectorAt allows for a disk that was labelled with another size of sector than it has now.
func isSectorAt(sector uint64, offset uint64) bool {
	for bytes := uint64(LabelBytes); bytes <= blockdev.BlockBytes; bytes *= 2 {
		if sector == offset/bytes {
			return true
		}
	}
	return false
}

// IsShortLabel goes by the partition table, so it is false once a tool has changed that.
func IsShortLabel(sector []byte) bool {
	kind, first, count := onlyPartition(sector)
	if bytes.HasPrefix(sector, []byte(cacheLabelStart)) {
		count *= PartitionBytes / cachePartitionBytes
	}
	return HasBootMark(sector) && kind == nonFileSystem && first == count && isSectorAt(uint64(first), PartitionOffset)
}

// isCoveringMBR needs no boot mark, which is all that wipefs erases.
func isCoveringMBR(sector []byte) bool {
	switch kind, first, count := onlyPartition(sector); kind {
	case nonFileSystem:
		return isSectorAt(uint64(first), CoveringOffset) && count >= binary.LittleEndian.Uint32(sector[writtenCountOffset:])
	case protective:
		return HasVersionNotice(sector)
	}
	return false
}

// Traces are what is left of a label.
type Traces struct {
	Labelled bool
	// Repaired is set for a GPT that parted has written anew, as it offers to on a disk that has grown.
	// It first zeroes the start of the disk, and its entries then reach up to 24 KiB.
	Repaired bool
}

// EraseLabel zeroes what belongs to a label in a copy of a disk's first 8 KiB. It leaves a label whose
// partitions a tool has changed, except by enlarging ours. read returns zeros for what it cannot read.
func EraseLabel(head []byte, read func(offset, length int64) []byte) Traces {
	gpt := eraseGPT(head, read)
	kind, _, _ := onlyPartition(head)
	switch {
	case gpt == foreignGPT:
		return Traces{}
	case IsShortLabel(head) || isCoveringMBR(head):
		clear(head[:LabelBytes])
		return Traces{Labelled: true, Repaired: gpt == gptRewritten || kind == protective && gpt == noGPT}
	}
	return Traces{Labelled: gpt != noGPT && !HasBootMark(head), Repaired: gpt == gptRewritten}
}

// HasBootMark also finds a partition table that was written around a superblock's magic,
// by a tool that keeps a disk's boot code. In a superblock these two bytes are padding.
func HasBootMark(sector []byte) bool {
	return len(sector) >= LabelBytes && bytes.HasPrefix(sector[bootMarkOffset:], []byte(bootMark))
}
