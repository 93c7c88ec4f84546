package probe

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"math"

	"ssrd/internal/disk/blockdev"
)

const (
	gptMagic                  = "EFI PART"
	gptRevision               = 1 << 16
	gptHeaderBytes            = 92
	gptEntries, gptEntryBytes = 128, 128
	// The entries lie clear of the bitmaps. parted moves them to usualEntriesSector.
	entriesOffset, entriesBytes = 28 << 10, gptEntries * gptEntryBytes
	usualEntriesSector          = 2

	// diskGUIDStart tells our header from any other, even once wipefs has erased its magic.
	diskGUIDStart = "ssrd"
	// partitionType is 64727373-8f1c-4b6e-9d35-52a7c0e4b1d9, for which no system has a use.
	partitionType = "ssrd\x1c\x8f\x6e\x4b\x9d\x35\x52\xa7\xc0\xe4\xb1\xd9"
	partitionName = "ssrd member"
)

type gptHeader struct {
	Magic                         [8]byte
	Revision, Length, Checksum, _ uint32
	OwnSector, OtherSector        uint64
	FirstUsable, LastUsable       uint64
	GUID                          [16]byte
	EntriesSector                 uint64
	Entries, EntryBytes           uint32
	EntriesChecksum               uint32
}

type gptEntry struct {
	Type [16]byte
	// These two are the partition's GUID. It repeats Last, so that a partition which was shrunk is noticed.
	ID          [10]byte
	WrittenLast [6]byte

	First, Last, _ uint64
	Name           [36]uint16
}

// versionNotice starts a GPT, since that displaces the superblock. It is the first 20 bytes of one of
// format 3, so earlier releases say that the disk is a newer member. As boot code its magic is two
// jumps, which both land on nextBootDisk.
var versionNotice = func() string {
	notice := make([]byte, 128)
	copy(notice, MemberMagic)
	binary.LittleEndian.PutUint32(notice[12:], 3)
	binary.LittleEndian.PutUint32(notice[16:], 20)
	binary.LittleEndian.PutUint32(notice[8:], crc32.Checksum(notice[12:20], crc32.MakeTable(crc32.Castagnoli)))
	copy(notice[2+MemberMagic[1]:], nextBootDisk)
	copy(notice[4+MemberMagic[3]:], nextBootDisk)
	return string(notice)
}()

// HasVersionNotice reports whether a sector only starts like a superblock, for the sake of earlier releases.
func HasVersionNotice(sector []byte) bool { return bytes.HasPrefix(sector, []byte(versionNotice)) }

func (l Label) gptPieces(id [16]byte) []Piece {
	sector := l.SectorBytes
	last, entriesSectors := uint64(l.CoveredBytes/sector-1), uint64(entriesBytes/sector)
	entry := gptEntry{Type: [16]byte([]byte(partitionType)), ID: [10]byte(id[:]), First: uint64(CoveringOffset / sector), Last: last - entriesSectors - 1}
	copy(entry.WrittenLast[:], binary.LittleEndian.AppendUint64(nil, entry.Last))
	for i, letter := range partitionName {
		entry.Name[i] = uint16(letter)
	}
	entries := blockdev.AlignedBuffer(entriesBytes)
	_, _ = binary.Encode(entries, binary.LittleEndian, entry) // it fits
	putHeader := func(p []byte, own, other, entriesSector uint64) {
		h := gptHeader{
			Magic: [8]byte([]byte(gptMagic)), Revision: gptRevision, Length: gptHeaderBytes, OwnSector: own, OtherSector: other,
			FirstUsable: entry.First, LastUsable: entry.Last, GUID: id, EntriesSector: entriesSector,
			Entries: gptEntries, EntryBytes: gptEntryBytes, EntriesChecksum: crc32.ChecksumIEEE(entries),
		}
		copy(h.GUID[:], diskGUIDStart)
		_, _ = binary.Encode(p, binary.LittleEndian, h)
		h.Checksum = crc32.ChecksumIEEE(p[:gptHeaderBytes])
		_, _ = binary.Encode(p, binary.LittleEndian, h)
	}
	backup := blockdev.AlignedBuffer(entriesBytes + int(sector))
	putHeader(backup[copy(backup, entries):], last, 1, entry.Last+1)
	// The header comes with the rest of its block.
	header := blockdev.AlignedBuffer(int(blockdev.RoundUp(2*sector) - sector))
	putHeader(header, 1, last, uint64(entriesOffset/sector))
	pieces := []Piece{
		{int64(entry.Last+1) * sector, backup},
		{entriesOffset, entries},
		{sector, header},
		{0, mbr(versionNotice, id, protective, 1, math.MaxUint32)[:sector]},
	}
	if sector < blockdev.BlockBytes { // no outdated superblock may stay behind
		pieces = append(pieces, Piece{blockdev.BlockBytes, blockdev.AlignedBuffer(blockdev.BlockBytes)})
	}
	return pieces
}

// decodeOurHeader checks no checksum: a header that is damaged is still ours.
func decodeOurHeader(p []byte) (h gptHeader, ours bool) {
	_, err := binary.Decode(p, binary.LittleEndian, &h)
	return h, err == nil && bytes.HasPrefix(h.GUID[:], []byte(diskGUIDStart)) && h.Entries == gptEntries && h.EntryBytes == gptEntryBytes
}

// isOurEntry allows for a partition that a tool has enlarged with its disk.
func isOurEntry(p []byte) bool {
	var e gptEntry
	_, err := binary.Decode(p, binary.LittleEndian, &e)
	written := binary.LittleEndian.Uint64(append(e.WrittenLast[:], 0, 0))
	return err == nil && string(e.Type[:]) == partitionType && isSectorAt(e.First, CoveringOffset) && e.Last >= written
}

// EraseEntry zeroes the entry of our partition in a copy of a disk's first MiB.
func EraseEntry(head []byte) {
	if entry := head[entriesOffset:][:gptEntryBytes]; isOurEntry(entry) {
		clear(entry)
	}
}

// gptState is what has become of a member's GPT.
type gptState uint8

const (
	noGPT gptState = iota
	gptInPlace
	gptRewritten // with the same partition, but the entries in their usual sector
	foreignGPT
)

// eraseGPT is EraseLabel for the header and the entries.
func eraseGPT(head []byte, read func(offset, length int64) []byte) (state gptState) {
	for sector := int64(LabelBytes); sector <= blockdev.BlockBytes; sector *= 2 {
		header := head[sector:] // or, with sectors half as large, the usual place of the entries
		if h, ours := decodeOurHeader(header); ours {
			offset := int64(h.EntriesSector) * sector
			if state = gptInPlace; h.EntriesSector == usualEntriesSector {
				state = gptRewritten
			} else if offset != entriesOffset {
				return foreignGPT
			}
			// Entries that the header does not vouch for are what a cut has left.
			entries := read(offset, entriesBytes)
			if crc32.ChecksumIEEE(entries) == h.EntriesChecksum && (!isOurEntry(entries) || !IsZero(entries[gptEntryBytes:])) {
				return foreignGPT
			}
			clear(header[:gptHeaderBytes])
		} else if bytes.HasPrefix(header, []byte(gptMagic)) {
			return foreignGPT
		} else if isOurEntry(header) {
			clear(header[:gptEntryBytes])
		}
	}
	return state
}
