package mirror

import (
	"bytes"
	"encoding/binary"

	"ssrd/internal/disk/blockdev"
)

// A tombstone fills a block that a rebuilt copy lacks, and that its superblock has no room to mark. It needs
// no other record, so it outlasts a damaged table. Each sector has the text and the block's offset in the
// column, so that a torn write leaves a tombstone too.
const (
	tombstoneText        = "ssrd: lost block"
	tombstoneSectorBytes = 512
)

func tombstoneHead(offset int64) []byte {
	return binary.LittleEndian.AppendUint64([]byte(tombstoneText), uint64(offset))
}

func putTombstone(block []byte, offset int64) {
	clear(block)
	for at := 0; at < blockdev.BlockBytes; at += tombstoneSectorBytes {
		copy(block[at:], tombstoneHead(offset))
	}
}

func isTombstone(block []byte, offset int64) bool {
	for at := 0; at < len(block); at += tombstoneSectorBytes {
		if beginsLikeTombstone(block[at:]) && bytes.HasPrefix(block[at:], tombstoneHead(offset)) {
			return true
		}
	}
	return false
}

// mayHoldTombstone is the quick look that every read takes at its blocks, wherever the buffers cut them.
func mayHoldTombstone(buffers [][]byte) bool {
	at := 0
	for _, buffer := range buffers {
		for ; at < len(buffer); at += tombstoneSectorBytes {
			if beginsLikeTombstone(buffer[at:]) {
				return true
			}
		}
		at -= len(buffer)
	}
	return false
}

func beginsLikeTombstone(p []byte) bool {
	length := min(len(p), len(tombstoneText))
	return p[0] == tombstoneText[0] && string(p[:length]) == tombstoneText[:length]
}
