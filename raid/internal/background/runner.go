// Package background runs a volume's long work: rebuilds, resyncs and scrubs. Each takes a
// walker over ranges of a mirror, and shows its progress as a task. Other work runs as a Job.
//
// The Runner's lock is taken before a mirror's, and is never held across I/O.
package background

import (
	"fmt"
	"log/slog"
	"sync"
	"syscall"
	"time"

	"ssrd/raid/internal/mirror"
)

// ErrClosed ends the work of a volume that is closing.
var ErrClosed = fmt.Errorf("the volume is closed: %w", syscall.ESHUTDOWN)

// Runner is safe for concurrent use.
type Runner struct {
	// rateBytesPerSecond limits the work on each mirror, unless it is 0.
	rateBytesPerSecond int64
	logger             *slog.Logger
	stopping           chan struct{}
	goroutines         sync.WaitGroup
	tasks              taskList

	mu      sync.Mutex
	stopped bool
	syncs   map[*mirror.Mirror]*syncRun // the latest of each mirror
	scrub   *scrubRun                   // nil unless one is running
}

// New returns a Runner with no work. onEnd hears of each task that ends, and must not block.
func New(rateBytesPerSecond int64, logger *slog.Logger, onEnd func(Progress)) *Runner {
	return &Runner{
		rateBytesPerSecond: rateBytesPerSecond, logger: logger, stopping: make(chan struct{}),
		tasks: taskList{logger: logger, onEnd: onEnd}, syncs: map[*mirror.Mirror]*syncRun{},
	}
}

// Go runs work that Stop waits for. After Stop it does nothing.
func (r *Runner) Go(work func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.stopped {
		r.goroutines.Go(work)
	}
}

// Stopping is closed when Stop is called.
func (r *Runner) Stopping() <-chan struct{} { return r.stopping }

// Sleep reports false if Stop was called first.
func (r *Runner) Sleep(duration time.Duration) bool {
	timer := time.NewTimer(duration)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-r.stopping:
		return false
	}
}

// Stop ends all work, and waits for it. It is called once.
func (r *Runner) Stop() {
	r.mu.Lock()
	r.stopped = true
	r.mu.Unlock()
	close(r.stopping)
	r.goroutines.Wait()
}

// Tasks lists the running and the recently ended tasks, oldest first.
func (r *Runner) Tasks() []Progress { return r.tasks.progress() }

// checkStop says whether the runner is closing, or one task's own channel has been closed.
func (r *Runner) checkStop(cancelled <-chan struct{}) error {
	select {
	case <-r.stopping:
		return ErrClosed
	case <-cancelled:
		return ErrStopped
	default:
		return nil
	}
}
