package mirror

import (
	"cmp"
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/internal/disk/probe"
	"ssrd/raid/internal/arbiter"
)

// healing carries out the arbiter's decisions on a window.
type healing struct {
	*window
	allocate bool // zeros must take up space, as they do on the source
	found    Findings
}

// run fails only if a copy that still counts may differ where the caller relies on it.
func (h *healing) run() error {
	var failure error
	for i := range h.replicas {
		r := &h.replicas[i]
		if !r.current() && !h.background {
			continue
		}
		due := make([]bool, len(h.blocks))
		for index, b := range h.blocks {
			due[index] = b.Rewrite.Has(i) || b.good != nil && h.allocate && !r.current()
		}
		healed := false
		if slices.Contains(due, true) && !h.mirror.ReadOnly && !drive.IsOutage(r.err) {
			if r.standing == arbiter.Active && !h.flushSources(due) {
				return errMembersChanged
			}
			if healed = h.rewrite(r, due) == nil; healed {
				h.unmarkLost(r)
			} else if !r.current() || (h.Contested || h.Stale) && r.err == nil {
				// If it could not be dropped, its bytes may now be the true ones.
				failure = errMembersChanged
			}
		}
		h.count(i, healed)
	}
	return failure
}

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

func (h *healing) rewrite(to *replica, due []bool) error {
	content := h.content()
	var answers []<-chan error
	for start := 0; start < len(due); start++ {
		if !due[start] {
			continue
		}
		end := start + 1
		for end < len(due) && due[end] {
			end++
		}
		part := content[start*blockdev.BlockBytes : end*blockdev.BlockBytes]
		request := blockdev.Request{Op: blockdev.OpWrite, Offset: h.mirror.DataOffset + h.offsetOf(start), Length: int64(len(part))}
		// Zeroing keeps a member sparse, but only a write makes a disk remap a sector.
		if to.Link.Info.FastZero && to.err == nil && probe.IsZero(part) {
			request.Op, request.NoHole = blockdev.OpZero, h.allocate
		} else {
			request.Buffers = [][]byte{part}
		}
		answers, start = append(answers, to.Link.Start(request, h.background)), end
	}
	var failure error
	for _, answer := range answers {
		failure = cmp.Or(failure, h.await(answer))
	}
	// An active copy may be the only survivor of the next crash.
	if to.standing == arbiter.Active || to.Lost.Overlaps(h.offset, h.length) {
		failure = cmp.Or(to.Link.Flush(), failure)
	}
	return failure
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
