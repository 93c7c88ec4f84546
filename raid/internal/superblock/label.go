package superblock

import (
	"bytes"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/probe"
)

// Label is the one that a member should have. Releases that wrote format 2 take any but the short one
// for a sign of reuse. On a member with no tail, a covering partition would end in the data.
func (g Geometry) Label(member blockdev.Info) probe.Label {
	switch {
	case g.Format == 1:
		return probe.Label{}
	case g.Format == 2 || g.BackupOffset(member.SizeBytes) == nearBackupOffset:
		return probe.ShortLabel(member)
	}
	return probe.CoveringLabel(member)
}

// Beside is where the copy that belongs at an offset goes, on a member that is to have a label.
func Beside(label probe.Label, offset int64) int64 {
	if offset == PrimaryOffset && label.IsGPT() {
		return displacedOffset
	}
	return offset
}

// bytesAt returns zeros for what cannot be read.
func (r *reading) bytesAt(offset, length int64) []byte {
	p := blockdev.AlignedBuffer(int(length))
	if offset+length > r.device.Info().SizeBytes || r.readBlock(p, offset) != nil {
		clear(p)
	}
	return p
}

// intactLabel is the label that the disk has in full, if any. first is its first block.
func (r *reading) intactLabel(first []byte) probe.Label {
	info := r.device.Info()
	switch {
	case !r.Labelled:
		return probe.Label{}
	case probe.IsShortLabel(first):
		return probe.ShortLabel(info)
	case info.SizeBytes < DataOffset+TailBytes:
		return probe.Label{}
	}
	label := probe.CoveringLabel(info)
	for _, piece := range label.Pieces(r.Member) {
		length := int64(len(piece.Bytes))
		if piece.Offset == 0 && !bytes.HasPrefix(first, piece.Bytes) || piece.Offset != 0 && !bytes.Equal(r.bytesAt(piece.Offset, length), piece.Bytes) {
			return probe.Label{}
		}
	}
	return label
}
