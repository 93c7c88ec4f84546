package simulation

import (
	"fmt"
	"math"
	"slices"
)

// tick orders what a history is told, also within one moment.
type tick int

const notYet tick = math.MaxInt

// change is a write, zero or trim, as far as it has come.
type change struct {
	sentAt moment
	// From answered on, reads may show nothing older. From durable on, that holds through a
	// power cut.
	answered, durable     tick
	answeredAt, durableAt moment
	// direct is the volume's change that a client's became, if it went past the log.
	direct *change
	// provisional is set for a write that only a provisional flush vouches for, and dropped once
	// one has refused to.
	provisional, dropped bool
}

// version is a value that a cell was given.
type version struct {
	value value
	*change
}

func (v version) String() string {
	switch {
	case v.sentAt == 0:
		return fmt.Sprintf("%v (as found)", v.value)
	case v.durable != notYet:
		return fmt.Sprintf("%v (durable)", v.value)
	case v.answered != notYet:
		return fmt.Sprintf("%v (answered)", v.value)
	}
	return v.value.String()
}

// versions are in the order in which they were sent.
type versions []version

func (all versions) has(v value) bool {
	return slices.ContainsFunc(all, func(other version) bool { return other.value == v })
}

// isOpen reports whether any bytes will do.
func (all versions) isOpen() bool        { return all.has(undefined) || all.has(corrupted) }
func (all versions) allows(v value) bool { return all.has(v) || all.isOpen() }

// floor says how old the answer to a read may be.
type floor struct {
	// sent is when the read was sent.
	sent tick
	// flushedOnly lets go of what was answered and not flushed.
	flushedOnly bool
}

// history knows which bytes a read may return.
type history struct {
	cells   []versions
	changes []*change
	now     tick
}

// extend adds cells that have had one value since before the first start.
func (h *history) extend(count int, first value) {
	const usualLength = 6
	room, original := make(versions, count*usualLength), version{first, &change{}}
	for cell := range count {
		h.cells = append(h.cells, append(room[cell*usualLength:][:0:usualLength], original))
	}
}

// add notes a change that gives the cells one value each, or all of them the same.
func (h *history) add(c cells, sentAt moment, values ...value) *change {
	added := &change{sentAt: sentAt, answered: notYet, durable: notYet, durableAt: never}
	h.changes = append(h.changes, added)
	for i := range c.end - c.first {
		h.cells[c.first+i] = append(h.cells[c.first+i], version{values[min(i, len(values)-1)], added})
	}
	return added
}

func (h *history) answer(c *change, durable bool, now moment) {
	if h.now++; c.dropped {
		return
	}
	if c.answered, c.answeredAt = h.now, now; durable {
		c.durable, c.durableAt = h.now, now
	}
}

// flushed notes the success of a flush.
func (h *history) flushed(sent tick, now moment, provisional bool) {
	h.now++
	for _, c := range h.changes {
		if c.answered <= sent && c.durable == notYet && (provisional || !c.provisional) {
			c.durable, c.durableAt = h.now, now
		}
	}
}

// dropProvisional takes back the writes that their submitter has been told to repeat.
func (h *history) dropProvisional() {
	h.withdraw(func(c *change) bool {
		c.dropped = c.provisional && c.durable == notYet
		return c.dropped
	})
}

// awaitsFlush reports whether some change is answered, and not yet durable.
func (h *history) awaitsFlush() bool {
	return slices.ContainsFunc(h.changes, func(c *change) bool { return c.answered != notYet && c.durable == notYet })
}

// withdraw takes back what was promised for the changes that may have been lost.
func (h *history) withdraw(lost func(*change) bool) {
	for _, c := range h.changes {
		if lost(c) {
			c.answered, c.durable, c.durableAt = notYet, notYet, never
		}
	}
}

// candidates are the versions that a read may show of a cell.
func (h *history) candidates(cell int, f floor) versions {
	all := h.cells[cell]
	oldest := len(all) - 1
	for all[oldest].answered > f.sent || f.flushedOnly && all[oldest].durable > f.sent {
		oldest--
	}
	return all[oldest:]
}

