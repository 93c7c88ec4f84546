package writelog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"syscall"
	"time"

	"ssrd/internal/disk/blockdev"
)

// A drain that has failed rests before it tries again, for longer each time.
const (
	shortestRest = time.Second
	longestRest  = time.Minute
)

// condition is where the log stands on its way out of service.
type condition struct {
	// retiring is set once the log takes no more data, and stopped once it drains no more.
	retiring, stopped bool
	// finished is set when the members' mark no longer has the log. Requests then pass
	// through, without the lock.
	finished atomic.Bool
	// broken is set once no record can be added.
	broken bool
	// holding makes every change wait, while bad blocks are logged again.
	holding bool
	// stuck is why the drain failed, until the members have flushed up to stuckUntil. jammed is why
	// the tail cannot pass the bad blocks.
	stuck, jammed       error
	stuckUntil          int64
	failures            int
	restTime, restUntil time.Duration
	// changed, unless nil, is closed when those who wait should look again.
	changed chan struct{}
}

// stick notes that the drain failed before a position, and not for single blocks.
func (c *condition) stick(cause error, position int64, now time.Duration) {
	if c.stuck == nil {
		c.restTime, c.restUntil = 0, 0
	}
	c.stuck, c.stuckUntil, c.failures = cause, max(c.stuckUntil, position), c.failures+1
	c.rest(now)
}

func (c *condition) rest(now time.Duration) {
	if now >= c.restUntil {
		c.restTime = min(max(2*c.restTime, shortestRest), longestRest)
		c.restUntil = now + c.restTime
	}
}

// obstacle is why no room will be freed, or nil.
func (c *condition) obstacle() error { return cmp.Or(c.stuck, c.jammed) }

func (c *condition) unstick(settled int64) {
	if settled >= c.stuckUntil {
		c.stuck, c.stuckUntil = nil, 0
	}
}

func (c *condition) stuckError() error {
	return fmt.Errorf("the write log cannot be drained (%s): %w", c.obstacle().Error(), syscall.EIO)
}

func (c *condition) wakeWaiters() {
	if c.changed != nil {
		close(c.changed)
		c.changed = nil
	}
}

// State is what the owner acts on.
type State struct {
	Retiring bool
	// Drained is set when a retiring log holds nothing that the members have not flushed,
	// and will write no more. The owner then takes it out of the mark, and calls Finish.
	Drained  bool
	Finished bool
	Broken   bool
	Stuck    error
	// NeedsExclusion is set while a client waits for the owner to take a failed copy out of the mark.
	NeedsExclusion bool
	HasBadBlocks   bool
	// Crowded is set while bad blocks leave no room for new data.
	Crowded bool
	// Tail is in the header of every copy.
	Tail int64
}

func (l *Log) state() State {
	c := &l.condition
	empty := l.checkpoint.tail == l.intake.head && l.intake.reservedBlocks == 0
	if c.broken {
		empty = l.checkpoint.settled == l.intake.committed
	}
	return State{
		Retiring: c.retiring, Drained: c.retiring && empty && !l.checkpoint.busy() && l.drain.runs == 0,
		Finished: c.finished.Load(), Broken: c.broken, Stuck: c.obstacle(), HasBadBlocks: len(l.index.bad) > 0, Tail: l.checkpoint.tail,
		Crowded:        l.index.crowded(),
		NeedsExclusion: !c.broken && !l.copies.inStep() && (l.flusher.heldByFailedCopy() || l.intake.waiting.Len() > 0),
	}
}

// State returns where the log stands.
func (l *Log) State() State {
	l.guard.Lock()
	defer l.guard.Unlock()
	return l.state()
}

// NoteMarked says that the members' mark has a tail, which the headers then record.
func (l *Log) NoteMarked(tail int64) { l.guard.do(func() { l.checkpoint.markedTail = tail }) }

// Retire sends new writes to the members, and drains the log at full speed.
func (l *Log) Retire() { l.guard.do(func() { l.condition.retiring = true }) }

