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
	r.sums = checksum.Append(r.sums[:0], io.Buffers)
	start := io.Offset - r.mirror.DataOffset
	verdict := r.mirror.Table.Verify(start, r.sums)
	r.sums = r.sums[:copy(r.sums, r.sums[(r.Offset-start)/blockdev.BlockBytes:][:r.Length/blockdev.BlockBytes])]
	return verdict
}

// verifyFromDisk ends a read whose checksums are not in memory.
func (r *Request) verifyFromDisk() {
	want := make([]checksum.Sum, len(r.sums))
	err := r.mirror.Table.Load(r.Offset, want)
	if err != nil || !slices.EqualFunc(want, r.sums, func(want, got checksum.Sum) bool { return !want.Known() || want == got }) {
		r.readSlowly(r.transfers[0].link, nil)
		return
	}
	r.Completion.Done(nil)
}

// checksumUnalignedWrite finds the checksums of a write that covers blocks only in part. It reads
// them first, so that old damage does not get a new checksum, and makes the copies equal
// there, so that the checksum is right for all.
func (r *Request) checksumUnalignedWrite() error {
	m := r.mirror
	repairer := Repairer{mirror: m, scratch: new(scratch), thorough: true, level: true}
	end := r.Offset + r.Length
	var head, tail []byte
	if r.Offset > r.lock.Start {
		block, err := repairer.read(r.lock.Start, blockdev.BlockBytes, true)
		if err != nil {
			return err
		}
		head = slices.Clone(block)
	}
	if last := r.lock.End - blockdev.BlockBytes; end < r.lock.End && head != nil && last == r.lock.Start {
		tail = head
	} else if end < r.lock.End {
		var err error
		if tail, err = repairer.read(last, blockdev.BlockBytes, true); err != nil {
			return err
		}
	}
	buffers := r.Buffers
	if r.Op == blockdev.OpZero {
		// Whole blocks of zeros are left out, since a zeroing can be long.
		whole := max(0, blockdev.RoundDown(end)-blockdev.RoundUp(r.Offset))
		buffers = [][]byte{make([]byte, r.Length-whole)}
	}
	before, after := head[:r.Offset-r.lock.Start], tail[int64(len(tail))-(r.lock.End-end):]
	r.sums = checksum.Append(r.sums[:0], slices.Concat([][]byte{before}, buffers, [][]byte{after}))
	return nil
}

// recordSums follows a write that has been carried out, or has failed and left its blocks
// in doubt.
func (r *Request) recordSums(failed bool) {
	table, start, end := r.mirror.Table, r.lock.Start, r.lock.End
	switch {
	case failed:
		table.Fill(start, end-start, checksum.Unknown, true)
	case r.Op == blockdev.OpWrite:
		table.Set(start, r.sums)
	case r.Op == blockdev.OpTrim:
		table.Fill(start, end-start, checksum.Trimmed, true)
	default:
		table.Fill(start, end-start, checksum.Zeros, !r.NoHole)
		if r.Offset > start {
			table.Set(start, r.sums[:1])
		}
		if r.Offset+r.Length < end {
			table.Set(end-blockdev.BlockBytes, r.sums[len(r.sums)-1:])
		}
	}
}
