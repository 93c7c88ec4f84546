package writelog

import (
	"errors"

	"ssrd/internal/disk/blockdev"
)

// flusher decides when the copies are flushed. Those who need that share each flush.
type flusher struct {
	// The records before durable are flushed on every copy, and those before covered on each that works.
	durable, covered int64
	waiters          []durableWaiter // in order of position
	// The flush in flight, if running, covers the records before target.
	running  bool
	target   int64
	bypassed bypassed
}

type durableWaiter struct {
	position   int64
	completion blockdev.Completion
}

// await queues one who needs the records before a position to be durable.
func (f *flusher) await(position int64, completion blockdev.Completion) {
	f.waiters = append(f.waiters, durableWaiter{position, completion})
}

// begin reports whether to flush now, for a waiter or for the records before needed.
func (f *flusher) begin(committed, needed int64) bool {
	if last := len(f.waiters) - 1; last >= 0 {
		needed = max(needed, f.waiters[last].position)
	}
	if f.running || needed <= f.covered {
		return false
	}
	f.running, f.target = true, committed
	return true
}

func (f *flusher) end(reached reach) {
	if f.running = false; reached != nowhere {
		f.covered = max(f.covered, f.target)
	}
	if reached == everywhere {
		f.durable = f.covered
	}
}

// heldByFailedCopy reports whether a waiter lacks nothing but a copy that has failed.
func (f *flusher) heldByFailedCopy() bool {
	return len(f.waiters) > 0 && f.waiters[0].position <= f.covered
}

// takeWaiter returns the first waiter if it needs nothing beyond a position, and otherwise nil.
func (f *flusher) takeWaiter(position int64) (completion blockdev.Completion) {
	if len(f.waiters) > 0 && f.waiters[0].position <= position {
		completion = f.waiters[0].completion
		f.waiters[0], f.waiters = durableWaiter{}, f.waiters[1:]
	}
	return completion
}

// bypassed counts the changes that went past the log, which only a flush of the members covers.
type bypassed struct {
	done, flushed uint64
	// fault is a failed flush that may have lost such changes, and that no client has heard of.
	fault error
}

func (b *bypassed) unflushed() bool          { return b.flushed < b.done }
func (b *bypassed) flushedUpTo(count uint64) { b.flushed = max(b.flushed, count) }

// unheard takes the result of a flush that no client asked for.
func (b *bypassed) unheard(err error) {
	if err != nil && b.unflushed() && !errors.Is(err, blockdev.ErrWritesDropped) {
		b.fault = err
	}
}

func (b *bypassed) takeFault() (fault error) {
	fault, b.fault = b.fault, nil
	return fault
}
