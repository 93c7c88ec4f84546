package writelog

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"syscall"

	"ssrd/internal/base/rangelock"
	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
)

// ErrBadBlock is for blocks that stay in the log until they are overwritten or given up.
var ErrBadBlock = errors.New("bad block")

const (
	// maxBadBlocks is the most that a log carries along. More are the sign of a failing disk.
	maxBadBlocks = 256
	// carryTries is how often a block is read before it is logged again without its data.
	carryTries = 4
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

// badBlockLimit is what the room for remedies holds, at two blocks for each.
func (x *index) badBlockLimit() int {
	return int(min(remedyBlocks(int64(len(x.slots)))/2, maxBadBlocks))
}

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

// advanceBadBlocks logs again those that hold the tail, once a client waits for room. Until then
// they stay, since a copy that cannot be read now may be read later.
//
// Nothing else is added until they are durable. So none of them races a client's change, and one that
// has lost its data cannot pass for a torn record with answered ones behind it.
func (l *Log) advanceBadBlocks() {
	c, in, x := &l.condition, &l.intake, l.index
	if c.holding = in.carrying > 0; len(x.bad) == 0 {
		if c.jammed = nil; c.stuck == nil && !l.drain.blocked && l.drain.runs == 0 {
			c.restTime = 0
		}
		return
	}
	r, jammed := in.room(), c.broken || len(x.bad) > x.badBlockLimit()
	var old []entry
	if !jammed && !c.holding && r.freeBlocks <= reservedFromData(r.ringBlocks)+r.ringBlocks/recordShare {
		old = slices.DeleteFunc(x.badEntries(), func(e entry) bool { return e.position >= in.head-r.ringBlocks/2 })
		jammed = 2*int64(len(old)) > r.freeBlocks
	}
	if !jammed {
		c.jammed = nil
	} else if c.jammed == nil {
		c.jammed = fmt.Errorf("it cannot get past %w", x.badBlocksError())
	}
	if len(old) == 0 || in.waiting.Len() == 0 || c.obstacle() != nil || c.stopped {
		return
	}
	if c.holding = true; in.head == in.committed && in.reservedBlocks == 0 {
		for _, e := range old {
			l.carry(e)
		}
	}
}

// carry keeps the checksum of a block that cannot be read, so that reading it goes on failing.
func (l *Log) carry(e entry) {
	l.intake.carrying++
	claim := new(rangelock.Lock)
	done := l.guard.locked(func(error) {
		l.intake.carrying--
		l.guard.releaseBlocks(claim)
	})
	l.guard.claimBlocks(claim, e.block, e.block+1, func() {
		l.mover.fetchPatiently(e, carryTries, func(data []byte, result flaw) {
			l.guard.do(func() {
				switch known := l.index.bad[e.position]; {
				case known == sound || l.condition.broken:
					l.guard.answer(done, nil)
				case result == outOfReach:
					e.flaw, l.drain.faulted = result, true
					l.condition.stick(e.fault(), e.position+1, l.config.Clock.Now())
					l.guard.answer(done, nil)
				default:
					sums := []uint32{e.sum}
					l.intake.append(&change{
						request: &blockdev.Request{Op: blockdev.OpWrite, FUA: true, Completion: done}, first: e.block, end: e.block + 1,
						padded: data, firstSectors: e.sectors, lastSectors: e.sectors, sums: sums, digest: digestOf(sums), carried: cmp.Or(result, known),
					}, dataRecord)
				}
			})
		})
	})
}

func (f *fetcher) fetchPatiently(e entry, tries int, done func(data []byte, result flaw)) {
	e.flaw = sound
	entries, data := []entry{e}, f.memory.Take(blockBytes)
	clear(data)
	f.fetch(entries, [][]byte{data}, e.block, func(err error) {
		switch {
		case payload.IsAbandoned(err):
			done(nil, outOfReach)
		case entries[0].flaw == unreadable && tries > 1:
			f.fetchPatiently(e, tries-1, done)
		default:
			done(data, entries[0].flaw)
		}
	})
}
