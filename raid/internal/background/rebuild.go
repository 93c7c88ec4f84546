package background

import (
	"errors"
	"fmt"
	"time"

	"ssrd/raid/internal/mirror"
	"ssrd/raid/internal/superblock"
)

// RetryDelay follows a rebuild or resync that failed though its members stayed the same.
const RetryDelay = time.Minute

// syncRun is a rebuild or a resync: both make a mirror's unsynced regions equal.
type syncRun struct {
	*walker
	regions int // that it has synced
	// These are guarded by Runner.mu.
	ended   bool
	retryAt time.Time
}

// Sync starts a rebuild or resync if the mirror needs one. It returns the ID of the task
// that is running, or else of the last one, or 0.
func (r *Runner) Sync(m *mirror.Mirror) (taskID int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.startSync(m)
}

// SyncIfDue is Sync, except that it waits out RetryDelay after a failure.
func (r *Runner) SyncIfDue(m *mirror.Mirror) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if last := r.syncs[m]; last == nil || !time.Now().Before(last.retryAt) {
		r.startSync(m)
	}
}

func (r *Runner) startSync(m *mirror.Mirror) (taskID int) {
	var continued *task
	if last := r.syncs[m]; last != nil && !last.ended {
		err := last.pass.Check()
		if err == nil {
			return last.task.ID
		}
		if errors.Is(err, mirror.ErrJoined) {
			continued = last.task // the same work goes on, for more copies
		} else {
			r.tasks.end(last.task, err) // it may not have noticed yet
		}
	}
	pass := m.BeginPass()
	need, needed := pass.Need()
	if last := r.syncs[m]; (!needed || r.stopped) && last != nil {
		return last.task.ID
	} else if !needed || r.stopped {
		return 0
	}
	kind := Resync
	if need.Rebuild {
		kind = Rebuild
	}
	if continued != nil && continued.Kind != kind {
		r.tasks.end(continued, mirror.ErrJoined)
	}
	if continued == nil || continued.Kind != kind {
		continued = r.tasks.begin(kind, need.Slot, need.Name, need.Bytes)
	}
	run := &syncRun{walker: newWalker(r, m, pass, continued, false)}
	r.logger.Info("background work started", "kind", kind, "slot", need.Slot, "disk", need.Name, "bytes", need.Bytes)
	r.syncs[m] = run
	r.goroutines.Go(func() {
		err := run.sync()
		r.mu.Lock()
		defer r.mu.Unlock()
		if errors.Is(err, mirror.ErrJoined) {
			r.startSync(m)
		}
		if latest := r.syncs[m]; latest == run || latest.task != run.task {
			r.tasks.end(run.task, err)
		}
		if run.ended = true; err != nil && run.pass.Check() == nil {
			run.retryAt = time.Now().Add(RetryDelay)
		}
	})
	return run.task.ID
}

func (s *syncRun) sync() error {
	m := s.mirror
	// Writes that began before the target came online do not reach it.
	m.Await(0, superblock.MaxVolumeBytes)
	if err := m.Growth.Finish(); err != nil {
		return err
	}
	for {
		if failure, err := s.syncRegions(); err != nil {
			return err
		} else if failure != nil {
			return fmt.Errorf("the mirror stays incomplete, because its source is unreadable %w", failure)
		}
		if err := s.pass.Flush(); err != nil {
			return err
		}
		if err := m.Metadata.Commit(); err != nil {
			return err
		}
		if err := s.pass.SweepForSwap(); err != nil {
			return err
		}
		if done, err := s.pass.Finish(); err != nil {
			return err
		} else if done {
			if err := m.Metadata.Commit(); err != nil {
				return err
			}
			return m.Members.RecordDonor()
		}
	}
}

// syncRegions goes on after a failure, so that all else is safe if the source dies.
func (s *syncRun) syncRegions() (lastFailure, err error) {
	for _, r := range s.pass.Revisits() {
		if _, err := s.walk(r.Offset, r.Length); err != nil {
			return nil, err
		}
	}
	for from := int64(0); ; {
		offset, length, found := s.pass.NextRegion(from)
		if !found {
			return lastFailure, s.check()
		}
		// If this fails the region is still worth copying, in case the source dies.
		flushed := s.pass.FlushResidue()
		tableErr := s.pass.MergeStaleTables(offset, length)
		failure, err := s.walk(offset, length)
		if err != nil {
			return nil, err
		}
		if failure == nil && tableErr != nil {
			failure = fmt.Errorf("in its checksum table: %w", tableErr)
		}
		if failure != nil {
			lastFailure = failure
		} else if flushed {
			if err := s.pass.EndRegion(offset, length); err != nil {
				return nil, err
			}
			// A target that is dropped loses what was copied since the last sweep, and may stall again soon.
			if s.regions++; s.regions&(s.regions-1) == 0 && s.mirror.Snapshot().UnsyncedBytes() > 0 {
				_ = s.mirror.Sweeper.Sweep(false, s.mirror.Open) // the next sweep tries again
			}
		}
		from = offset + length
	}
}
