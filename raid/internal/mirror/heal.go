package mirror

import (
	"cmp"
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/internal/disk/probe"
	"ssrd/raid/internal/checksum"
)

// healing writes a window's good blocks to the copies that lack them. A block that has no
// good copy is never written.
type healing struct {
	*window
	level    bool
	allocate bool // zeros must take up space, as they do on the source

	found Findings
	// disputed blocks differ between copies, and nothing says which is right.
	disputed []bool
}

// run fails only if a copy that still counts may differ where the caller relies on it.
func (h *healing) run() error {
	h.disputed = make([]bool, len(h.good))
	var failure error
	for i := range h.replicas {
		r := &h.replicas[i]
		if !r.current && !h.background {
			continue
		}
		due, mismatches, corrupt := h.plan(r)
		healed := false
		if slices.Contains(due, true) && !h.mirror.ReadOnly && !drive.IsOutage(r.err) {
			if r.active && !h.flushSources(due) {
				return errMembersChanged
			}
			err := h.rewrite(r, due)
			if healed = err == nil; healed {
				h.mirror.unmarkLost(r.target, h.window)
			} else if !r.current || (h.contested || h.stale) && mismatches == 0 && r.err == nil {
				// If it could not be dropped, its bytes may now be the true ones.
				failure = cmp.Or(failure, errMembersChanged)
			}
		}
		h.count(r, mismatches, corrupt, healed)
	}
	return failure
}

// plan picks the blocks to write to a replica. mismatches counts the good blocks from which
// it differs for no known reason, and corrupt the blocks that fail their checksums.
func (h *healing) plan(r *replica) (due []bool, mismatches, corrupt int64) {
	due = make([]bool, len(h.good))
	for block, good := range h.good {
		differs := h.differs(r, block)
		failsChecksum := differs && h.corrupt(r, block)
		if failsChecksum {
			corrupt++
		}
		switch {
		case good == nil:
		case !r.asked():
			due[block] = !r.current
		case !differs:
			due[block] = r.block(block) == nil || r.lost.Overlaps(h.offsetOf(block), blockdev.BlockBytes) || h.allocate && !r.current
		case !r.current || h.contested || h.stale:
			due[block] = true
		case h.want != nil && h.want[block] == checksum.Trimmed:
		default:
			mismatches++
			due[block] = failsChecksum || h.level
			h.disputed[block] = h.disputed[block] || !due[block]
		}
	}
	return due, mismatches, corrupt
}

// flushSources reports false if a copy that unverified blocks may come from has lost writes
// without saying so yet. It must not spread that loss.
func (h *healing) flushSources(due []bool) bool {
	for i := range h.replicas {
		r := &h.replicas[i]
		for block, good := range h.good {
			if data := r.block(block); due[block] && !h.verifiable(block) && data != nil && &data[0] == &good[0] {
				if r.drive.Flush() != nil && r.drive.Retired() {
					return false
				}
				break
			}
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
		if to.drive.Info.FastZero && to.err == nil && probe.IsZero(part) {
			request.Op, request.NoHole = blockdev.OpZero, h.allocate
		} else {
			request.Buffers = [][]byte{part}
		}
		answers, start = append(answers, to.drive.Start(request, h.background)), end
	}
	var failure error
	for _, answer := range answers {
		failure = cmp.Or(failure, h.await(answer))
	}
	// An active copy may be the only survivor of the next crash.
	if to.active || to.lost.Overlaps(h.offset, h.length) {
		failure = cmp.Or(to.drive.Flush(), failure)
	}
	return failure
}

func (h *healing) count(r *replica, mismatches, corrupt int64, healed bool) {
	m := h.mirror
	var repaired, corruptHealed int64
	for block, good := range h.good {
		if healed && good != nil && r.current && h.differs(r, block) && !h.contested && !h.stale && !h.disputed[block] {
			repaired++
		}
		if healed && good != nil && h.corrupt(r, block) {
			corruptHealed++
		}
	}
	h.found.MismatchBytes += mismatches * blockdev.BlockBytes
	h.found.RepairedBytes += min(repaired, mismatches) * blockdev.BlockBytes
	if corrupt > 0 {
		m.mu.Lock()
		r.copy.ChecksumMismatches += corrupt
		r.copy.ChecksumHealed += corruptHealed
		m.mu.Unlock()
	}
	if corruptHealed > 0 {
		m.noteWear(r.target, h.offset, errMismatch)
	} else if r.err != nil && !drive.IsOutage(r.err) && (healed || m.ReadOnly) && !r.counted {
		m.noteWear(r.target, h.offset, r.err)
	}
}
