package writelog

import (
	"slices"

	"ssrd/internal/base/list"
	"ssrd/internal/disk/blockdev"
)

// Shares of the ring, as divisors.
const (
	// One record is at most this, so that a batch is never much longer than planned.
	recordShare = 16
	// Data leaves this free for cancel records, which must not wait for a drain that is stuck.
	cancelShare = 16
	// Of that, this is only for the cancel records that free a stuck drain.
	remedyShare = 2 * cancelShare
	// Writers are held to the drain's pace once less than this is free.
	pacedShare = 4
)

// change is a client's write, zero or trim.
type change struct {
	request    *blockdev.Request
	first, end int64 // blocks
	node       list.Node[change]
	// direct is set if it goes to the volume whatever the state of the log.
	direct bool
	// padded has its whole blocks if it covers some only in part, and is otherwise nil.
	padded                    []byte
	firstSectors, lastSectors uint8
}

func (l *Log) startChange(r *blockdev.Request) {
	c := &change{request: r, firstSectors: allSectors, lastSectors: allSectors}
	c.first, c.end = blocksOf(r)
	l.mu.Lock()
	// The drain could not write part of a sector without reading the rest from the members.
	c.direct = r.Op != blockdev.OpWrite || l.stream.continuedBy(r) ||
		(r.Offset|r.Length)%sectorBytes != 0 || c.end-c.first > min(maxRecordBlocks, l.ring.Blocks/recordShare)
	if c.direct || (r.Offset|r.Length)%blockBytes == 0 {
		l.enqueue(c)
	} else {
		l.pad(c)
	}
	l.unlock()
}

func (l *Log) enqueue(c *change) {
	if (l.waiting.Len() == 0 || c.direct) && l.place(c) {
		return
	}
	l.stats.PacedWrites++
	l.waiting.Push(&c.node, c)
}

func (l *Log) placeWaiting() {
	for c := l.waiting.First(); c != nil && l.place(c); c = l.waiting.First() {
		l.waiting.Remove(&c.node)
	}
}

// place starts a change, or reports false if it must wait.
func (l *Log) place(c *change) bool {
	state := &l.condition
	switch {
	case l.finished.Load():
		l.sendDirect(c)
	case state.broken != nil:
		// A record that was not answered may yet be replayed, so no change is safe until
		// the members have disowned the log.
		return l.failIfStuck(c)
	case !c.direct && !state.retiring && state.stuck == nil:
		if !l.hasRoomFor(1 + c.end - c.first) {
			return false
		}
		l.appendData(c)
	default:
		return l.placePastLog(c)
	}
	return true
}

func (l *Log) placePastLog(c *change) bool {
	switch held := l.index.within(c.first, c.end); {
	case len(held) == 0:
		l.sendDirect(c)
	case l.hasRoomToCancel(held):
		l.startOverwrite(c)
	default:
		return l.failIfStuck(c)
	}
	return true
}

// hasRoomToCancel keeps the last of the ring for overwriting the blocks on which the drain
// is stuck. Nothing else can free room then.
func (l *Log) hasRoomToCancel(held []entry) bool {
	if l.freeBlocks() > l.ring.Blocks/remedyShare {
		return true
	}
	return l.freeBlocks() > 0 && slices.ContainsFunc(held, func(e entry) bool { return l.index.at(e.position).damaged })
}

func (l *Log) failIfStuck(c *change) bool {
	if l.condition.stuck != nil {
		l.answer(c.request.Completion, l.condition.stuckError())
	}
	return l.condition.stuck != nil
}

func (l *Log) freeBlocks() int64 { return l.ring.Blocks - (l.head - l.tail) - l.reservedBlocks }

// hasRoomFor paces writers by what has been drained, and not by what has been freed. Room
// is freed a batch at a time, and waiting for that would stop them for seconds.
func (l *Log) hasRoomFor(blocks int64) bool {
	return l.freeBlocks()-blocks >= l.ring.Blocks/cancelShare && l.backlogBlocks()+blocks <= l.pacedBlocks()
}

func (l *Log) backlogBlocks() int64 { return l.head - l.drain.progress }
func (l *Log) pacedBlocks() int64   { return l.ring.Blocks - l.ring.Blocks/pacedShare }

// sendDirect gives the volume a change of which the log holds no block.
func (l *Log) sendDirect(c *change) {
	passed := *c.request
	if passed.Op == blockdev.OpWrite {
		l.stats.BypassedBytes += passed.Length
	}
	passed.Completion = blockdev.CompletionFunc(func(err error) {
		l.mu.Lock()
		l.flushes.directDone++
		l.mu.Unlock()
		c.request.Completion.Done(err)
	})
	l.later(func() { l.config.Volume.Submit(&passed) })
}
