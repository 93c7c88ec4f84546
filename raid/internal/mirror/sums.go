package mirror

import (
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/blockset"
	"ssrd/raid/internal/checksum"
)

// checksumUnalignedWrite finds the checksums of a write that covers blocks only in part. It reads
// them first, so that old damage does not get a new checksum, and makes the copies equal
// there, so that the checksum is right for all.
func (r *Request) checksumUnalignedWrite() error {
	m := r.mirror
	repairer := Repairer{mirror: m, scratch: new(scratch), thorough: true, level: true, pinning: true}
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
	if m.Table == nil {
		return nil
	}
	buffers := r.Buffers
	if r.Op == blockdev.OpZero {
		// Whole blocks of zeros are left out, since a zeroing can be long.
		whole := max(0, blockdev.RoundDown(end)-blockdev.RoundUp(r.Offset))
		buffers = [][]byte{make([]byte, r.Length-whole)}
	}
	before, after := head[:r.Offset-r.lock.Start], tail[int64(len(tail))-(r.lock.End-end):]
	r.sums = m.Table.Hash.Append(r.sums[:0], slices.Concat([][]byte{before}, buffers, [][]byte{after}))
	return nil
}

// findLostSums keeps the sums that a write is about to replace, if any is that of a lost block.
func (r *Request) findLostSums() error {
	sums := make([]checksum.Sum, (r.lock.End-r.lock.Start)/blockdev.BlockBytes)
	err := r.mirror.Table.Load(r.lock.Start, sums)
	if slices.ContainsFunc(sums, checksum.Sum.Lost) {
		r.replaced, r.Provisional = sums, false
	}
	return err
}

// recordSums follows a write that has been carried out, or has failed and left its blocks
// in doubt. A lost block then stays so.
func (r *Request) recordSums(failed bool) {
	table, start, end := r.mirror.Table, r.lock.Start, r.lock.End
	switch {
	case table == nil:
	case failed && r.replaced != nil:
		for i, sum := range r.replaced {
			if !sum.Lost() {
				r.replaced[i] = checksum.Unknown
			}
		}
		table.Set(start, r.replaced)
	case failed:
		table.Fill(start, end-start, checksum.Unknown, true)
	case r.Op == blockdev.OpWrite:
		table.Set(start, r.sums)
	case r.Op == blockdev.OpTrim:
		table.Fill(start, end-start, checksum.Trimmed, true)
	default:
		// A flush may log these at any moment, so no block is given a sum that it has never had.
		if wholeStart, wholeEnd := blockdev.RoundUp(r.Offset), blockdev.RoundDown(r.Offset+r.Length); wholeStart < wholeEnd {
			table.Fill(wholeStart, wholeEnd-wholeStart, checksum.Zeros, !r.NoHole)
		}
		if r.Offset > start {
			table.Set(start, r.sums[:1])
		}
		if r.Offset+r.Length < end {
			table.Set(end-blockdev.BlockBytes, r.sums[len(r.sums)-1:])
		}
	}
}

// logs reports whether a flush must be preceded by the checksums of what it covers.
func (m *Mirror) logs() bool { return m.Table != nil && m.Table.Upkeep.Logs() }

// logSums blocks. If it fails the flush is still worth doing: the stale bits then stay set.
func (m *Mirror) logSums() { _ = m.Table.Upkeep.Log() }

// settleSums brings the table into line with what a window has shown. Background work gives a
// checksum to blocks that have none, a stale one or a weak one. Any repair records the blocks that
// are lost or found again, and returns once that is durable.
func (h *healing) settleSums() error {
	m := h.mirror
	if h.want == nil || m.ReadOnly {
		return nil
	}
	sums, lossesChanged := slices.Clone(h.want), false
	for index, b := range h.blocks {
		want, stale := h.want[index], h.evidence(index).Stale
		switch {
		case b.good == nil && stale && !h.background: // it is only unreadable, and the resync may need its checksum
		case b.good == nil && stale:
			sums[index] = checksum.Unknown.AsLost()
		case b.good == nil:
			sums[index] = want.AsLost()
		case h.background && (stale || (want.Found() == checksum.Unknown || want.Weak()) && !b.Disputed()):
			if sums[index] = m.Table.Hash.Of(b.good); stale && want.Known() && sums[index] != want && !want.Matches(b.good) {
				m.adoptedBlocks.Add(1)
			}
		default:
			sums[index] = want.Found()
		}
		lossesChanged = lossesChanged || sums[index] != want && (want.Lost() || sums[index].Lost())
	}
	// In a stale region the members' logs may differ too, so they are always rewritten.
	for from, end := range blockset.Runs(len(sums), func(i int) bool { return sums[i] != h.want[i] || h.background && h.Stale }) {
		m.Table.Set(h.offsetOf(from), sums[from:end])
	}
	if lossesChanged {
		return m.Table.Upkeep.Persist(h.offset, h.length)
	}
	return nil
}
