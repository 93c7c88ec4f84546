package superblock

import (
	"encoding/binary"
	"hash/crc32"

	"ssrd/internal/disk/blockdev"
)

// Notes are what the array's owner keeps on the members. No data depends on them, so they stay out of the
// superblock and its rounds. Two copies are written in turn, and a torn one leaves the other.
const (
	NotesOffset    = 640 << 10
	NotesAreaBytes = 2 * notesCopyBytes
	MaxNotesBytes  = notesCopyBytes - notesHeaderBytes

	notesCopyBytes = 32 << 10
	// The header has the magic, a CRC32C of what follows, the length of the text, and the sequence number.
	notesMagic                                       = "SSRDNOTE"
	notesCRCField, notesLengthField, notesCountField = 8, 12, 16
	notesHeaderBytes                                 = 24
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Notes with a higher Sequence are newer.
type Notes struct {
	Sequence uint64
	Text     []byte
}

// Encode gives whole blocks, and their offset on a member. Text has at most MaxNotesBytes.
func (n Notes) Encode() (raw []byte, memberOffset int64) {
	end := notesHeaderBytes + len(n.Text)
	raw = blockdev.AlignedBuffer((end + Bytes - 1) / Bytes * Bytes)
	copy(raw, notesMagic)
	binary.LittleEndian.PutUint32(raw[notesLengthField:], uint32(len(n.Text)))
	binary.LittleEndian.PutUint64(raw[notesCountField:], n.Sequence)
	copy(raw[notesHeaderBytes:], n.Text)
	binary.LittleEndian.PutUint32(raw[notesCRCField:], crc32.Checksum(raw[notesLengthField:end], castagnoli))
	return raw, NotesOffset + int64(n.Sequence%2)*notesCopyBytes
}

// OrNewerIn returns the newest of these notes and the whole ones in a member's area.
func (n Notes) OrNewerIn(area []byte) Notes {
	for _, raw := range [][]byte{area[:notesCopyBytes], area[notesCopyBytes:]} {
		length, sequence := binary.LittleEndian.Uint32(raw[notesLengthField:]), binary.LittleEndian.Uint64(raw[notesCountField:])
		if string(raw[:notesCRCField]) != notesMagic || length > MaxNotesBytes || sequence <= n.Sequence {
			continue
		}
		if end := notesHeaderBytes + length; crc32.Checksum(raw[notesLengthField:end], castagnoli) == binary.LittleEndian.Uint32(raw[notesCRCField:]) {
			n = Notes{sequence, raw[notesHeaderBytes:end]}
		}
	}
	return n
}
