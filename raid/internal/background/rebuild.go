package background

import (
	"cmp"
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
	// The table goes first, so that each block that is copied can be verified even if the source dies.
	tableErr := s.pass.CopyTable()
	for {
		failure, err := (&regionSync{walker: s.walker}).run()
		if err == nil && failure == nil && tableErr != nil {
			tableErr = s.pass.CopyTable()
			failure, err = tableErr, s.check()
		}
		if err != nil || failure != nil {
			return cmp.Or(err, explainIncomplete(failure))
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

func explainIncomplete(failure error) error {
	if errors.Is(failure, mirror.ErrIncomplete) {
		return failure
	}
	return fmt.Errorf("the mirror stays incomplete, because its source is unreadable: %w", failure)
}

// hasFailed reports whether a mirror's latest sync has given up for now.
func (r *Runner) hasFailed(m *mirror.Mirror) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	last := r.syncs[m]
	return last != nil && time.Now().Before(last.retryAt)
}
