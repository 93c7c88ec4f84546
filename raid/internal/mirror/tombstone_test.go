package mirror

import (
	"slices"
	"testing"

	"ssrd/internal/disk/blockdev"
)

func TestAnySectorOfATombstoneShowsWhereverTheBuffersAreCut(t *testing.T) {
	const offset = 7 * blockdev.BlockBytes
	tombstone := make([]byte, blockdev.BlockBytes)
	putTombstone(tombstone, offset)
	for at := 0; at < len(tombstone); at += tombstoneSectorBytes {
		torn := make([]byte, blockdev.BlockBytes)
		copy(torn[at:], tombstone[:tombstoneSectorBytes])
		if !isTombstone(torn, offset) || isTombstone(torn, 0) {
			t.Errorf("the sector at %d is not a tombstone in its own place alone", at)
		}
		for _, length := range []int{1, 5, 511, 512, 700, 4096} {
			if !mayHoldTombstone(slices.Collect(slices.Chunk(torn, length))) {
				t.Errorf("the sector at %d is missed in buffers of %d bytes", at, length)
			}
		}
	}
	if mayHoldTombstone([][]byte{[]byte("ssrd: some other text")}) {
		t.Error("other text passes for a tombstone")
	}
}
