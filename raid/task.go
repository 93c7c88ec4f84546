package raid

import "ssrd/raid/internal/background"

// TaskKind says what background work is for.
type TaskKind string

// The kinds of background work.
const (
	// TaskRebuild fills a new member, or catches up one that was away.
	TaskRebuild TaskKind = "rebuild"
	// TaskResync makes a pair equal after creation or a crash.
	TaskResync TaskKind = "resync"
	TaskScrub  TaskKind = "scrub"
	// TaskRestripe spreads the data over members that were added, and then zeroes the new space.
	TaskRestripe TaskKind = "restripe"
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
	// Slot is the member that is written to, or -1 for a scrub or a restripe.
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
	// UnreadableBytes is how much had no good copy.
	UnreadableBytes int64  `json:"unreadable_bytes"`
	Error           string `json:"error,omitempty"`
	// Stopped is set if the task has failed only because it was paused, called off or succeeded by another.
	Stopped bool `json:"stopped,omitempty"`
}

func taskOf(p background.Progress) Task {
	t := Task{
		ID: p.ID, Kind: TaskKind(p.Kind), Slot: p.Slot, State: TaskRunning,
		DoneBytes: p.DoneBytes, TotalBytes: p.TotalBytes, RemainingSeconds: p.Remaining.Seconds(),
		MismatchBytes: p.MismatchBytes, RepairedBytes: p.RepairedBytes, UnreadableBytes: p.UnreadableBytes,
	}
	if p.Err != nil {
		t.State, t.Error, t.Stopped = TaskFailed, p.Err.Error(), p.Stopped()
	} else if p.Ended {
		t.State = TaskDone
	}
	return t
}
