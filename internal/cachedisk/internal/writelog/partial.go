package writelog

import (
	"errors"

	"ssrd/internal/cachedisk/internal/payload"
)

// partialEdges returns the entries of a change's first and last block that have sectors
// which the change leaves as they are.
func (in *intake) partialEdges(c *change) (edges []entry) {
	for _, block := range []int64{c.first, c.end - 1}[:min(2, c.end-c.first)] {
		if e, ok := in.index.find(block); ok && e.sectors&^sectorsIn(c.request, block) != 0 {
			edges = append(edges, e)
		}
	}
	return edges
}

// pad gives whole blocks to a write of whole sectors, and enqueues it. The rest of its edge
// blocks comes from the log if that has it, and is otherwise left out of the record.
// Reading it from the members would cost the seek that the log is there to save.
func (in *intake) pad(c *change) {
	edges, r, memory := in.partialEdges(c), c.request, in.mover.memory
	in.guard.later(func() {
		padded := memory.Take((c.end - c.first) * blockBytes)
		clear(padded[:blockBytes])
		clear(padded[len(padded)-blockBytes:])
		in.mover.fetch(edges, [][]byte{padded}, c.first, func(err error) {
			if err == nil {
				memory.Gather(padded[r.Offset%blockBytes:], r.Buffers)
				c.sum(memory, [][]byte{padded})
			}
			in.guard.Lock()
			switch {
			case err == nil:
				c.setPadded(padded, edges)
				in.enqueue(c)
			case errors.Is(err, errFreed) || payload.IsAbandoned(err):
				in.pad(c)
			default:
				c.direct = true // which fails too, unless the block can be read by then
				in.enqueue(c)
			}
			in.guard.advance()
		})
	})
}

func (c *change) setPadded(padded []byte, edges []entry) {
	c.padded, c.firstSectors, c.lastSectors = padded, sectorsIn(c.request, c.first), sectorsIn(c.request, c.end-1)
	for _, e := range edges {
		if e.block == c.first {
			c.firstSectors |= e.sectors
		}
		if e.block == c.end-1 {
			c.lastSectors |= e.sectors
		}
	}
}

// sectorRuns returns the ranges of the volume that entries have, in order and joined
// where they meet. It passes over those that have a flaw.
func sectorRuns(entries []entry) (runs []Span) {
	add := func(offset, length int64) {
		if last := len(runs) - 1; last >= 0 && runs[last].End == offset {
			runs[last].End += length
		} else {
			runs = append(runs, Span{offset, offset + length})
		}
	}
	for _, e := range entries {
		switch {
		case e.flaw != sound:
		case e.sectors == allSectors:
			add(e.block*blockBytes, blockBytes)
		default:
			for sector := range int64(sectorsPerBlock) {
				if e.sectors&(1<<sector) != 0 {
					add(e.block*blockBytes+sector*sectorBytes, sectorBytes)
				}
			}
		}
	}
	return runs
}

// data returns the blocks that a change's record holds.
func (c *change) data() [][]byte {
	if c.padded != nil {
		return [][]byte{c.padded}
	}
	return c.request.Buffers
}
