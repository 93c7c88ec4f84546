package checksum

import (
	"testing"

	"ssrd/raid/internal/superblock"
)

func TestEachStartProbesOtherPlacesInTheData(t *testing.T) {
	for _, pages := range []int64{1, 2, 7, 8, 15, 4096} {
		for generation := range uint64(100) {
			before, repeated := probeOffsets(pages, generation), 0
			for i, offset := range probeOffsets(pages, generation+1) {
				if page := (offset - superblock.DataOffset) / superblock.TablePageSpanBytes; page < 0 || page >= pages {
					t.Fatalf("page %d of %d is probed", page, pages)
				}
				if offset == before[i] {
					repeated++
				}
			}
			// One hit in the disk's cache is allowed for. Only a large table is probed at all.
			if pages == 4096 && repeated > 1 {
				t.Errorf("generation %d repeats %d probes", generation+1, repeated)
			}
		}
	}
}
