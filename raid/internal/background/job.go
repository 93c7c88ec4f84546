package background

import (
	"errors"
	"sync"
	"time"
)

// ErrStopped ends a job that an operator stopped.
var ErrStopped = errors.New("stopped by an operator")

// Job is a task for the whole volume, which an operator can stop.
type Job struct {
	runner  *Runner
	task    *task
	stop    func()
	stopped chan struct{}
	ended   chan struct{}
}

// Run starts work that was done up to doneBytes before.
func (r *Runner) Run(kind Kind, doneBytes, totalBytes int64, work func(*Job) error) (*Job, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stopped {
		return nil, ErrClosed
	}
	j := r.newJob(kind, Progress{DoneBytes: doneBytes}, totalBytes)
	r.logger.Info("background work started", "kind", kind, "bytes", totalBytes-doneBytes)
	j.start(func() error { return work(j) })
	return j, nil
}

func (r *Runner) newJob(kind Kind, from Progress, totalBytes int64) *Job {
	j := &Job{runner: r, task: r.tasks.begin(kind, -1, "", totalBytes), stopped: make(chan struct{}), ended: make(chan struct{})}
	j.stop = sync.OnceFunc(func() { close(j.stopped) })
	r.tasks.resume(j.task, from)
	return j
}

// start needs the runner's mu.
func (j *Job) start(work func() error) {
	j.runner.goroutines.Go(func() {
		j.runner.tasks.end(j.task, work())
		close(j.ended)
	})
}

// ID is that of its task.
func (j *Job) ID() int { return j.task.ID }

// Advance counts more bytes as done.
func (j *Job) Advance(bytes int64) { j.runner.tasks.add(j.task, Progress{DoneBytes: bytes}) }

// Check says why the work must end, or is nil.
func (j *Job) Check() error { return j.runner.checkStop(j.stopped) }

// Sleep returns early if the work must end.
func (j *Job) Sleep(duration time.Duration) {
	if duration <= 0 {
		return
	}
	timer := time.NewTimer(duration)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-j.runner.stopping:
	case <-j.stopped:
	}
}

// Stop returns once the work has ended.
func (j *Job) Stop() {
	j.stop()
	<-j.ended
}
