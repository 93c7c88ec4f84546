package simulation

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
)

// A cell is the unit of the clients' changes. Each sector has two, split at an odd byte,
// so that changes can cover part of a sector. Each holds one half of the sector's stamp.
const (
	sectorCells   = 2
	blockCells    = blockSectors * sectorCells
	headCellBytes = 197
)

// cells is a range of them.
type cells struct{ first, end int }

func cellOffset(cell int) int64 {
	return int64(cell/sectorCells*sectorBytes + cell%sectorCells*headCellBytes)
}

func (c cells) offset() int64             { return cellOffset(c.first) }
func (c cells) length() int64             { return cellOffset(c.end) - cellOffset(c.first) }
func (c cells) overlaps(other cells) bool { return c.first < other.end && other.first < c.end }
func (c cells) String() string            { return fmt.Sprintf("%d+%d", c.offset(), c.length()) }

// widened rounds the range out to multiples of unit cells.
func (c cells) widened(unit int) cells {
	return cells{c.first / unit * unit, (c.end + unit - 1) / unit * unit}
}

func (c cells) stamped(v value) []byte {
	sectors := c.widened(sectorCells)
	p := make([]byte, sectors.length())
	stamp(p, sectors.first/sectorCells, v)
	return p[c.offset()-sectors.offset():][:c.length()]
}

// cellValue is the inverse of stamped, for the cell at the start of p.
func cellValue(p []byte, cell int) value {
	p = p[:cellOffset(cell+1)-cellOffset(cell)]
	word, rest, factor := p[:4], p[4:], uint32(1)
	if cell%sectorCells == 1 {
		word, rest, factor = p[len(p)-4:], p[:len(p)-4], uint32(cell/sectorCells+1)
	}
	if v := binary.LittleEndian.Uint32(word); v%factor == 0 && bytes.Equal(rest, zeroBlock[:len(rest)]) {
		return value(v / factor)
	}
	return garbage
}

// version is a value that some cells were given.
type version struct {
	value  value
	sentAt moment
	// From answeredAt on, reads may show nothing older. From durableAt on, that holds
	// through a power cut. Either may be never.
	answeredAt, durableAt moment
}

// ledger knows which bytes a read may return.
type ledger struct {
	cells    [][]*version // of each cell, in the order submitted
	versions []*version
}

func newLedger(count int, first value) *ledger {
	const usualLength = 8
	l, original := &ledger{cells: make([][]*version, count)}, &version{value: first}
	room := make([]*version, count*usualLength)
	for cell := range l.cells {
		l.cells[cell] = append(room[cell*usualLength:][:0:usualLength], original)
	}
	return l
}

func (l *ledger) add(c cells, v version) *version {
	l.versions = append(l.versions, &v)
	for cell := c.first; cell < c.end; cell++ {
		l.cells[cell] = append(l.cells[cell], &v)
	}
	return &v
}

// flushed notes the success of a flush.
func (l *ledger) flushed(sentAt, now moment) {
	for _, v := range l.versions {
		if v.answeredAt < sentAt {
			v.durableAt = min(v.durableAt, now)
		}
	}
}

// awaitsFlush reports whether some change is answered, and not yet durable.
func (l *ledger) awaitsFlush() bool {
	return slices.ContainsFunc(l.versions, func(v *version) bool { return v.answeredAt != never && v.durableAt == never })
}

// mayLose withdraws the promises for all that was not durable before a moment.
func (l *ledger) mayLose(since moment) {
	for _, v := range l.versions {
		if v.durableAt >= since {
			v.answeredAt, v.durableAt = never, never
		}
	}
}

// candidates are the versions that a read sent at a moment may show of a cell.
func (l *ledger) candidates(cell int, sentAt moment) []*version {
	all := l.cells[cell]
	floor := len(all) - 1
	for all[floor].answeredAt >= sentAt {
		floor--
	}
	return all[floor:]
}

// check judges the bytes of a read. What it shows of a cell that has not been changed since
// stableFrom must stay so, through any further crash.
func (l *ledger) check(c cells, p []byte, sentAt, stableFrom moment) error {
	var shown *version
	for cell := c.first; cell < c.end; cell++ {
		got, candidates := cellValue(p[cellOffset(cell)-c.offset():], cell), l.candidates(cell, sentAt)
		if slices.ContainsFunc(candidates, func(v *version) bool { return v.value == undefined }) {
			continue
		}
		if !slices.ContainsFunc(candidates, func(v *version) bool { return v.value == got }) {
			return fmt.Errorf("wrong bytes at %d: value %v, want one of %v", cellOffset(cell), got, candidates)
		}
		if last := candidates[len(candidates)-1]; last.sentAt >= stableFrom || len(candidates) == 1 && last.durableAt != never {
			continue
		}
		if shown == nil || shown.value != got {
			// It counts as answered from the start, so it binds reads in flight too.
			shown = l.add(cells{}, version{value: got, durableAt: stableFrom})
		}
		l.cells[cell] = append(l.cells[cell], shown)
	}
	return nil
}

// changedSince reports whether a block of the range has a version that was not durable
// before a moment.
func (l *ledger) changedSince(c cells, since moment) bool {
	blocks := c.widened(blockCells)
	return slices.ContainsFunc(l.cells[blocks.first:blocks.end], func(all []*version) bool {
		return all[len(all)-1].durableAt >= since
	})
}

func (v *version) String() string {
	switch {
	case v.sentAt == 0:
		return fmt.Sprintf("%v (as found)", v.value)
	case v.durableAt != never:
		return fmt.Sprintf("%v (durable)", v.value)
	case v.answeredAt != never:
		return fmt.Sprintf("%v (answered)", v.value)
	}
	return v.value.String()
}