// Exclude lets the log go on without a drive, once the members' mark no longer counts it.
// Another copy must be left.
func (l *Log) Exclude(d Disk) {
	l.guard.do(func() {
		l.copies.exclude(d)
		l.flusher.durable = l.flusher.covered
	})
}

// Break retires a log to which nothing may be added. Changes and flushes wait until it is
// finished, and fail while it is stuck.
func (l *Log) Break() { l.guard.do(l.copies.failAll) }

// Stall says that a drained log could not be taken out of the mark.
func (l *Log) Stall(cause error) {
	l.guard.do(func() { l.condition.stick(cause, math.MaxInt64, l.config.Clock.Now()) })
}

// Finish says that the members' mark no longer has a log that was drained.
func (l *Log) Finish() {
	l.guard.do(func() {
		*l.index, l.checkpoint.tail, l.flusher.durable = *newIndex(1), l.intake.head, l.intake.head
		l.mover.tail.Store(l.intake.head)
		l.condition.stopped, l.condition.stuck, l.condition.jammed = true, nil, nil
		l.condition.finished.Store(true)
	})
}

// Empty retires the log, and waits until it is finished or fails once more. If the members have
// been given all but bad blocks, the error wraps ErrBadBlock.
func (l *Log) Empty(ctx context.Context) error { return l.drainUntil(ctx, l.condition.finished.Load) }

// drainUntil calls done with the lock.
func (l *Log) drainUntil(ctx context.Context, done func() bool) error {
	c, failures := &l.condition, 0
	l.guard.do(func() {
		failures, c.retiring, c.restUntil = c.failures, true, 0
		l.guard.later(l.config.OnChange) // so that the owner tries again after a Stall
	})
	return l.await(ctx, func() (bool, error) {
		switch {
		case c.failures > failures && c.stuck != nil:
			return true, c.stuck
		case l.onlyBadBlocksLeft():
			return true, l.index.badBlocksError()
		}
		return done(), nil
	})
}

// Salvage drains a broken log that has no owner. It returns the bad blocks, once the members
// have flushed all others.
func (l *Log) Salvage(ctx context.Context) ([]Span, error) {
	err := l.drainUntil(ctx, func() bool { return l.state().Drained })
	l.halt()
	if err != nil && !errors.Is(err, ErrBadBlock) {
		return nil, err
	}
	flushed := blockdev.NewWaiter()
	l.guard.do(func() { l.flushMembers(true, func(err error) { l.guard.answer(flushed, err) }) })
	if err := <-flushed; err != nil {
		return nil, err
	}
	l.guard.Lock()
	defer l.guard.Unlock()
	if l.index.undrained > int64(len(l.index.bad)) {
		return nil, blockdev.ErrWritesDropped
	}
	return spansOf(l.index.badEntries()), nil
}

// Stop ends the drain and flushes the log, which takes no request afterwards. It returns the
// positions between which the next start finds records.
func (l *Log) Stop() (tail, head int64, err error) {
	err = blockdev.Flush(l)
	tail, head = l.halt()
	return tail, head, err
}

// halt ends the drain, and waits for the log's own requests.
func (l *Log) halt() (tail, head int64) {
	l.guard.do(func() { l.condition.stopped = true })
	_ = l.await(context.Background(), func() (bool, error) { // which cannot fail
		tail, head = l.checkpoint.tail, l.intake.committed
		return l.drain.runs == 0 && !l.checkpoint.busy() && !l.flusher.running && l.intake.carrying == 0, nil
	})
	return tail, head
}

// await calls done with the lock until it reports true.
func (l *Log) await(ctx context.Context, done func() (bool, error)) error {
	for {
		l.guard.Lock()
		over, err := done()
		if l.condition.changed == nil {
			l.condition.changed = make(chan struct{})
		}
		changed := l.condition.changed
		l.guard.Unlock()
		if over {
			return err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}
