package writelog

import "slices"

// Shares of the ring, as divisors.
const (
	// One record is at most this, so that a batch is never much longer than planned.
	recordShare = 16
	// Data leaves this free for cancel records, which must not wait for a drain that is stuck. At least as
	// much again is only for getting past bad blocks.
	reserveShare = 32
	// Writers are held to the drain's pace once less than this is free.
	pacedShare = 4
)

func pacedBlocks(ringBlocks int64) int64 { return ringBlocks - ringBlocks/pacedShare }

// longestRecordBlocks is the most data that one record has.
func longestRecordBlocks(ringBlocks int64) int64 { return min(maxRecordBlocks, ringBlocks/recordShare) }

// remedyBlocks hold the bad blocks of any one record, even if each needs a record of its own.
func remedyBlocks(ringBlocks int64) int64 {
	return max(ringBlocks/reserveShare, 2*longestRecordBlocks(ringBlocks), 8)
}

// reservedFromData is the room that no client's data takes.
func reservedFromData(ringBlocks int64) int64 {
	return remedyBlocks(ringBlocks) + ringBlocks/reserveShare
}

// route is what becomes of a change now.
type route uint8

const (
	wait route = iota
	refuse
	intoLog
	// pastLog leads to the volume, and overLog there and then to a cancel record.
	pastLog
	overLog
)

// room is how full the ring is. Writers are paced by the backlog that is not drained, and not by
// what is free. Room is freed a batch at a time, and waiting for that would stop them for seconds.
type room struct{ ringBlocks, freeBlocks, backlogBlocks int64 }

func routeOf(c *change, state *condition, r room, x *index) route {
	switch blocks := 1 + c.end - c.first; {
	case state.finished.Load():
		return pastLog
	case state.holding:
		return wait
	case state.broken:
		// A record that was not answered may yet be replayed, so no change is safe until
		// the members have disowned the log.
	case !c.direct && !state.retiring && state.obstacle() == nil && !x.crowded():
		if r.freeBlocks-blocks >= reservedFromData(r.ringBlocks) && r.backlogBlocks+blocks <= pacedBlocks(r.ringBlocks) {
			return intoLog
		}
	default:
		held := x.within(c.first, c.end)
		if len(held) == 0 {
			return pastLog
		}
		// Overwriting the bad blocks is all that can free a log which they have jammed.
		remedies := state.jammed != nil && slices.ContainsFunc(held, func(e entry) bool { return e.wasBad })
		if r.freeBlocks > remedyBlocks(r.ringBlocks) || r.freeBlocks > 0 && remedies {
			return overLog
		}
	}
	if state.obstacle() != nil {
		return refuse
	}
	return wait
}
