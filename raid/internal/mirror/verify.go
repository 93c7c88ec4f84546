package mirror

import (
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/checksum"
)

// MaxPaddedReads bounds the reads of a volume that are widened at a time, and so the memory
// for that: 16 MiB. Further ones read their checksums from the table.
const MaxPaddedReads = 128

func (r *Request) aligned() bool { return (r.Offset|r.Length)%blockdev.BlockBytes == 0 }

// prepareToVerify sees to it that a read's checksums will be at hand when it completes.
func (r *Request) prepareToVerify() {
	table := r.mirror.Table
	source := table.SourceOf(r.Offset, r.Length)
	r.verified = source != checksum.Nothing
	if source == checksum.Disk || source == checksum.Summaries && !r.pad() {
		table.Prefetch(r.Offset)
	}
}

// pad widens a read to whole groups, and reports false if there is no memory for that.
func (r *Request) pad() bool {
	m, io := r.mirror, &r.transfers[0].io.Request
	head, tail := r.Offset%checksum.GroupBytes, -(r.Offset+r.Length)&(checksum.GroupBytes-1)
	if head+tail == 0 {
		return true
	}
	if r.Offset+r.Length+tail > m.Metadata.Geometry().ColumnBytes() {
		return false
	}
	select {
	case r.padding = <-m.Paddings:
	default:
		if int(m.paddingsMade.Add(1)) > cap(m.Paddings) {
			m.paddingsMade.Add(-1)
			return false
		}
		r.padding = blockdev.AlignedBuffer(2 * checksum.GroupBytes)
	}
	r.padded = append(append(append(r.padded[:0], r.padding[:head]), r.Buffers...), r.padding[head:head+tail])
	io.Offset, io.Length = io.Offset-head, io.Length+head+tail
	io.Buffers = slices.DeleteFunc(r.padded, func(buffer []byte) bool { return len(buffer) == 0 })
	return true
}

// repairPadded ends a widened read that went wrong. The fault may lie in the padding, where
// it would otherwise be met again by each read of a neighbour.
func (r *Request) repairPadded() {
	m, t := r.mirror, &r.transfers[0]
	repairer := Repairer{suspect: t.link, suspectErr: t.err, speculative: true}
	_ = m.readWindows(&repairer, t.io.Request.Offset-m.DataOffset, t.io.Request.Length, func([]byte) {}) // the read below decides
	r.readSlowly(nil, nil)
}

func (r *Request) releasePadding() {
	if r.padding != nil {
		r.mirror.Paddings <- r.padding
		clear(r.padded)
		r.padding = nil
	}
}

// verify judges what was read, padding included. A write that overlaps the read can make it
// Bad, and the Repairer then finds nothing wrong.
func (r *Request) verify() checksum.Verdict {
	io := &r.transfers[0].io.Request
	table, start := r.mirror.Table, io.Offset-r.mirror.DataOffset
	r.sums = table.Hash.Append(r.sums[:0], io.Buffers)
	verdict := table.Verify(start, r.sums, r.sums)
	if verdict == checksum.Bad && table.Hash != checksum.CRC32C {
		// An upgraded array has these until its first scrub.
		verdict = table.Verify(start, r.sums, checksum.CRC32C.Append(nil, io.Buffers))
	}
	r.sums = r.sums[:copy(r.sums, r.sums[(r.Offset-start)/blockdev.BlockBytes:][:r.Length/blockdev.BlockBytes])]
	return verdict
}

// verifyFromDisk ends a read whose checksums are not in memory.
func (r *Request) verifyFromDisk() {
	want := make([]checksum.Sum, len(r.sums))
	err := r.mirror.Table.Load(r.Offset, want)
	others := r.sums
	if slices.ContainsFunc(want, checksum.Sum.Weak) && r.mirror.Table.Hash != checksum.CRC32C {
		others = checksum.CRC32C.Append(nil, r.Buffers)
	}
	for i := range want {
		if err != nil || !want[i].Admits(r.sums[i], others[i]) {
			r.readSlowly(r.transfers[0].link, nil)
			return
		}
	}
	r.Completion.Done(nil)
}
