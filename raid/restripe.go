package raid

import (
	"errors"
	"fmt"
	"sync/atomic"

	"ssrd/raid/internal/background"
	"ssrd/raid/internal/layout"
	"ssrd/raid/internal/restripe"
	"ssrd/raid/internal/superblock"
)

// RestripeStatus is how far an addition of members has come.
type RestripeStatus struct {
	// FromMembers are those over which the bytes from MovedBytes on are still striped.
	FromMembers int `json:"from_members"`
	// MovedBytes goes up to TotalBytes, the size that the volume will then have.
	MovedBytes int64 `json:"moved_bytes"`
	TotalBytes int64 `json:"total_bytes"`
	Paused     bool  `json:"paused"`
	// Waiting says what the members lack for the work to go on, and Problem how it has last failed. It
	// goes on by itself once that is mended.
	Waiting string `json:"waiting,omitempty"`
	Problem string `json:"problem,omitempty"`
}

var errNoRestripe = errors.New("no disks are being added")

func errRestriping(action string) error {
	return fmt.Errorf("disks are being added, and ssrd status shows how far that has come; %s once it has ended", action)
}

// PauseRestripe returns once no more data is moved, also after a restart, until ResumeRestripe.
func (v *Volume) PauseRestripe() error {
	r := &v.restriper
	defer r.takeTurn()()
	if err := r.check(); err != nil {
		return err
	}
	if run := r.run.Swap(nil); run != nil {
		run.job.Stop()
	}
	if !r.setPaused(true) { // it has ended meanwhile, or only its last commit is left
		r.start()
		return errNoRestripe
	}
	return v.metadata.Commit()
}

// ResumeRestripe goes on with a restripe, and returns the ID under which Status reports it. It need not be paused.
func (v *Volume) ResumeRestripe() (taskID int, err error) {
	r := &v.restriper
	defer r.takeTurn()()
	if err := r.check(); err != nil {
		return 0, err
	}
	if run := r.run.Load(); run != nil {
		return run.job.ID(), nil
	}
	r.setPaused(false)
	return r.start(), v.metadata.Commit()
}

// restriper runs a volume's restripe.
type restriper struct {
	volume *Volume
	// turn is held while one is started or stopped.
	turn chan struct{}
	run  atomic.Pointer[restripeRun] // the latest, or nil once it is paused
}

type restripeRun struct {
	job   *background.Job
	mover *restripe.Mover
}

func (r *restriper) takeTurn() (done func()) {
	r.turn <- struct{}{}
	return func() { <-r.turn }
}

func (r *restriper) check() error {
	if !r.volume.striping.Load().Moving() {
		return errNoRestripe
	}
	return r.volume.roster.checkSlot(0)
}

// setPaused reports false if the metadata has no restripe.
func (r *restriper) setPaused(paused bool) (restriping bool) {
	r.volume.metadata.Update(func(s *superblock.Superblock) {
		restriping = s.Restriping()
		s.Restripe.Paused = paused && restriping
	})
	return restriping
}

// startIfDue goes on with a restripe that a start has found.
func (r *restriper) startIfDue() {
	if !r.volume.metadata.Geometry().Restripe.Paused {
		r.start()
	}
}

// start returns the ID of the task, or 0 if there is no restripe or the volume is closing.
func (r *restriper) start() (taskID int) {
	v := r.volume
	striping := v.striping.Load()
	if !striping.Moving() {
		return 0
	}
	g := v.metadata.Geometry()
	mover := restripe.New(restripe.Config{
		Mirrors: v.mirrors(), RateBytesPerSecond: v.config.RebuildBytesPerSecond, HoldWrites: v.writes.hold,
		Publish: func(s layout.Striping) { v.striping.Store(&s) },
	})
	job, err := v.background.Run(background.Restripe, striping.MovedBytes, g.VolumeBytes, func(job *background.Job) error {
		if err := mover.Run(job); err != nil {
			return err
		}
		v.sizeBytes.Store(g.VolumeBytes)
		v.striping.Store(new(layout.Settled(striping.To)))
		return nil
	})
	if err != nil {
		return 0
	}
	r.run.Store(&restripeRun{job, mover})
	return job.ID()
}

func (r *restriper) status(striping layout.Striping, g superblock.Geometry) *RestripeStatus {
	status := restripeStatusOf(striping, g)
	if run := r.run.Load(); status != nil && run != nil {
		if holdup := run.mover.Holdup(); holdup.Failed {
			status.Problem = holdup.Reason
		} else {
			status.Waiting = holdup.Reason
		}
	}
	return status
}

func restripeStatusOf(striping layout.Striping, g superblock.Geometry) *RestripeStatus {
	if !striping.Moving() {
		return nil
	}
	return &RestripeStatus{FromMembers: striping.From.Columns * g.Mirrors, MovedBytes: striping.MovedBytes, TotalBytes: g.VolumeBytes, Paused: g.Restripe.Paused}
}
