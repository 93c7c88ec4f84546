package writelog

import (
	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/cachedisk/internal/payload"
)

// checkpointState frees what was drained: flush the members, flush the log, store the new
// tail in the headers. The drain goes on meanwhile.
type checkpointState struct {
	flushingMembers bool
	// The members have flushed all that is live before settled.
	settled int64
	// Blocks before settled were passed over for newer ones, which lie before needsDurable.
	needsDurable int64
	// The headers in flight, if storing, have the tail newTail.
	storing bool
	newTail int64
	stored  mirrored
	// markedTail is the tail in the members' mark, or 0 once it is on its way to the headers.
	markedTail int64
}

func (c *checkpointState) busy() bool { return c.flushingMembers || c.storing }

func (l *Log) advanceCheckpoint() {
	c := &l.checkpoint
	if ended, succeeded := l.outcome(&c.stored); c.storing && ended {
		if c.storing = false; succeeded {
			l.free(c.newTail)
			l.config.OnChange()
		}
	}
	if l.condition.stopped {
		return
	}
	if !c.flushingMembers && l.drain.written > c.settled {
		l.settle()
	}
	if !c.storing && (c.settled > l.tail || c.markedTail > 0) && l.durable >= c.needsDurable && l.condition.broken == nil {
		c.storing, c.newTail = true, c.settled
		tail, durable, markedTail := c.newTail, l.durable, c.markedTail
		c.markedTail = 0
		l.sendToCopies(&c.stored, func(d Disk, join *payload.Join) {
			write := d.HeaderWrite(func(h *header.Header) {
				h.Tail, h.Durable, h.MarkedTail = tail, durable, max(h.MarkedTail, markedTail)
			})
			write.Completion = join.Piece()
			d.Submit(&write)
		})
	}
}

// NoteMarked says that the members' mark has a tail, which the headers then record.
func (l *Log) NoteMarked(tail int64) {
	l.mu.Lock()
	l.checkpoint.markedTail = tail
	l.advance()
}

func (l *Log) settle() {
	c, f := &l.checkpoint, &l.flushes
	target, attempt, committed := l.drain.written, l.drain.attempt, l.committed
	c.flushingMembers = true
	l.flushMembers(func(err error) {
		c.flushingMembers = false
		if err != nil && f.directFlushed < f.directDone {
			f.membersFault = err
		}
		if attempt == l.drain.attempt {
			c.settled, c.needsDurable = target, committed
			l.condition.unstick(target)
		}
	})
}

func (l *Log) free(newTail int64) {
	for ; l.tail < newTail; l.tail++ {
		l.index.remove(l.tail)
	}
}
