package mirror

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/internal/disk/probe"
	"ssrd/raid/internal/blockset"
	"ssrd/raid/internal/checksum"
	"ssrd/raid/internal/membership"
	"ssrd/raid/internal/superblock"
)

// A block is lost when no copy has it. The table records that beside its checksum, by which a copy that
// turns up later is recognised. A copy that was being rebuilt holds other bytes there, which must not be
// served even if the table is damaged. So its superblock marks the block as one that it lacks, or, beyond the
// room for that, the block gets a tombstone. Its source gets neither: if that ever reads the block again, the
// block is back.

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

// settleGaps records what the window has shown. For background work it fails unless the window can
// count as synced, in spite of blocks that have no good copy.
func (h *healing) settleGaps() error {
	m := h.mirror
	var gaps blockset.Set
	for from, end := range blockset.Runs(len(h.blocks), func(i int) bool { return h.blocks[i].good == nil }) {
		gaps = gaps.With(h.offsetOf(from), int64(end-from)*blockdev.BlockBytes)
	}
	if h.found.UnreadableBytes += gaps.Bytes(); len(gaps) > 0 && !h.sourcesAnswer() {
		return h.explainGap()
	}
	err := h.confirmLosses()
	if errors.Is(err, errMembersChanged) {
		return err
	}
	if err == nil {
		err = h.settleSums()
	}
	for i := range h.replicas {
		if err == nil && h.background {
			err = h.disqualify(i)
		}
	}
	for _, gap := range m.damage.replace(h.offset, h.length, gaps) {
		h.announceLoss(gap)
	}
	if !h.background {
		return nil // the good blocks can be served all the same
	}
	return err
}

// announceLoss says nothing of a place that holds no data, which a restripe is going to overwrite.
func (h *healing) announceLoss(gap blockset.Range) {
	m, source := h.mirror, h.replicas[0]
	for at := range m.Metadata.Geometry().Striping().Contents(m.Column, gap.Offset, gap.Length) {
		m.Logger.Error("blocks have no good copy, and give errors until they are written", "volume_offset", at, "bytes", gap.Length, "slot", source.Slot)
		m.Notify(Event{BlocksLost, source.Slot, source.Name, fmt.Sprintf("%d bytes from volume offset %d have no good copy", gap.Length, at)})
		return
	}
}

// confirmLosses precedes the recording of new ones. That must not outlast the write whose checksum it
// keeps, nor follow from a write that the last member has lost: the older bytes would be good.
func (h *healing) confirmLosses() error {
	m, anyNew := h.mirror, false
	for index, b := range h.blocks {
		anyNew = anyNew || b.good == nil && !h.sum(index).Lost()
	}
	if !anyNew || h.want == nil || m.ReadOnly {
		return nil
	}
	err := m.Flush()
	if !h.Stale && !m.view().InSync(membership.StaleBitmap, h.offset, h.length) {
		return errMembersChanged
	}
	return err
}

// disqualify keeps a copy from being believed later in the window's gaps, unless it is their source.
func (h *healing) disqualify(which int) error {
	m, r, room := h.mirror, &h.replicas[which], h.mirror.maxLostRanges()
	kept, expendable := h.lacking(which)
	// The rest of the room is for writes that split a range.
	if len(kept) > 0 && !m.editLost(r.Link, room*3/4, kept.Union) {
		return fmt.Errorf("%w: %w; overwrite those that ssrd status lists, or rebuild onto a disk of zeros in format 3", ErrIncomplete, errTooManyLost)
	}
	// A mark is better while they are few, however writes split them, since every release heeds it.
	few := r.Lost.Bytes()+kept.Bytes()+expendable.Bytes() <= int64(room/2)*blockdev.BlockBytes
	if len(expendable) == 0 || few && m.editLost(r.Link, room*3/4, expendable.Union) {
		return nil
	}
	due, content := make([]bool, len(h.blocks)), h.content()
	for index := range due {
		if due[index] = expendable.Overlaps(h.offsetOf(index), blockdev.BlockBytes); due[index] {
			putTombstone(content[index*blockdev.BlockBytes:][:blockdev.BlockBytes], h.offsetOf(index))
		}
	}
	return h.judge(r, h.mend(which, due, content))
}

// lacking lists the gaps in which a copy could be believed later, and must not be. Its bytes there are kept if
// they may be the right ones all the same, or, on a disk that has served, the last version that was flushed.
func (h *healing) lacking(which int) (kept, expendable blockset.Set) {
	r := &h.replicas[which]
	for index, b := range h.blocks {
		e, sum, at, content := h.evidence(index), h.sum(index), h.offsetOf(index), r.block(index)
		if b.good != nil || r.Lost.Overlaps(at, blockdev.BlockBytes) || isTombstone(content, at) {
			continue
		}
		// Current copies that may differ could each be readable later, so only the first may count.
		outranked := h.Contested && !e.Verifiable() && slices.ContainsFunc(h.replicas[:which], func(c replica) bool {
			return c.current() && !c.Lost.Overlaps(at, blockdev.BlockBytes)
		})
		// Zeros are no copy either. Releases before format 3 know no tombstones, and would serve one that has no checksum.
		wrong := content != nil && !sum.Matches(content) && (e.Verifiable() || h.mirror.logs() && probe.IsZero(content))
		switch {
		case r.current() && !outranked:
		case !r.current() && wrong && r.Record().Joined == 0:
			expendable = expendable.With(at, blockdev.BlockBytes)
		default:
			kept = kept.With(at, blockdev.BlockBytes)
		}
	}
	return kept, expendable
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

// reviveLost ends a write that covered lost blocks. The data must be durable before their records
// go, or a crash could bring back the old bytes.
func (r *Request) reviveLost() error {
	m := r.mirror
	err := m.Flush()
	if r.recordSums(err != nil); err == nil && m.Table != nil {
		err = m.Table.Upkeep.Persist(r.lock.Start, r.lock.End-r.lock.Start)
	}
	// A copy that still lacks a block has not gained it by a write of part of it.
	start, end := blockdev.RoundUp(r.Offset), blockdev.RoundDown(r.Offset+r.Length)
	if err != nil || start >= end {
		return err
	}
	// A mark that cannot be split stays, which will do if the checksum or another copy can speak for the block.
	served := m.Table != nil && m.Table.Hash == checksum.XXH3 && r.Op != blockdev.OpTrim
	for i := range r.transfers {
		t := &r.transfers[i]
		if t.err == nil && m.editLost(t.link, m.maxLostRanges(), func(lost blockset.Set) blockset.Set { return lost.Without(start, end-start) }) {
			served = served || m.view().IsActive(t.link)
		}
	}
	if !served {
		return fmt.Errorf("%w; overwrite whole ranges, which ssrd status lists", errTooManyLost)
	}
	return nil
}
