package mirror

import (
	"github.com/zeebo/xxh3"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/blockset"
	"ssrd/raid/internal/membership"
)

// Receipt says what a rebuild has written to one window of its target. Reading that back later, with
// many others, saves a flush and a turn of the disk for each, and gets past the disk's cache.
type Receipt struct {
	blockset.Range
	link *membership.Link
	hash uint64
}

// Holds reports whether a window, which has been flushed, is still as it was written. If not, a client
// may have written there since, so only another repair can tell.
func (r *Repairer) Holds(receipt Receipt) bool {
	got, offset := r.scratch.buffer(0, receipt.Length), r.mirror.DataOffset+receipt.Offset
	receipt.link.Uncache(offset, receipt.Length)
	err := <-receipt.link.Start(blockdev.Request{Op: blockdev.OpRead, Offset: offset, Length: receipt.Length, Buffers: [][]byte{got}}, true)
	if drive.Abandonment(err) != nil {
		*r.scratch = scratch{}
	}
	return err == nil && xxh3.Hash(got) == receipt.hash
}
