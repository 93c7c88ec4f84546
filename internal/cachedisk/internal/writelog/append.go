package writelog

import (
	"math/bits"

	"ssrd/internal/base/list"
	"ssrd/internal/cachedisk/internal/payload"
)

// pendingRecord is on its way to the ring.
type pendingRecord struct {
	record
	change  *change
	block   []byte // the encoded record
	written mirrored
	node    list.Node[pendingRecord]
}

func (l *Log) appendData(c *change) {
	l.stats.LoggedBytes += c.request.Length
	l.lastLogged = l.config.Clock.Now()
	l.append(c, dataRecord)
}

func (l *Log) append(c *change, kind recordKind) {
	p := &pendingRecord{change: c}
	p.recordFields = recordFields{
		Salt: l.ring.Salt, Epoch: l.config.Epoch, Position: l.head, Tail: l.tail, Durable: l.durable,
		FirstBlock: c.first, Blocks: c.end - c.first, Kind: kind, FirstSectors: c.firstSectors, LastSectors: c.lastSectors,
	}
	l.head = p.end()
	l.appending.Push(&p.node, p)
	var buffers [][]byte
	l.later(func() {
		p.block = l.config.Memory.Take(blockBytes)
		buffers = append(buffers, p.block)
		if kind == dataRecord {
			p.sums = l.config.Memory.Sums(c.data(), p.Blocks)
			buffers = append(buffers, c.data()...)
		}
		p.encode(p.block)
	})
	l.sendToCopies(&p.written, func(d Disk, join *payload.Join) {
		l.ring.write(d, p.Position, buffers, 1+p.dataBlocks(), join)
	})
}

// commitRecords answers, in order, the records that every copy has.
func (l *Log) commitRecords() {
	for p := l.appending.First(); p != nil; p = l.appending.First() {
		ended, succeeded := l.outcome(&p.written)
		if !ended {
			return
		}
		l.appending.Remove(&p.node)
		c := p.change
		if !succeeded {
			l.waiting.Push(&c.node, c)
			continue
		}
		l.index.apply(&p.record)
		l.committed = p.end()
		if bits.OnesCount8(p.written.succeeded) == len(l.config.Drives) { // else a disk may still hold them
			l.config.Memory.Give(p.block)
			l.config.Memory.Give(c.padded)
		}
		// A later write of a cancelled block may go past the log and be flushed there
		// alone, so the cancel record must be durable first.
		if c.request.FUA || p.Kind == cancelRecord {
			l.awaitDurable(c.request.Completion)
		} else {
			l.answer(c.request.Completion, nil)
		}
	}
}
