package mirror

import (
	"fmt"
	"slices"
	"syscall"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/blockset"
	"ssrd/raid/internal/superblock"
)

// A block is lost when no copy has it. A copy that was being rebuilt then holds other bytes
// there, so its superblock marks the block as one that it lacks. Its source gets no mark: if
// that ever reads the block again, the block is back.

// maxDamagedRanges bounds what a mirror remembers, for status, of blocks with no good copy.
const maxDamagedRanges = 1024

var errTooManyLost = fmt.Errorf("a member's superblock has no room for more ranges of lost blocks: %w", syscall.EIO)

// settleGaps records the blocks that have no good copy. For background work it fails unless
// the window can count as synced in spite of them.
func (w *window) settleGaps(found *Findings) error {
	m := w.mirror
	var gaps, undecided blockset.Set
	for block, good := range w.good {
		if good == nil {
			gaps = gaps.With(w.offsetOf(block), blockdev.BlockBytes)
			found.UnreadableBytes += blockdev.BlockBytes
			if w.contested && !w.verifiable(block) {
				undecided = undecided.With(w.offsetOf(block), blockdev.BlockBytes)
			}
		}
	}
	if len(gaps) > 0 && !w.sourcesAnswer() {
		return w.explainGap()
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	w.noteDamage(gaps)
	if !w.background {
		return nil
	}
	for _, gap := range undecided {
		if err := w.keepOneCopy(gap); err != nil {
			return err
		}
	}
	for i := range w.replicas {
		if r := &w.replicas[i]; !r.current {
			if err := m.markLost(r.target, gaps...); err != nil {
				return err
			}
		}
	}
	return nil
}

// keepOneCopy is for blocks in which the current copies may differ, and none can be read. Each
// could be readable later, so all but the first are marked. The caller holds Mirror.mu.
func (w *window) keepOneCopy(gap blockset.Range) error {
	for at := gap.Offset; at < gap.End(); at += blockdev.BlockBytes {
		kept := false
		for i := range w.replicas {
			if r := &w.replicas[i]; !kept {
				kept = r.current && !r.lost.Overlaps(at, blockdev.BlockBytes)
			} else if err := w.mirror.markLost(r.target, blockset.Range{Offset: at, Length: blockdev.BlockBytes}); err != nil {
				return err
			}
		}
	}
	return nil
}

// markLost records blocks that a copy lacks. The caller holds mu.
func (m *Mirror) markLost(t target, gaps ...blockset.Range) error {
	if len(gaps) == 0 || !t.online() {
		return nil
	}
	lost := t.copy.lost
	for _, gap := range gaps {
		lost = lost.With(gap.Offset, gap.Length)
	}
	// The rest of the room is for writes that split a range.
	if len(lost) > m.Metadata.Geometry().MaxLostRanges()*3/4 {
		return errTooManyLost
	}
	t.copy.setLost(lost)
	return nil
}

// sourcesAnswer tells bad sectors from a disk that fails everything, and may recover.
func (w *window) sourcesAnswer() bool {
	for i := range w.replicas {
		r := &w.replicas[i]
		if r.err == nil || !r.current || w.mirror.Closed == nil {
			continue
		}
		answer := blockdev.NewWaiter()
		if !drive.IsOutage(r.err) {
			r.drive.StartMetadata(blockdev.OpRead, blockdev.AlignedBuffer(superblock.Bytes), superblock.PrimaryOffset, false, answer)
		}
		if drive.IsOutage(r.err) || <-answer != nil {
			return false
		}
	}
	return true
}

// noteDamage replaces what is known of the window's bad blocks. The caller holds Mirror.mu.
func (w *window) noteDamage(gaps blockset.Set) {
	m, known := w.mirror, w.mirror.damaged
	if known.Overlaps(w.offset, w.length) {
		m.damaged = known.Without(w.offset, w.length)
	}
	for _, gap := range gaps {
		if len(m.damaged) >= maxDamagedRanges {
			return
		}
		if m.damaged = m.damaged.With(gap.Offset, gap.Length); !known.Overlaps(gap.Offset, gap.Length) {
			source, at := w.replicas[0].copy, m.layout.VolumeOffset(m.Column, gap.Offset)
			m.Logger.Error("blocks have no good copy, and give errors until they are written", "volume_offset", at, "bytes", gap.Length, "slot", source.slot)
			m.Notify(Event{BlocksLost, source.slot, source.name, fmt.Sprintf("%d bytes from volume offset %d have no good copy", gap.Length, at)})
		}
	}
}

func (c *memberCopy) setLost(lost blockset.Set) {
	if !slices.Equal(lost, c.lost) {
		c.lost = lost
		c.seat.SetLost(lost)
	}
}

// unmarkLost follows the durable writing of a window's good blocks to a copy.
func (m *Mirror) unmarkLost(t target, w *window) {
	m.mu.Lock()
	defer m.mu.Unlock()
	lost := t.copy.lost
	for block, good := range w.good {
		if good != nil && lost.Overlaps(w.offsetOf(block), blockdev.BlockBytes) {
			lost = lost.Without(w.offsetOf(block), blockdev.BlockBytes)
		}
	}
	if t.online() && len(lost) <= m.Metadata.Geometry().MaxLostRanges() {
		t.copy.setLost(lost)
	}
}

// anyLost reports whether an online copy lacks a block of a range. The caller holds mu.
func (m *Mirror) anyLost(offset, length int64) bool {
	for _, t := range m.online {
		if t.copy.lost.Overlaps(offset, length) {
			return true
		}
	}
	return false
}

// reviveLost ends a write that covered lost blocks. The data must be durable before their
// marks go, or a crash could bring back the old bytes.
func (r *Request) reviveLost() error {
	m := r.mirror
	if err := m.Flush(); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for i := range r.transfers {
		t := &r.transfers[i]
		if t.err != nil || !t.online() {
			continue
		}
		lost := t.copy.lost
		// A copy that still lacks a block has not gained it by a write of part of it.
		if start, end := blockdev.RoundUp(r.Offset), blockdev.RoundDown(r.Offset+r.Length); start < end {
			lost = lost.Without(start, end-start)
		}
		if len(lost) > m.Metadata.Geometry().MaxLostRanges() {
			return fmt.Errorf("%w; overwrite whole ranges, which ssrd status lists", errTooManyLost)
		}
		t.copy.setLost(lost)
	}
	return nil
}
