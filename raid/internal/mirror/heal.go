package mirror

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/zeebo/xxh3"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/internal/disk/probe"
	"ssrd/raid/internal/arbiter"
	"ssrd/raid/internal/blockset"
	"ssrd/raid/internal/checksum"
	"ssrd/raid/internal/membership"
)

var errStillUnreadable = errors.New("a block cannot be read although it has just been written")

// healing carries out the arbiter's decisions on a window.
type healing struct {
	*window
	step Step
	// pinning is for a window of one block. If that was trimmed, it is rewritten so that it stays as it was
	// read. A copy that is being rebuilt needs that too, since it may have had the block before the trim.
	pinning  bool
	found    Findings
	receipts []Receipt
}

// run fails only if a copy that still counts may differ where the caller relies on it.
func (h *healing) run() error {
	var failure error
	for i := range h.replicas {
		r := &h.replicas[i]
		if !r.current() && !h.background && !h.pinned() {
			continue
		}
		due := make([]bool, len(h.blocks))
		for index, b := range h.blocks {
			due[index] = b.good != nil && (b.Rewrite.Has(i) || h.step.Allocated && !r.current() ||
				r.Lost.Overlaps(h.offsetOf(index), blockdev.BlockBytes) || h.pinned())
		}
		healed := false
		if slices.Contains(due, true) && !h.mirror.ReadOnly && !drive.IsOutage(r.err) {
			if r.standing == arbiter.Active && !h.flushSources(due) {
				return errMembersChanged
			}
			err := h.mend(i, due, h.content())
			healed, failure = err == nil, cmp.Or(failure, h.judge(r, err))
		}
		h.count(i, healed)
	}
	return failure
}

func (h *healing) pinned() bool { return h.pinning && h.sum(0).Found() == checksum.Trimmed }

// flushSources reports false if a copy that unverified blocks come from has lost writes
// without saying so yet. It must not spread that loss.
func (h *healing) flushSources(due []bool) bool {
	var sources arbiter.Set
	for index, b := range h.blocks {
		if due[index] && !h.evidence(index).Verifiable() {
			sources |= 1 << b.Winner
		}
	}
	for i := range h.replicas {
		if link := h.replicas[i].Link; sources.Has(i) && link.Flush() != nil && link.Retired() {
			return false
		}
	}
	return true
}

// mend rewrites the blocks that are due on one copy. They count only once they have been read back:
// at once, or in a hasty step of a rebuild by the holder of the Receipt.
func (h *healing) mend(replica int, due []bool, content []byte) error {
	to := &h.replicas[replica]
	absences := to.Link.Absences()
	if err := h.rewrite(to, due, content); err != nil {
		return err
	}
	if h.step.Hasty && !to.current() && !h.hasGaps() && !to.Lost.Overlaps(h.offset, h.length) {
		h.receipts = append(h.receipts, Receipt{blockset.Range{Offset: h.offset, Length: h.length}, to.Link, xxh3.Hash(content)})
		return nil
	}
	if err := to.Link.Flush(); err != nil {
		return err
	} else if to.Link.Absences() != absences {
		return errMembersChanged // the disk was away, and may have dropped them
	}
	to.Link.Uncache(h.mirror.DataOffset+h.offset, h.length)
	for from, end := range blockset.Runs(len(due), func(i int) bool { return due[i] }) {
		if err := h.readBack(replica, from, end, content); err != nil {
			return err
		}
	}
	h.unmarkLost(to)
	return nil
}

func (h *healing) rewrite(to *replica, due []bool, content []byte) error {
	var answers []<-chan error
	for from, end := range blockset.Runs(len(due), func(i int) bool { return due[i] }) {
		part := content[from*blockdev.BlockBytes : end*blockdev.BlockBytes]
		// A repair can be repeated, so a last member that is away before the flush has lost nothing.
		request := blockdev.Request{Op: blockdev.OpWrite, Provisional: to.standing == arbiter.Active, Offset: h.mirror.DataOffset + h.offsetOf(from), Length: int64(len(part))}
		// Zeroing keeps a member sparse, but only a write makes a disk remap a sector.
		if to.Link.Info.FastZero && to.err == nil && probe.IsZero(part) {
			request.Op, request.NoHole = blockdev.OpZero, h.step.Allocated
		} else {
			request.Buffers = [][]byte{part}
		}
		answers = append(answers, to.Link.Start(request, h.background))
	}
	var failure error
	for _, answer := range answers {
		failure = cmp.Or(failure, h.await(answer))
	}
	return failure
}

// readBack narrows a read that fails down to one block, so a passing fault blames nobody.
func (h *healing) readBack(replica, from, end int, content []byte) error {
	r, want := &h.replicas[replica], content[from*blockdev.BlockBytes:end*blockdev.BlockBytes]
	got := h.scratch.buffer(len(h.replicas)+1, int64(len(want)))
	err := h.await(h.startRead(r, got, h.offsetOf(from)))
	for i := 0; err != nil && !drive.IsOutage(err) && i < end-from; i++ {
		if failure := h.await(h.startRead(r, got[i*blockdev.BlockBytes:][:blockdev.BlockBytes], h.offsetOf(from+i))); drive.IsOutage(failure) {
			return failure
		} else if failure != nil {
			if !h.blocks[from+i].Mismatched.Has(replica) {
				h.found.MismatchBytes += blockdev.BlockBytes
			}
			return fmt.Errorf("%w: %w", errStillUnreadable, failure)
		}
	}
	switch {
	case drive.IsOutage(err):
		return err
	case !bytes.Equal(got, want):
		return fmt.Errorf("%s: %w", r.Name, drive.ErrNotKept)
	}
	return nil
}

// judge acts on a copy that could not be mended, and says what that means for the window.
func (h *healing) judge(r *replica, err error) error {
	m, lied := h.mirror, errors.Is(err, drive.ErrNotKept)
	switch {
	case err == nil, errors.Is(err, errMembersChanged):
		return err
	case !lied && !errors.Is(err, errStillUnreadable):
	case r.State != membership.Active && h.background:
		return fmt.Errorf("%w: %w", ErrIncomplete, err)
	case lied:
		m.Members.distrust(r.Link.Drive, err)
	case r.Link.MarkWorn():
		m.announceWorn(r.Copy, fmt.Sprintf("at member offset %d, %v", m.DataOffset+h.offset, err))
	}
	if !r.current() && h.background || (h.Contested || h.Stale) && r.err == nil && !errors.Is(err, errStillUnreadable) {
		return errMembersChanged // if it could not be dropped, its bytes may now be the true ones
	}
	return nil
}

// count adds what was found of one replica to the findings, and to its member's record.
func (h *healing) count(replica int, healed bool) {
	m, r := h.mirror, &h.replicas[replica]
	var corruptHealed int64
	for _, b := range h.blocks {
		rewritten := healed && b.Rewrite.Has(replica)
		if b.Mismatched.Has(replica) {
			if h.found.MismatchBytes += blockdev.BlockBytes; rewritten {
				h.found.RepairedBytes += blockdev.BlockBytes
			}
		}
		if b.Corrupt.Has(replica) {
			if r.Link.ChecksumMismatches.Add(1); rewritten {
				corruptHealed++
			}
		}
	}
	if corruptHealed > 0 {
		r.Link.ChecksumHealed.Add(corruptHealed)
		m.noteBadRead(r.Copy, h.offset, errMismatch)
	} else if r.err != nil && !drive.IsOutage(r.err) && (healed || m.ReadOnly) && !r.counted {
		m.noteBadRead(r.Copy, h.offset, r.err)
	}
}
