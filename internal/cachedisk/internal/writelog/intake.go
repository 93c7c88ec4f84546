package writelog

import (
	"math/bits"
	"time"

	"ssrd/internal/base/clock"
	"ssrd/internal/base/list"
	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
)

// intake takes clients' changes along their routes, and owns the head of the ring.
type intake struct {
	guard      *guard
	index      *index
	copies     *copies
	flusher    *flusher
	checkpoint *checkpoint
	mover      *mover
	condition  *condition // only read
	clock      clock.Clock
	pace       *pace // only read
	ring       Ring
	epoch      uint64

	committed, head int64
	reservedBlocks  int64             // for cancel records
	waiting         list.List[change] // for room, or for a broken log to finish
	appending       list.List[pendingRecord]
	carrying        int // runs of bad blocks that are being logged again
	trail           trail
	stream          loneStream
	lastLogged      time.Duration
	stats           Stats
}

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
	// sums and their digest are set for a write that may be logged.
	sums   []uint32
	digest uint32
	// carried is set if it is no client's, but blocks with these flaws that are logged again.
	carried []flaw
}

// pendingRecord is on its way to the ring.
type pendingRecord struct {
	record
	change  *change
	block   []byte // the encoded record
	written mirrored
	node    list.Node[pendingRecord]
}

func (in *intake) start(r *blockdev.Request) {
	c := &change{request: r, firstSectors: allSectors, lastSectors: allSectors}
	c.first, c.end = blocksOf(r)
	in.guard.Lock()
	// The drain could not write part of a sector without reading the rest from the members.
	c.direct = r.Op != blockdev.OpWrite || in.stream.continuedBy(r) ||
		(r.Offset|r.Length)%sectorBytes != 0 || c.end-c.first > longestRecordBlocks(in.ring.Blocks)
	if !c.direct && (r.Offset|r.Length)%blockBytes != 0 {
		in.pad(c)
		in.guard.release()
		return
	}
	if !c.direct {
		in.guard.Unlock()
		c.sum(in.mover.memory, r.Buffers)
		in.guard.Lock()
	}
	if in.enqueue(c); in.waiting.Len() > 0 && (len(in.index.bad) > 0 || !in.copies.inStep()) {
		in.guard.advance() // no room would come by itself
	} else {
		in.guard.release()
	}
}

func (c *change) sum(memory *payload.Memory, blocks [][]byte) {
	c.sums = memory.Sums(blocks, c.end-c.first)
	c.digest = digestOf(c.sums)
}

func (in *intake) enqueue(c *change) {
	if (in.waiting.Len() == 0 || c.direct) && in.place(c) {
		return
	}
	in.stats.PacedWrites++
	in.waiting.Push(&c.node, c)
}

func (in *intake) placeWaiting() {
	for c := in.waiting.First(); c != nil && in.place(c); c = in.waiting.First() {
		in.waiting.Remove(&c.node)
	}
}

func (in *intake) room() room {
	return room{in.ring.Blocks, in.ring.Blocks - (in.head - in.checkpoint.tail) - in.reservedBlocks, in.head - in.pace.progress}
}

// place starts a change, or reports false if it must wait.
func (in *intake) place(c *change) bool {
	switch routeOf(c, in.condition, in.room(), in.index) {
	case wait:
		return false
	case refuse:
		in.guard.answer(c.request.Completion, in.condition.stuckError())
	case intoLog:
		in.stats.LoggedBytes += c.request.Length
		in.lastLogged = in.clock.Now()
		in.append(c, dataRecord)
	case pastLog:
		in.sendDirect(c)
	case overLog:
		in.startOverwrite(c)
	}
	return true
}

// sendDirect gives the volume a change of which the log holds no block.
func (in *intake) sendDirect(c *change) {
	passed := *c.request
	if passed.Op == blockdev.OpWrite {
		in.stats.BypassedBytes += passed.Length
	}
	passed.Completion = blockdev.CompletionFunc(func(err error) {
		in.guard.Lock()
		in.flusher.bypassed.done++
		in.guard.Unlock()
		c.request.Completion.Done(err)
	})
	in.guard.later(func() { in.mover.volume.Submit(&passed) })
}

func (in *intake) append(c *change, kind recordKind) {
	p := &pendingRecord{change: c}
	p.recordFields = recordFields{
		Salt: in.ring.Salt, Epoch: in.epoch, Position: in.head, Tail: in.checkpoint.tail, Durable: in.flusher.durable,
		FirstBlock: c.first, Blocks: c.end - c.first, Kind: kind, FirstSectors: c.firstSectors, LastSectors: c.lastSectors,
	}
	if kind == dataRecord {
		p.sums = c.sums
	}
	earlier := in.trail
	in.head, in.trail = p.end(), earlier.with(&p.record, c.digest)
	in.appending.Push(&p.node, p)
	var buffers [][]byte
	in.guard.later(func() {
		p.block = in.mover.memory.Take(blockBytes)
		buffers = append(buffers, p.block)
		if kind == dataRecord {
			buffers = append(buffers, c.data()...)
		}
		p.encode(p.block, earlier)
	})
	in.copies.send(&p.written, func(d Disk, join *payload.Join) {
		in.ring.write(d, p.Position, buffers, 1+p.dataBlocks(), join)
	})
}

// commit takes in, in order, the records that every working copy has.
func (in *intake) commit() {
	for p := in.appending.First(); p != nil; p = in.appending.First() {
		reached := in.copies.outcome(&p.written)
		if reached == notEnded {
			return
		}
		in.appending.Remove(&p.node)
		switch c := p.change; {
		case reached != nowhere:
			in.take(p)
		case c.carried != nil:
			in.guard.answer(c.request.Completion, nil)
		default:
			in.waiting.Push(&c.node, c)
		}
	}
}

func (in *intake) take(p *pendingRecord) {
	c := p.change
	in.index.apply(&p.record)
	in.committed = p.end()
	for i, f := range c.carried {
		in.index.setFlaw(p.Position+1+int64(i), f)
	}
	if bits.OnesCount8(p.written.succeeded) == len(in.copies.disks) { // else a disk may still hold them
		in.mover.memory.Give(p.block)
		in.mover.memory.Give(c.padded)
	}
	switch completion := c.request.Completion; {
	case p.Kind == cancelRecord:
		// A later write of a cancelled block may go past the log and be flushed there
		// alone, so the cancel record must be durable first.
		in.flusher.await(in.committed, in.guard.locked(func(err error) {
			if err != nil {
				in.guard.answer(completion, err)
			} else {
				in.checkpoint.cancels = append(in.checkpoint.cancels, completion)
			}
		}))
	case c.request.FUA || !in.copies.inStep():
		in.flusher.await(in.committed, completion)
	default:
		in.guard.answer(completion, nil)
	}
}
