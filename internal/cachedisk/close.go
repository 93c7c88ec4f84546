package cachedisk

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/cachedisk/internal/readcache"
	"ssrd/internal/cachedisk/internal/writelog"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/raid"
)

// closingDrainTime is how long a stop drains the log. The rest stays for the next start.
const closingDrainTime = 20 * time.Second

// Detach drains the log, clears the members' mark, and leaves the cache disks blank. I/O
// goes on meanwhile, and afterwards straight to the volume. Status shows the progress. If
// Detach fails or is cancelled, the log still goes out of service. The error wraps
// raid.ErrWriteLog if Salvage would get past it.
func (c *Cache) Detach(ctx context.Context) error {
	switch {
	case c.detached.Load():
		return nil
	case c.keeper == nil:
		return fmt.Errorf("the volume is read-only: %w", syscall.EPERM)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		select {
		case <-c.keeper.stopping:
			cancel(os.ErrClosed)
		case <-ctx.Done():
		}
	}()
	if err := c.emptyLog(ctx); err != nil {
		return err
	}
	// A member may hang. Close gives it up, and then waits for the turn.
	cleared := make(chan error, 1)
	go func() { cleared <- c.clearMark() }()
	select {
	case err := <-cleared:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (c *Cache) emptyLog(ctx context.Context) error {
	if c.log == nil {
		return nil
	}
	if err := c.log.Empty(ctx); errors.Is(err, writelog.ErrBadBlock) {
		return c.refuseBadBlocks(err)
	} else if err != nil {
		return fmt.Errorf("drain the write log: %w", err)
	}
	return nil
}

// refuseBadBlocks names the members as they are now, since some may have been replaced, and so
// that the names hold in the operator's folder.
func (c *Cache) refuseBadBlocks(cause error) error {
	a := *c.admission
	a.volumeConfig.Disks, a.volumeConfig.Spares = nil, nil
	for _, m := range c.volume.Status().Members {
		if m.State == raid.MemberActive || m.State == raid.MemberRebuilding {
			a.volumeConfig.Disks = append(a.volumeConfig.Disks, member.NameInAdvice(m.Path))
		}
		if m.Successor != "" && m.SuccessorProblem == "" {
			a.volumeConfig.Disks = append(a.volumeConfig.Disks, member.NameInAdvice(m.Successor))
		}
	}
	a.disks = nil
	for _, d := range c.disks {
		a.disks = append(a.disks, &disk{name: member.NameInAdvice(d.name)})
	}
	stats := c.log.Stats()
	if bytesIn(stats.BadBlocks) < stats.BadBytes {
		return a.refuseBadBlocks(cause, nil)
	}
	return a.refuseBadBlocks(cause, stats.BadBlocks)
}

func (c *Cache) clearMark() error {
	c.reads.Stop()
	defer c.keeper.takeTurn()()
	if c.closed.Load() {
		return os.ErrClosed
	}
	if err := c.keeper.set.detach(); err != nil {
		return err
	}
	c.detached.Store(true)
	return nil
}

// Close drains the log for up to 20 s, saves the read cache's index, and closes the cache
// disks and the volume. What stays safely in the log is no error. No request may be in
// flight. A Model is closed as it stands.
func (c *Cache) Close() error {
	if c.closed.Swap(true) {
		return os.ErrClosed
	}
	if c.outbox != nil {
		defer c.outbox.Drain()
	}
	var err error
	if c.keeper != nil {
		left := make(chan error)
		go func() { left <- c.leaveClean() }()
		err = c.awaitLeaving(left)
	}
	return errors.Join(err, closeAll(c.disks), c.volume.Close())
}

// awaitLeaving closes the volume early if the stop makes no headway. A hung member that has no
// mirror is waited for until then, and so is the last copy of the log.
func (c *Cache) awaitLeaving(left <-chan error) error {
	headwayBytes, deadline := int64(-1), time.Time{}
	for ticks := time.Tick(time.Second); ; {
		select {
		case err := <-left:
			return err
		case now := <-ticks:
			if latest := c.headwayBytes(); latest != headwayBytes {
				headwayBytes, deadline = latest, now.Add(closingDrainTime+c.policy.hangTimeout)
			} else if now.After(deadline) {
				c.policy.copies.end()
				_ = c.volume.Close() // the next Close returns the same
				return <-left
			}
		}
	}
}

// headwayBytes grows while a stop drains the log or saves the index.
func (c *Cache) headwayBytes() int64 {
	status := c.Status()
	bytes := status.Log.DrainedBytes
	for _, d := range status.Disks {
		bytes += d.WrittenBytes
	}
	return bytes
}

func (c *Cache) leaveClean() error {
	k := c.keeper
	k.setClosing(true)
	c.reads.Stop()
	var tail, head int64
	var drainErr, err error
	if c.log != nil {
		drainErr = c.drainToClose()
		tail, head, err = c.log.Stop()
	} else {
		err = blockdev.Flush(c.volume)
	}
	k.stop()
	defer k.takeTurn()()
	plan := noLog
	if k.set.mark.Log {
		plan = keptLog
		k.logger.Warn("the write log still holds data, so the next start needs the cache disks", "bytes", c.log.Stats().DirtyBytes)
	}
	// Without a new epoch, the next start finds the log as after a crash, and no saved index.
	if plan == keptLog && c.log.State().Broken {
		return errors.Join(drainErr, err)
	}
	if err != nil || c.detached.Load() {
		return err
	}
	saved := make([]readcache.Saved, header.MaxDisks)
	k.set.eachWritable(func(d *disk) { saved[d.index] = c.reads.Save(d.drive) })
	err = k.set.advance(plan, func(d *disk, h *header.Header) {
		h.Tail, h.Durable, h.SavedLines, h.SavedSum = tail, head, saved[d.index].Lines, saved[d.index].Sum
	})
	if err != nil && !errors.Is(err, errNoCopy) { // all is flushed, and either mark is safe
		k.logger.Warn("the stop could not be recorded, so the read cache may start empty", "error", err)
		return nil
	}
	return err
}

// drainToClose takes as long as it must for a log whose last disk is failing.
func (c *Cache) drainToClose() error {
	ctx, cancel := context.WithTimeout(context.Background(), closingDrainTime)
	defer cancel()
	err := c.log.Empty(ctx)
	if errors.Is(err, context.DeadlineExceeded) {
		if err = nil; c.log.State().Broken {
			err = c.log.Empty(context.Background())
		}
	}
	if err != nil {
		return fmt.Errorf("the write log could not be drained: %w", err)
	}
	return nil
}