// check judges what a read has shown of a cell.
func (h *history) check(cell int, got value, f floor) error {
	if candidates := h.candidates(cell, f); !candidates.allows(got) {
		return fmt.Errorf("wrong bytes in sector %d (block %d): value %v, want one of %v", cell/sectorCells, cell/blockCells, got, candidates)
	}
	return nil
}

// pin requires that what a read has shown of a cell stays so, through any further crash and
// whichever mirror survives, if the cell has not been changed since the start.
func (h *history) pin(cell int, got value, startedAt moment) {
	candidates := h.candidates(cell, floor{sent: h.now})
	last := candidates[len(candidates)-1]
	if last.sentAt >= startedAt || len(candidates) == 1 && last.durable != notYet || candidates.isOpen() {
		return
	}
	// It counts as answered from the start, so it binds the reads in flight too.
	if count := len(h.changes); h.changes[count-1].sentAt != 0 || h.changes[count-1].durableAt != startedAt {
		h.changes = append(h.changes, &change{durableAt: startedAt})
	}
	h.cells[cell] = append(h.cells[cell], version{got, h.changes[len(h.changes)-1]})
}

// changedSince reports whether a block of the range has a version that was not durable
// before a moment.
func (h *history) changedSince(c cells, since moment) bool {
	blocks := c.widened(blockCells)
	return slices.ContainsFunc(h.cells[blocks.first:blocks.end], func(all versions) bool { return all[len(all)-1].durableAt >= since })
}

// floorOf is the floor for a block, which drops to the last flush once its column has lost writes.
func (w *world) floorOf(b int, sent tick) floor {
	column, _ := w.locate(b)
	return floor{sent: sent, flushedOnly: w.columns[column].lostWrites}
}

// checkRead judges the values that a read has shown.
func (w *world) checkRead(h *history, r *request, values []value) {
	for b, end := r.blocks(); b < end; b++ {
		f := w.floorOf(b, r.sent)
		for cell := max(r.first, b*blockCells); cell < min(r.end, (b+1)*blockCells); cell++ {
			if err := h.check(cell, values[cell-r.first], f); err != nil {
				w.fail(fmt.Errorf("%v: %w", r, err))
				return
			}
			if column, _ := w.locate(b); !w.columns[column].inDoubt && !w.readOnly && !w.replaysReadOnlyLog() { // those can make nothing durable
				h.pin(cell, values[cell-r.first], w.startedAt)
			}
		}
	}
}

// holds reports whether a read of the volume may return these bytes for the cells.
func (w *world) holds(content []byte, c cells, f floor) bool {
	for cell := c.first; cell < c.end; cell++ {
		if !w.stored.candidates(cell, f).allows(cellValue(content[cellOffset(cell)-c.offset():], cell)) {
			return false
		}
	}
	return true
}

// isCurrent reports whether a read of the volume may return these bytes for the block.
func (w *world) isCurrent(content []byte, b int) bool {
	return w.holds(content, cellsOf(b), w.floorOf(b, w.stored.now))
}

// anyCandidates reports whether, for some cell of a block, what the volume may return matches.
func (w *world) anyCandidates(b int, match func(versions) bool) bool {
	for cell := b * blockCells; cell < (b+1)*blockCells; cell++ {
		if match(w.stored.candidates(cell, floor{sent: w.stored.now})) {
			return true
		}
	}
	return false
}

// mayLose withdraws the promises for all that was not durable before a moment.
func (w *world) mayLose(since moment) {
	lost := func(c *change) bool { return c.durableAt >= since }
	w.stored.withdraw(lost)
	w.promised.withdraw(lost)
}

// noteLostWrites follows a disk's loss of what it had not flushed. Up to then, a kill has
// lost no answered write.
func (w *world) noteLostWrites() {
	w.lostUnflushed = true
	inherited := func(c *change) bool { return c.durable == notYet && c.sentAt < w.startedAt }
	w.stored.withdraw(inherited)
	w.promised.withdraw(inherited)
}
