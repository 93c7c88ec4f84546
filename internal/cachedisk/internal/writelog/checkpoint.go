package writelog

import (
	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/disk/blockdev"
)

// checkpoint decides when drained records are freed: once the members are flushed (settling),
// the log is flushed, and the headers have the new tail (storing). The drain goes on meanwhile.
type checkpoint struct {
	tail int64
	// The members have flushed all that is live before settled.
	settled int64
	// Blocks before settled were passed over for newer ones, which lie before needsDurable.
	needsDurable int64
	// vouched is the Durable in every header.
	vouched int64
	// These four take the following values when the requests in flight succeed.
	nextTail, nextSettled, nextNeedsDurable, nextVouched int64
	settling, storing                                    bool
	// markedTail is the tail in the members' mark, or 0 once it is on its way to the headers.
	markedTail int64
	// cancels wait for headers that vouch for their records, and vouching for the headers in flight.
	// So a start knows that no cancel record which was answered lies behind the header's Durable.
	cancels, vouching []blockdev.Completion
}

func (c *checkpoint) busy() bool { return c.settling || c.storing }

// beginSettling reports whether to flush the members now.
func (c *checkpoint) beginSettling(written, committed int64) bool {
	if c.settling || written <= c.settled {
		return false
	}
	c.settling, c.nextSettled, c.nextNeedsDurable = true, written, committed
	return true
}

// doubt is told of every flush that fails on the members. The one in flight then proves nothing.
func (c *checkpoint) doubt() { c.nextSettled, c.nextNeedsDurable = c.settled, c.needsDurable }

func (c *checkpoint) endSettling() {
	c.settling, c.settled, c.needsDurable = false, c.nextSettled, c.nextNeedsDurable
}

// beginStoring returns the change that each header is to be given now, or nil. The drain waits
// for them to vouch for the records before awaited.
func (c *checkpoint) beginStoring(durable, awaited int64) func(*header.Header) {
	tail, markedTail := c.tail, c.markedTail
	if durable >= c.needsDurable {
		tail = c.settled
	}
	freesDrain := c.vouched < awaited && awaited <= durable
	if c.storing || tail == c.tail && markedTail == 0 && len(c.cancels) == 0 && !freesDrain {
		return nil
	}
	c.storing, c.nextTail, c.nextVouched, c.markedTail = true, tail, durable, 0
	c.vouching, c.cancels = c.cancels, nil
	return func(h *header.Header) { h.Tail, h.Durable, h.MarkedTail = tail, durable, max(h.MarkedTail, markedTail) }
}

// endStoring returns the positions that are now free.
func (c *checkpoint) endStoring(succeeded bool) (first, end int64) {
	if first, c.storing = c.tail, false; succeeded {
		c.tail, c.vouched = c.nextTail, c.nextVouched
	}
	return first, c.tail
}
