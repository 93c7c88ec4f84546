package raid

import (
	"slices"
	"time"

	"ssrd/raid/internal/superblock"
)

// finishedTasksKept is how many results Status remembers.
const finishedTasksKept = 2 * superblock.MaxMembers

// TaskKind says what background work is for.
type TaskKind string

// The kinds of background work.
const (
	// TaskRebuild fills a new member, or catches up one that was away.
	TaskRebuild TaskKind = "rebuild"
	// TaskResync makes a pair equal after creation or a crash.
	TaskResync TaskKind = "resync"
	TaskScrub  TaskKind = "scrub"
)

// TaskState says whether background work has ended, and how.
type TaskState string

// The states of background work.
const (
	TaskRunning TaskState = "running"
	TaskDone    TaskState = "done"
	TaskFailed  TaskState = "failed"
)

// Task is the progress or result of background work. Sizes count each pair once.
type Task struct {
	ID   int      `json:"id"`
	Kind TaskKind `json:"kind"`
	// Slot is the member that is written to, or -1 for a scrub.
	Slot       int       `json:"slot"`
	State      TaskState `json:"state"`
	DoneBytes  int64     `json:"done_bytes"`
	TotalBytes int64     `json:"total_bytes"`
	// RemainingSeconds is an estimate, and 0 when there is none.
	RemainingSeconds float64 `json:"remaining_seconds"`
	// MismatchBytes is how much a scrub found to differ, in blocks of 4 KiB, and
	// RepairedBytes how much of that it made equal.
	MismatchBytes int64 `json:"mismatch_bytes"`
	RepairedBytes int64 `json:"repaired_bytes"`
	// UnreadableBytes is the size of the windows that no good member could read whole.
	UnreadableBytes int64  `json:"unreadable_bytes"`
	Error           string `json:"error,omitempty"`
}

// task is guarded by Volume.mu.
type task struct {
	Task
	started time.Time
}

func (v *Volume) newTask(kind TaskKind, slot int, totalBytes int64) *task {
	if len(v.tasks) >= finishedTasksKept {
		oldest := slices.IndexFunc(v.tasks, func(t *task) bool { return t.State != TaskRunning })
		v.tasks = slices.Delete(v.tasks, oldest, oldest+1)
	}
	v.lastTaskID++
	t := &task{Task{ID: v.lastTaskID, Kind: kind, Slot: slot, State: TaskRunning, TotalBytes: totalBytes}, time.Now()}
	v.tasks = append(v.tasks, t)
	return t
}

func (v *Volume) endTask(t *task, err error) {
	attributes := []any{"kind", t.Kind, "slot", t.Slot, "took", time.Since(t.started).Round(time.Millisecond)}
	if t.Kind == TaskScrub {
		attributes = append(attributes, "mismatch_bytes", t.MismatchBytes, "repaired_bytes", t.RepairedBytes)
	}
	if err == nil {
		t.State, t.DoneBytes = TaskDone, t.TotalBytes
		v.config.Logger.Info("background work finished", attributes...)
		return
	}
	t.State, t.Error = TaskFailed, err.Error()
	if !v.closed {
		v.config.Logger.Error("background work failed", append(attributes, "error", err)...)
	}
}

func (t *task) snapshot() Task {
	s := t.Task
	s.TotalBytes = max(s.TotalBytes, s.DoneBytes)
	if s.State == TaskRunning && s.DoneBytes > 0 {
		s.RemainingSeconds = time.Since(t.started).Seconds() * float64(s.TotalBytes-s.DoneBytes) / float64(s.DoneBytes)
	}
	return s
}
