package writelog

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"syscall"
)

// ErrBadBlock is for blocks that stay in the log until they are overwritten or given up.
var ErrBadBlock = errors.New("bad block")

const (
	// maxUnwritableBlocks is the most that a log takes for bad sectors of the members.
	maxUnwritableBlocks = 256
	// maxListedSpans bounds the list of bad blocks in Stats.
	maxListedSpans = 256
)

// flaw is why a block cannot be given to the members.
type flaw uint8

const (
	sound flaw = iota
	// outOfReach says nothing of the block. The others make it a bad one.
	outOfReach
	unreadable
	restLost
	unwritable
)

var flawFormats = [...]string{
	outOfReach: "no cache disk answers for the write to the 4 KiB at offset %d: %w",
	unreadable: "no cache disk has a good copy of a write to the 4 KiB at offset %d: %w",
	restLost:   "the log has a write to part of the 4 KiB at offset %d, and the members have lost the rest: %w",
	unwritable: "the members cannot write the 4 KiB at offset %d: %w",
}

// fault is nil for an entry with no flaw.
func (e entry) fault() error {
	if e.flaw == sound {
		return nil
	}
	return fmt.Errorf(flawFormats[e.flaw], e.block*blockBytes, syscall.EIO)
}

// unwritableLimit tells bad sectors from a member that has stopped taking writes. What that refuses is
// no loss to accept, so the log is stuck until the member works or is swapped.
func (x *index) unwritableLimit() int { return min(max(len(x.slots)/64, 4), maxUnwritableBlocks) }

// crowded reports whether the bad blocks may need half of the ring, at a record for each. New data then
// goes past the log, since it would cost more in carrying than it saves.
func (x *index) crowded() bool { return len(x.bad) > len(x.slots)/4 }

func (x *index) badEntry(position int64) entry {
	e := x.entryAt(position)
	e.flaw = x.bad[position]
	return e
}

// badEntries are in the order of the ring.
func (x *index) badEntries() (entries []entry) {
	for _, position := range slices.Sorted(maps.Keys(x.bad)) {
		entries = append(entries, x.badEntry(position))
	}
	return entries
}

func (x *index) badBlocksError() error {
	oldest := x.badEntry(slices.Min(slices.Collect(maps.Keys(x.bad)))).fault()
	if len(x.bad) == 1 {
		return fmt.Errorf("a %w: %w", ErrBadBlock, oldest)
	}
	return fmt.Errorf("%d %ws, of which the first: %w", len(x.bad), ErrBadBlock, oldest)
}

func (l *Log) onlyBadBlocksLeft() bool {
	count := int64(len(l.index.bad))
	return count > 0 && l.index.undrained == count && len(l.drain.batches) == 0 && !l.drain.faulted
}

// endStuckSpell is for a fault behind a bad block, which keeps the members' flushes from getting that far.
func (l *Log) endStuckSpell() {
	if l.condition.stuck != nil && l.onlyBadBlocksLeft() && l.checkpoint.settled == l.drain.written {
		l.condition.unstick(l.condition.stuckUntil)
	}
}
