package background

import (
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"ssrd/raid/internal/mirror"
	"ssrd/raid/internal/superblock"
)

// tasksKept is how many tasks are remembered. It is more than can run at once.
const tasksKept = 2 * superblock.MaxMembers

// Kind says what a task is for.
type Kind string

// The kinds of task.
const (
	Rebuild  Kind = "rebuild"
	Resync   Kind = "resync"
	Scrub    Kind = "scrub"
	Restripe Kind = "restripe"
)

// Progress is a task at one moment. raid.Task documents the fields.
type Progress struct {
	ID                    int
	Kind                  Kind
	Disk                  string
	Slot                  int
	DoneBytes, TotalBytes int64
	mirror.Findings
	Remaining time.Duration
	Ended     bool
	Err       error
}

// Stopped reports whether the task was ended on purpose.
func (p Progress) Stopped() bool {
	return errors.Is(p.Err, ErrStopped) || errors.Is(p.Err, mirror.ErrSwapCancelled) || errors.Is(p.Err, mirror.ErrJoined)
}

// task is guarded by its list's mutex.
type task struct {
	Progress
	started      time.Time
	resumedBytes int64 // were done before it started
}

type taskList struct {
	logger *slog.Logger
	onEnd  func(Progress)

	mu     sync.Mutex
	tasks  []*task
	lastID int
}

func (l *taskList) begin(kind Kind, slot int, disk string, totalBytes int64) *task {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.tasks) >= tasksKept {
		oldest := slices.IndexFunc(l.tasks, func(t *task) bool { return t.Ended })
		l.tasks = slices.Delete(l.tasks, oldest, oldest+1)
	}
	l.lastID++
	t := &task{Progress{ID: l.lastID, Kind: kind, Slot: slot, Disk: disk, TotalBytes: totalBytes}, time.Now(), 0}
	l.tasks = append(l.tasks, t)
	return t
}

// add counts the sizes in more towards a task.
func (l *taskList) add(t *task, more Progress) {
	l.mu.Lock()
	defer l.mu.Unlock()
	t.DoneBytes += more.DoneBytes
	t.MismatchBytes += more.MismatchBytes
	t.RepairedBytes += more.RepairedBytes
	t.UnreadableBytes += more.UnreadableBytes
}

// resume credits a task with what was done before a restart.
func (l *taskList) resume(t *task, done Progress) {
	l.add(t, done)
	l.mu.Lock()
	defer l.mu.Unlock()
	t.resumedBytes = done.DoneBytes
}

func (l *taskList) snapshot(t *task) Progress {
	l.mu.Lock()
	defer l.mu.Unlock()
	return t.Progress
}

// end does nothing to a task that has ended already.
func (l *taskList) end(t *task, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if t.Ended {
		return
	}
	t.Ended, t.Err = true, err
	logger := l.logger.With("kind", t.Kind, "slot", t.Slot, "took", time.Since(t.started).Round(time.Millisecond))
	if t.Kind == Scrub {
		logger = logger.With("mismatch_bytes", t.MismatchBytes, "repaired_bytes", t.RepairedBytes)
	}
	if err == nil {
		t.DoneBytes = t.TotalBytes
		logger.Info("background work finished")
	} else if t.Stopped() {
		logger.Info("background work was stopped")
	} else if !errors.Is(err, ErrClosed) {
		logger.Error("background work failed", "error", err)
	}
	l.onEnd(t.Progress)
}

func (l *taskList) progress() []Progress {
	l.mu.Lock()
	defer l.mu.Unlock()
	all := make([]Progress, len(l.tasks))
	for i, t := range l.tasks {
		p := t.Progress
		p.TotalBytes = max(p.TotalBytes, p.DoneBytes)
		if !p.Ended && p.DoneBytes > t.resumedBytes {
			seconds := time.Since(t.started).Seconds() * float64(p.TotalBytes-p.DoneBytes) / float64(p.DoneBytes-t.resumedBytes)
			p.Remaining = time.Duration(min(seconds, 1e9) * float64(time.Second))
		}
		all[i] = p
	}
	return all
}
