package writelog

import (
	"fmt"
	"slices"

	"ssrd/internal/disk/blockdev"
)

// Contents are the records of a ring, from the position Tail up to Head.
type Contents struct {
	Tail, Head int64
	Damage
	ring  Ring
	index *index
	trail trail
	// restored are the records that were put together from their echoes.
	restored []*record
	surveys  []*survey
	// holders has, for each position from Tail, a bit for each survey that is known to have it right.
	holders []uint8
}

// Damage is what a log has lost.
type Damage struct {
	// Gap says why records are missing. Unless it is nil, the log must not go on.
	Gap error
	// Unlisted is set if nothing tells where the writes of some missing records were.
	Unlisted bool
	// Missing are the writes of the others.
	Missing []Span
	// Unreadable are writes whose record is there, and whose data was found on no disk.
	Unreadable []Span
	// Doubtful are writes from before a missing record, which may have made the members newer.
	Doubtful []Span
}

// NewContents returns those of a ring that is new.
func NewContents(ring Ring) *Contents { return &Contents{ring: ring, index: newIndex(ring.Blocks)} }

// Ring is the ring that the records are in.
func (c *Contents) Ring() Ring { return c.ring }

// DirtyBytes is what a drain would write.
func (c *Contents) DirtyBytes() int64 { return c.index.undrained * blockBytes }

// Omit keeps spans from being drained.
func (c *Contents) Omit(spans []Span) {
	for _, s := range spans {
		c.index.removeRange(s.Offset/blockBytes, s.End/blockBytes)
	}
}

// CopyTo gives a drive every block that it may lack and another has, and flushes it. A drive
// that cannot take them has failed afterwards.
func (c *Contents) CopyTo(target Disk) {
	own := slices.IndexFunc(c.surveys, func(s *survey) bool { return s.Disk == target })
	sourceOf := func(position int64) int {
		holders := c.holders[position-c.Tail]
		if own >= 0 && holders&(1<<own) != 0 {
			return -1
		}
		for i := range c.surveys {
			if holders&(1<<i) != 0 {
				return i
			}
		}
		return -1
	}
	for position := c.Tail; position < c.Head; {
		source, count := sourceOf(position), int64(1)
		for count < min(scanChunkBlocks, c.Head-position, c.ring.untilWrap(position)) && sourceOf(position+count) == source {
			count++
		}
		if source >= 0 {
			if chunk, err := c.surveys[source].reread(position, count); err != nil && (own < 0 || c.surveys[own].Standing != Whole) {
				target.Fail(fmt.Errorf("the write log could not be copied to it: %w", err))
				return
			} else if err == nil && blockdev.WriteAt(target, chunk, c.ring.diskOffset(position)) != nil {
				return
			}
		}
		position += count
	}
	block := blockdev.AlignedBuffer(blockBytes)
	for _, r := range c.restored {
		if r.encode(block, nil); blockdev.WriteAt(target, block, c.ring.diskOffset(r.Position)) != nil {
			return
		}
	}
	_ = blockdev.Flush(target) // a failure fails the drive
}
