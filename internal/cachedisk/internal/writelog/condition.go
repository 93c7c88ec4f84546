package writelog

import (
	"context"
	"fmt"
	"math"
	"slices"
	"syscall"

	"ssrd/internal/disk/blockdev"
)

// condition is where the log stands on its way out of service.
type condition struct {
	// retiring is set once the log takes no more data, and stopped once it drains no more.
	retiring, stopped bool
	// broken is why no record can be added: no copy is left, or the mark cannot be changed.
	broken error
	// stuck is why the drain failed, until the members have flushed up to stuckUntil.
	stuck      error
	stuckUntil int64
	failures   int
	// reported is the State that OnChange last stood for.
	reported State
	// changed is closed and replaced whenever a waiter should look again.
	changed chan struct{}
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
	// Tail is in the header of every copy.
	Tail int64
}

func (c *condition) stuckError() error {
	return fmt.Errorf("the write log cannot be drained (%s): %w", c.stuck.Error(), syscall.EIO)
}

func (c *condition) unstick(settled int64) {
	if settled >= c.stuckUntil {
		c.stuck, c.stuckUntil = nil, 0
	}
}

func (c *condition) wake() {
	close(c.changed)
	c.changed = make(chan struct{})
}

// stick notes that the drain failed before a position.
func (l *Log) stick(cause error, position int64) {
	c := &l.condition
	if c.stuck == nil {
		l.drain.restTime = 0
	}
	c.stuck, c.stuckUntil = cause, max(c.stuckUntil, position)
	c.failures++
	c.wake()
	l.rest()
}

func (l *Log) state() State {
	c := &l.condition
	empty := l.tail == l.head && l.reservedBlocks == 0
	if c.broken != nil {
		empty = l.checkpoint.settled == l.committed
	}
	return State{
		Retiring: c.retiring, Drained: c.retiring && empty && !l.checkpoint.busy() && l.drain.runs == 0,
		Finished: l.finished.Load(), Broken: c.broken != nil, Stuck: c.stuck, Tail: l.tail,
	}
}

func (l *Log) noteCondition() {
	c := &l.condition
	if !c.retiring && !c.stopped && c.stuck == nil && c.reported.Stuck == nil {
		return
	}
	now := l.state()
	if now.Drained != c.reported.Drained || (now.Stuck == nil) != (c.reported.Stuck == nil) {
		l.config.OnChange()
	}
	c.reported = now
	if c.stopped {
		c.wake()
	}
}

// State returns where the log stands.
func (l *Log) State() State {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.state()
}

// Retire sends new writes to the members, and drains the log at full speed.
func (l *Log) Retire() {
	l.mu.Lock()
	l.condition.retiring = true
	l.advance()
}

// Exclude lets the log go on without a drive, once the members' mark no longer counts it.
// Another copy must be left.
func (l *Log) Exclude(d Disk) {
	l.mu.Lock()
	l.copies &^= 1 << slices.Index(l.config.Drives, d)
	l.advance()
}

// Break retires a log to which nothing can be added. Changes and flushes wait until it is
// finished, and fail while it is stuck.
func (l *Log) Break(cause error) {
	l.mu.Lock()
	l.condition.retiring, l.condition.broken = true, cause
	l.advance()
}

// Stall says that a drained log could not be taken out of the mark.
func (l *Log) Stall(cause error) {
	l.mu.Lock()
	c := &l.condition
	c.stuck, c.stuckUntil = cause, math.MaxInt64
	c.failures++
	c.wake()
	l.advance()
}

// Finish says that the members' mark no longer has a log that was drained.
func (l *Log) Finish() {
	l.mu.Lock()
	l.finished.Store(true)
	l.index, l.tail, l.durable = newIndex(1), l.head, l.head
	l.condition.stopped, l.condition.stuck = true, nil
	l.advance()
}

// Empty retires the log, and waits until it is finished or fails once more.
func (l *Log) Empty(ctx context.Context) error {
	l.mu.Lock()
	c := &l.condition
	failures := c.failures
	c.retiring, l.drain.resting = true, false
	l.config.OnChange()
	l.advance()
	return l.await(ctx, func() (bool, error) {
		if c.failures > failures && c.stuck != nil {
			return true, c.stuck
		}
		return l.finished.Load(), nil
	})
}

// Stop ends the drain and flushes the log, which takes no request afterwards. It returns the
// positions between which the next start finds records.
func (l *Log) Stop() (tail, head int64, err error) {
	flushed := blockdev.NewWaiter()
	l.Submit(&blockdev.Request{Op: blockdev.OpFlush, Completion: flushed})
	l.Kick()
	flushErr := <-flushed
	l.mu.Lock()
	l.condition.stopped = true
	l.mu.Unlock()
	err = l.await(context.Background(), func() (bool, error) {
		tail, head = l.tail, l.committed
		return l.drain.runs == 0 && !l.checkpoint.busy() && !l.flushes.running, flushErr
	})
	return tail, head, err
}

// await calls done with the lock until it reports true.
func (l *Log) await(ctx context.Context, done func() (bool, error)) error {
	for {
		l.mu.Lock()
		over, err := done()
		changed := l.condition.changed
		l.mu.Unlock()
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
