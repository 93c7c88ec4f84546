// Package probe names what is on a disk, so that a refusal can say what it saved.
//
// Only a disk whose first and last MiB are zero counts as blank. The signatures
// merely choose the words, so one that is missing here endangers nothing. The package also has
// the marks by which members and cache disks know each other.
package probe

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"ssrd/internal/disk/blockdev"
)

// edgeBytes is how much is read at each end of a disk.
const edgeBytes = 1 << 20

// Identify returns a phrase such as "an ext4 file system", or "" for a blank disk.
func Identify(device blockdev.Device) (content string, err error) {
	disk, err := readEdges(device)
	if err != nil {
		return "", err
	}
	return disk.content(), nil
}

func readEdges(device blockdev.Device) (_ edges, err error) {
	info := device.Info()
	length := int(min(info.SizeBytes, edgeBytes))
	disk := edges{head: blockdev.AlignedBuffer(length), tail: blockdev.AlignedBuffer(length), sizeBytes: info.SizeBytes}
	if length == 0 {
		return disk, nil
	}
	if err = blockdev.ReadAt(device, disk.head, 0); err == nil {
		err = blockdev.ReadAt(device, disk.tail, disk.tailOffset())
	}
	if err != nil {
		return edges{}, fmt.Errorf("cannot tell what is on %s: %w", info.Name, err)
	}
	return disk, nil
}

// edges are the two ends of a disk.
type edges struct {
	head, tail []byte
	sizeBytes  int64
}

func (e edges) tailOffset() int64 { return e.sizeBytes - int64(len(e.tail)) }

func (e edges) content() string {
	if IsZero(e.head) && IsZero(e.tail) {
		return ""
	}
	return cmp.Or(e.signature(), "unknown data")
}

// Signature names a known format that shows in the first bytes of a disk, or is "".
func Signature(head []byte) string { return edges{head: head, sizeBytes: math.MaxInt64}.signature() }

func (e edges) signature() string {
	for _, s := range e.signatures() {
		if slices.ContainsFunc(s.offsets, func(offset int64) bool { return e.has(s.magic, offset) }) {
			return s.content
		}
	}
	return ""
}

// IsZero reports whether every byte is zero.
func IsZero(p []byte) bool { return len(p) == 0 || p[0] == 0 && bytes.Equal(p[1:], p[:len(p)-1]) }

func (e edges) has(magic string, offset int64) bool {
	part := e.head
	if offset >= e.tailOffset() {
		part, offset = e.tail, offset-e.tailOffset()
	}
	end := offset + int64(len(magic))
	return offset >= 0 && end <= int64(len(part)) && string(part[offset:end]) == magic
}

type signature struct {
	content string
	magic   string
	offsets []int64
}

// signatures are in order of precedence. A container goes before what may show
// through it, and the boot sector's mark, which many formats carry, goes last.
func (e edges) signatures() []signature {
	const kib = 1024
	at := func(offsets ...int64) []int64 { return offsets }
	end := e.sizeBytes
	return []signature{
		// Metadata versions 1.1, 1.2, 1.0 and 0.90.
		{"a Linux md RAID member", "\xfc\x4e\x2b\xa9", at(0, 4*kib, (end-8*kib)&^(4*kib-1), end&^(64*kib-1)-64*kib)},
		{"a LUKS encrypted volume", "LUKS\xba\xbe", at(0)},
		// The label's type, which wipefs erases. It leaves the LABELONE that comes before.
		{"an LVM physical volume", "LVM2 001", at(24, 512+24, 1024+24, 1536+24)},
		{"a Ceph BlueStore volume", "bluestore block device", at(0)},
		{"a qcow2 disk image", "QFI\xfb", at(0)},
		{"a GPT partition table", gptMagic, at(512, 4*kib)},
		{"an XFS file system", "XFSB", at(0)},
		{"a btrfs file system", "_BHRfS_M", at(64*kib + 64)},
		{"swap space", "SWAPSPACE2", at(4*kib-10, 8*kib-10, 16*kib-10, 64*kib-10)},
		{"an NTFS file system", "NTFS    ", at(3)},
		{"an exFAT file system", "EXFAT   ", at(3)},
		{"a FAT file system", "FAT32   ", at(82)},
		{"a FAT file system", "FAT1", at(54)},
		{"an ISO 9660 image", "\x01CD001", at(32 * kib)},
		{"an " + e.extVersion() + " file system", "\x53\xef", at(extSuperblock + 56)},
		{gptBackup, gptMagic, at(end-512, end-4*kib)},
		{"an MBR partition table", bootMark, at(bootMarkOffset)},
	}
}

const (
	gptBackup     = "the backup of a GPT partition table"
	extSuperblock = 1024
)

// extVersion tells the three apart by their feature flags.
func (e edges) extVersion() string {
	const (
		compatibleOffset, incompatibleOffset = extSuperblock + 92, extSuperblock + 96
		hasJournal                           = 0x4
		extentsOr64BitOrFlexGroups           = 0x40 | 0x80 | 0x200
	)
	switch {
	case len(e.head) < incompatibleOffset+4:
	case binary.LittleEndian.Uint32(e.head[incompatibleOffset:])&extentsOr64BitOrFlexGroups != 0:
		return "ext4"
	case binary.LittleEndian.Uint32(e.head[compatibleOffset:])&hasJournal != 0:
		return "ext3"
	}
	return "ext2"
}
