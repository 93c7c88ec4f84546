package background

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/blockset"
	"ssrd/raid/internal/membership"
	"ssrd/raid/internal/mirror"
	"ssrd/raid/internal/superblock"
)

const (
	// A scrub notes its position after each stride, and stores it once a checkpointPeriod.
	strideBytes      = 1 << 30
	checkpointPeriod = 5 * time.Minute
	memberPollPeriod = time.Second
)

// scrubRun reads every copy of every mirror.
type scrubRun struct {
	*Job
	mirrors []*mirror.Mirror
	repair  bool
	pausing atomic.Bool

	mu           sync.Mutex
	positions    []int64 // that each mirror has reached
	checkpointAt time.Time
}

// Scrub starts a scrub, or goes on with one that was under way, and returns its task's ID.
func (r *Runner) Scrub(mirrors []*mirror.Mirror, from superblock.Scrub) (taskID int, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.stopped:
		return 0, ErrClosed
	case r.scrub != nil:
		return 0, errors.New("a scrub is already running; ssrd status shows its progress")
	}
	columnBytes := mirrors[0].Metadata.Geometry().ColumnBytes()
	from.Position = blockdev.RoundDown(min(max(from.Position, 0), columnBytes))
	columns := int64(len(mirrors))
	s := &scrubRun{
		Job:     r.newJob(Scrub, Progress{DoneBytes: from.Position * columns, Findings: mirror.Findings(from.Found)}, columnBytes*columns),
		mirrors: mirrors, repair: from.Repair, positions: slices.Repeat([]int64{from.Position}, len(mirrors)),
	}
	r.scrub = s
	s.start(func() error {
		s.checkpoint(0, from.Position)
		err := mirror.Each(mirrors, func(m *mirror.Mirror) error { return s.scrubMirror(m, from.Position, columnBytes) })
		s.record(err)
		r.mu.Lock()
		r.scrub = nil
		r.mu.Unlock()
		return err
	})
	return s.ID(), nil
}

// StopScrub returns once the scrub has ended. With pause, its position stays on record.
func (r *Runner) StopScrub(pause bool) error {
	r.mu.Lock()
	s := r.scrub
	r.mu.Unlock()
	if s == nil {
		return errors.New("no scrub is running")
	}
	s.pausing.Store(pause)
	s.Stop()
	return nil
}

func (s *scrubRun) scrubMirror(m *mirror.Mirror, offset, end int64) error {
	if err := m.Growth.Finish(); err != nil {
		return err
	}
	for {
		w := newWalker(s.runner, m, m.BeginPass(), s.task, s.repair)
		w.cancelled = s.stopped
		var err error
		if offset, err = s.scrubFrom(w, offset, end); err == nil {
			return nil
		}
		if errors.Is(w.pass.Check(), mirror.ErrWentOut) {
			err = s.awaitMembers(m, err)
		}
		if err != nil {
			return fmt.Errorf("the column of slot %d: %w", m.Column*m.Width, err)
		}
	}
}

func (s *scrubRun) scrubFrom(w *walker, offset, end int64) (reached int64, err error) {
	m, goOn := w.mirror, func() bool { return w.check() == nil }
	for offset < end {
		length := min(strideBytes, end-offset)
		// The table goes first, so that the data is checked against its best sectors.
		var failure error
		if m.Table != nil && !m.ReadOnly {
			failure = m.Table.Upkeep.Reconcile(offset, length, goOn)
		}
		if err = w.check(); failure == nil && err == nil {
			var done outcome
			done, err = w.walk(blockset.Range{Offset: offset, Length: length}, false)
			offset, failure = done.reached, done.failure
		}
		if s.checkpoint(m.Column, offset); err != nil || failure != nil {
			return offset, cmp.Or(err, failure)
		}
	}
	if m.Table != nil && !m.ReadOnly {
		err = m.Table.Upkeep.Lap(goOn)
	}
	return offset, err
}

// awaitMembers returns nil once a member that was dropped has come back and caught up, and
// otherwise the reason to give up.
func (s *scrubRun) awaitMembers(m *mirror.Mirror, cause error) error {
	for deadline := time.Now().Add(m.Patience()); ; {
		worst := slices.MinFunc(m.Snapshot().Slots, func(x, y *membership.Copy) int { return cmp.Compare(x.State, y.State) })
		switch {
		case worst.State == membership.Active:
			return nil
		case worst.State == membership.Removed || m.ReadOnly || s.runner.hasFailed(m) || time.Now().After(deadline):
			return cause
		}
		s.Sleep(memberPollPeriod)
		if err := s.Check(); err != nil {
			return err
		}
	}
}

func (s *scrubRun) state() superblock.Scrub {
	found := s.runner.tasks.snapshot(s.task).Findings
	return superblock.Scrub{Running: true, Repair: s.repair, Position: slices.Min(s.positions), Found: superblock.ScrubCounts(found)}
}

// checkpoint notes how far a mirror has got.
func (s *scrubRun) checkpoint(column int, position int64) {
	s.mu.Lock()
	s.positions[column] = position
	state, due := s.state(), time.Since(s.checkpointAt) >= checkpointPeriod
	if due {
		s.checkpointAt = time.Now()
	}
	s.mu.Unlock()
	if due {
		s.store(state)
	}
}

// record stores the result, or the position at a pause or if the volume is closing.
func (s *scrubRun) record(err error) {
	state := s.state()
	switch {
	case err == nil:
		s.store(superblock.Scrub{EndedUnix: time.Now().Unix(), Last: state.Found})
	case s.pausing.Load():
		state.Running = false
		s.store(state)
	case !s.mirrors[0].Open() && !errors.Is(err, ErrStopped):
		s.store(state)
	default:
		s.store(superblock.Scrub{})
	}
}

func (s *scrubRun) store(state superblock.Scrub) {
	writer := s.mirrors[0].Metadata
	writer.Update(func(content *superblock.Superblock) {
		if state.EndedUnix == 0 {
			state.EndedUnix, state.Last = content.Scrub.EndedUnix, content.Scrub.Last
		}
		content.Scrub = state
	})
	_ = writer.Commit() // it stays pending, and is tried again
}
