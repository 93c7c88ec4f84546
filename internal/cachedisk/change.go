package cachedisk

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"ssrd/raid"
)

// Change asks for other cache disks, or another mode. What it leaves out stays as it is.
type Change struct {
	// Disks are all that there will be, or with Old the one that takes its place. A disk that is in
	// use must be given by the name that Status has for it.
	Disks      []string
	Old        string
	Mode       Mode
	Unmirrored bool
	// Force lets Disks overwrite other data.
	Force  bool
	DryRun bool
	// Record, if set, is called once the log is drained, and before any disk is taken. It is to make sure that
	// the next start uses next. An error calls the change off.
	Record func(next Config) error
}

// Change returns what became of each disk. A refusal has changed nothing. After a later failure, the members
// have all the data or the log is still draining, and writes go to the members until TakeBack or another Change.
func (s *Switch) Change(ctx context.Context, change Change) ([]raid.Effect, error) {
	planned := make(chan []raid.Effect, 1)
	if err := s.inTurn(ctx, func() error {
		next, err := s.configAfter(change)
		if err != nil {
			return err
		}
		plan, err := s.vet(next, change)
		if err == nil && !change.DryRun {
			err = s.carryOut(next, change, plan.vetted)
		}
		planned <- plan.effects()
		return err
	}); err != nil {
		return nil, err
	}
	return <-planned, nil
}

// attached returns the Cache whose disks belong to the array, or nil. It may be closed.
func (s *Switch) attached() *Cache {
	if c := s.cache.Load(); c != nil && !c.detached.Load() {
		return c
	}
	return nil
}

func (s *Switch) configAfter(change Change) (Config, error) {
	next := s.config
	next.Disks = nil
	if c := s.attached(); c == nil {
		next.Mode, next.Unmirrored = WriteThrough, false
	} else {
		for _, d := range c.disks { // which may have been found under other names than the listed ones
			next.Disks = append(next.Disks, d.name)
		}
	}
	switch at := slices.Index(next.Disks, change.Old); {
	case change.Old != "" && (at < 0 || len(change.Disks) != 1):
		return next, notACacheDisk(change.Old)
	case change.Old != "":
		next.Disks[at] = change.Disks[0]
	case len(change.Disks) > 0:
		next.Disks = slices.Clone(change.Disks)
	case len(next.Disks) == 0:
		return next, errors.New("the array has no cache disks; name one or two")
	}
	// A risk that was accepted for one disk is not accepted for ever.
	next.Mode, next.Unmirrored = cmp.Or(change.Mode, next.Mode, WriteThrough), len(next.Disks) == 1 && (change.Unmirrored || next.Unmirrored && len(s.config.Disks) == 1)
	return next, next.Validate()
}

func notACacheDisk(name string) error {
	return fmt.Errorf("%s is not one of the array's cache disks", name)
}

func (s *Switch) newStart(next Config, change Change, named []string) *start {
	volumeConfig := s.volumeConfig
	volumeConfig.Force = change.Force
	st := newStart(volumeConfig, next, whileServing)
	st.named, st.replaced = named, change.Old
	st.array, st.mark = s.volume.ArrayID(), s.volume.CacheMark()
	st.mark.Log = false // it is drained before any disk is written
	return st
}

// admitWhileServing makes no search, and reads no log.
func (a *admission) admitWhileServing(names []string) error {
	err := a.judgeDisks(names)
	for _, d := range a.disks {
		a.checkSize(d)
	}
	return err
}

func (s *Switch) carryOut(next Config, change Change, vetted []string) error {
	old := s.cache.Load()
	open := old != nil && !old.closed.Load()
	if open {
		if err := old.drainForChange(s.serving); err != nil {
			return err
		}
	}
	if change.Record != nil {
		if err := change.Record(next); err != nil {
			return fmt.Errorf("record the change on the members: %w", err)
		}
	}
	stayingOut := s.stayingOut(change.Disks)
	if open {
		if err := s.gate.redirect(s.serving, s.below); err != nil {
			return err
		}
		old.release(next.Disks)
	}
	for _, name := range change.Disks {
		delete(s.benched, name)
	}
	s.config = next
	c, err := s.startCache(s.newStart(next, change, vetted), stayingOut)
	if s.cache.Store(c); err != nil {
		return err
	}
	// Writes have gone past the new log until now. Its first flush covers them, as it does those of an earlier run.
	return s.gate.redirect(s.serving, c)
}

// startCache returns a closed Cache if it fails, so that the status has the disks and the reason.
func (s *Switch) startCache(st *start, stayingOut map[string]error) (*Cache, error) {
	next := st.config
	if next.BeforeMark != nil {
		next.BeforeMark(s.volume)
	}
	// After a failure the members may have either of two marks, and headers can name only one old epoch.
	err := s.volume.SetCacheMark(st.mark)
	if err == nil {
		err = st.admitWhileServing(next.Disks)
	}
	if err == nil {
		for _, d := range st.disks {
			if cause := stayingOut[d.name]; cause != nil && d.drive != nil {
				d.drive.Fail(cause)
			}
		}
		st.setVolume(s.volume, s.below, s.outbox)
		if err = st.run(); err == nil {
			return st.cache, nil
		}
		_ = s.volume.SetCacheMark(st.mark) // so that the members do not go on to record a log that nobody has opened
	}
	st.close()
	st.setVolume(s.volume, s.below, s.outbox)
	c := st.cache
	for _, name := range next.Disks {
		c.disks = append(c.disks, &disk{name: name, problem: err})
	}
	c.addReadCache(nil, &st.memory)
	c.closed.Store(true)
	return c, err
}

// drainForChange spares the operator the news that the log has left service.
func (c *Cache) drainForChange(ctx context.Context) error {
	if c.log == nil {
		return nil
	}
	c.keeper.setClosing(true)
	err := c.emptyLog(ctx)
	c.keeper.setClosing(err == nil)
	return err
}

// release closes a Cache whose log is drained and which gets no requests, but not its volume. The disks that are not
// kept are left blank.
func (c *Cache) release(kept []string) {
	c.closed.Store(true)
	c.reads.Stop()
	if c.keeper != nil {
		c.keeper.stop()
		c.keeper.set.eachWritable(func(d *disk) {
			if !c.detached.Load() && !slices.Contains(kept, d.name) && d.mayBlank(!c.keeper.set.mark.Log) {
				_ = erase(d.drive) // one that fails is merely stale
			}
		})
	}
	_ = closeAll(c.disks) // they hold nothing that the members lack
}
