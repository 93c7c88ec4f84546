package writelog

import "slices"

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

func pacedBlocks(ringBlocks int64) int64 { return ringBlocks - ringBlocks/pacedShare }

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
	case state.broken != nil:
		// A record that was not answered may yet be replayed, so no change is safe until
		// the members have disowned the log.
	case !c.direct && !state.retiring && state.stuck == nil:
		if r.freeBlocks-blocks >= r.ringBlocks/cancelShare && r.backlogBlocks+blocks <= pacedBlocks(r.ringBlocks) {
			return intoLog
		}
	default:
		held := x.within(c.first, c.end)
		if len(held) == 0 {
			return pastLog
		}
		// The last of the ring is for overwriting the blocks on which the drain is stuck.
		// Nothing else can free room then.
		if r.freeBlocks > r.ringBlocks/remedyShare || r.freeBlocks > 0 && slices.ContainsFunc(held, func(e entry) bool { return x.at(e.position).damaged }) {
			return overLog
		}
	}
	if state.stuck != nil {
		return refuse
	}
	return wait
}
