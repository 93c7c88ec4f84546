package inspect

import (
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/probe"
	"ssrd/raid/internal/superblock"
)

// otherUse names what has been written over a member of which a superblock is left, or is "".
// Many formats overwrite only part of our metadata, and some, such as ZFS, none of it.
func otherUse(device blockdev.Device, found superblock.Found) string {
	head := blockdev.AlignedBuffer(superblock.DataOffset)
	copy(head, found.Strange)
	for _, r := range found.Unused() {
		// A bad sector in space that we do not use is no reason to give up a member.
		if part := head[r.Offset:r.End()]; r.End() > device.Info().SizeBytes || readTwice(device, part, r.Offset) != nil {
			clear(part)
		}
	}
	probe.EraseEntry(head)
	clear(head[superblock.NotesOffset:][:superblock.NotesAreaBytes])
	if signature := probe.Signature(head); signature != "" {
		return signature
	}
	if signature := probe.Signature(head[probe.CoveringOffset:]); signature != "" {
		return signature + " in the partition"
	}
	strangeBlocks := 0
	for block := range slices.Chunk(head, blockdev.BlockBytes) {
		if !probe.IsZero(block) {
			strangeBlocks++
		}
	}
	// One block beside intact metadata is decay, or a misplaced write.
	if strangeBlocks > 1 || found.HeadLost && strangeBlocks > 0 {
		return "unknown data"
	}
	return ""
}
