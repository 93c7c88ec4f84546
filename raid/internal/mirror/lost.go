package mirror

import (
	"cmp"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/blockset"
	"ssrd/raid/internal/membership"
	"ssrd/raid/internal/superblock"
)

// A block is lost when no copy has it. A copy that was being rebuilt then holds other bytes
// there, so its superblock marks the block as one that it lacks. Its source gets no mark: if
// that ever reads the block again, the block is back.

// maxDamagedRanges bounds what a mirror remembers, for status, of blocks with no good copy.
const maxDamagedRanges = 1024

var errTooManyLost = fmt.Errorf("a member's superblock has no room for more ranges of lost blocks: %w", syscall.EIO)

// damage is the blocks that were found to have no good copy.
type damage struct {
	maxRanges int
	mu        sync.Mutex // is for changes; reads take no lock
	known     atomic.Pointer[blockset.Set]
}

func (d *damage) blocks() blockset.Set {
	if known := d.known.Load(); known != nil {
		return *known
	}
	return nil
}

// replace sets what is known of a range, and returns the gaps that are news.
func (d *damage) replace(offset, length int64, gaps blockset.Set) (news blockset.Set) {
	if len(gaps) == 0 && !d.blocks().Overlaps(offset, length) {
		return nil
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	before := d.blocks()
	after := before.Without(offset, length)
	for _, gap := range gaps {
		if len(after) >= d.maxRanges {
			break
		}
		if after = after.With(gap.Offset, gap.Length); !before.Overlaps(gap.Offset, gap.Length) {
			news = append(news, gap)
		}
	}
	d.known.Store(&after)
	return news
}

// settleGaps records the blocks that have no good copy. For background work it fails unless
// the window can count as synced in spite of them.
func (h *healing) settleGaps() error {
	m := h.mirror
	var gaps blockset.Set
	lacking := make([]blockset.Set, len(h.replicas))
	for index, b := range h.blocks {
		if b.good != nil {
			continue
		}
		at := h.offsetOf(index)
		gaps = gaps.With(at, blockdev.BlockBytes)
		h.found.UnreadableBytes += blockdev.BlockBytes
		// Current copies that may differ could each be readable later, so only the first may count.
		undecided, kept := h.Contested && !h.evidence(index).Verifiable(), false
		for i := range h.replicas {
			if r := &h.replicas[i]; !r.current() || undecided && kept {
				lacking[i] = lacking[i].With(at, blockdev.BlockBytes)
			} else if !r.Lost.Overlaps(at, blockdev.BlockBytes) {
				kept = true
			}
		}
	}
	if len(gaps) > 0 && !h.sourcesAnswer() {
		return h.explainGap()
	}
	for _, gap := range m.damage.replace(h.offset, h.length, gaps) {
		source, at := h.replicas[0], m.layout.VolumeOffset(m.Column, gap.Offset)
		m.Logger.Error("blocks have no good copy, and give errors until they are written", "volume_offset", at, "bytes", gap.Length, "slot", source.Slot)
		m.Notify(Event{BlocksLost, source.Slot, source.Name, fmt.Sprintf("%d bytes from volume offset %d have no good copy", gap.Length, at)})
	}
	for i, marks := range lacking {
		// The rest of the room is for writes that split a range.
		if h.background && len(marks) > 0 && !m.editLost(h.replicas[i].Link, m.maxLostRanges()*3/4, marks.Union) {
			return errTooManyLost
		}
	}
	return nil
}

func (m *Mirror) maxLostRanges() int {
	return cmp.Or(m.Limits.LostRanges, m.Metadata.Geometry().MaxLostRanges())
}

func (m *Mirror) editLost(link *membership.Link, maxRanges int, edit func(blockset.Set) blockset.Set) (fits bool) {
	m.Members.apply(func(c *membership.Column) { fits = c.EditLost(link, maxRanges, edit) })
	return fits
}

// sourcesAnswer tells bad sectors from a disk that fails everything, and may recover.
func (w *window) sourcesAnswer() bool {
	for i := range w.replicas {
		r := &w.replicas[i]
		if r.err == nil || !r.current() || w.mirror.Closed == nil {
			continue
		}
		answer := blockdev.NewWaiter()
		if !drive.IsOutage(r.err) {
			r.Link.StartMetadata(blockdev.OpRead, blockdev.AlignedBuffer(superblock.Bytes), superblock.PrimaryOffset, false, answer)
		}
		if drive.IsOutage(r.err) || <-answer != nil {
			return false
		}
	}
	return true
}

// unmarkLost follows the durable writing of a window's good blocks to a copy.
func (h *healing) unmarkLost(r *replica) {
	if !r.Lost.Overlaps(h.offset, h.length) {
		return
	}
	h.mirror.editLost(r.Link, h.mirror.maxLostRanges(), func(lost blockset.Set) blockset.Set {
		for index, b := range h.blocks {
			if b.good != nil {
				lost = lost.Without(h.offsetOf(index), blockdev.BlockBytes)
			}
		}
		return lost
	})
}

// reviveLost ends a write that covered lost blocks. The data must be durable before their
// marks go, or a crash could bring back the old bytes.
func (r *Request) reviveLost() error {
	m := r.mirror
	if err := m.Flush(); err != nil {
		return err
	}
	// A copy that still lacks a block has not gained it by a write of part of it.
	start, end := blockdev.RoundUp(r.Offset), blockdev.RoundDown(r.Offset+r.Length)
	written := func(lost blockset.Set) blockset.Set { return lost.Without(start, end-start) }
	for i := range r.transfers {
		if t := &r.transfers[i]; t.err == nil && start < end && !m.editLost(t.link, m.maxLostRanges(), written) {
			return fmt.Errorf("%w; overwrite whole ranges, which ssrd status lists", errTooManyLost)
		}
	}
	return nil
}
