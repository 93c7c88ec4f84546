package background

import (
	"cmp"
	"fmt"
	"sync"
	"time"

	"ssrd/raid/internal/mirror"
)

const (
	// A walker has windowsInFlight under way, so that the target is written while the source
	// is read. Only readsInFlight are at the source, where a client's read waits behind them.
	windowsInFlight = 6
	readsInFlight   = 2
	// The members' queues already let clients go first. If busyRequests arrive during one
	// window, a walker also rests yieldFactor times as long as that took, up to longestYield.
	busyRequests = 4
	yieldFactor  = 4
	longestYield = 500 * time.Millisecond
)

// walker repairs ranges of one mirror, at a pace that leaves room for clients.
type walker struct {
	runner *Runner
	mirror *mirror.Mirror
	pass   *mirror.Pass
	task   *task
	// cancelled ends the walk when it is closed. It may be nil.
	cancelled <-chan struct{}
	idle      chan *mirror.Repairer
	reads     chan struct{}
	inFlight  sync.WaitGroup

	mu sync.Mutex
	// failure is that of the first window of the current walk that could not be repaired.
	failure error
	// reached is where the first window begins that the walk has not done on every copy.
	reached int64
}

func newWalker(r *Runner, m *mirror.Mirror, pass *mirror.Pass, t *task, level bool) *walker {
	w := &walker{runner: r, mirror: m, pass: pass, task: t, idle: make(chan *mirror.Repairer, windowsInFlight), reads: make(chan struct{}, readsInFlight)}
	for range windowsInFlight {
		w.idle <- m.NewRepairer(level)
	}
	return w
}

// walk repairs a range. It stops early with err if the work is over, and with failure if
// a window could not be repaired, since there is no use in straining the disk.
func (w *walker) walk(offset, length int64) (failure, err error) {
	w.failure, w.reached = nil, offset+length
	w.pass.Forget()
	for end := offset + length; offset < end && err == nil && w.failed() == nil; err = w.check() {
		began := time.Now()
		step := w.pass.Plan(offset, end)
		if offset += step.Length; step.Hole {
			// A client's repair may have made one of the holes, and not yet flushed it.
			w.mirror.Await(step.Offset, step.Length)
			w.runner.tasks.add(w.task, Progress{DoneBytes: step.Length})
			continue
		}
		if table := w.mirror.Table; table != nil {
			if err := table.MakeRoom(); err != nil {
				w.fail(step, err)
				break
			}
		}
		w.start(step)
		w.rest(step.Length, time.Since(began))
	}
	w.inFlight.Wait()
	w.reached = min(w.reached, offset)
	return w.failure, cmp.Or(err, w.check())
}

func (w *walker) start(step mirror.Step) {
	repairer := <-w.idle
	w.reads <- struct{}{}
	repairer.Begin(step)
	w.inFlight.Go(func() {
		found, err := repairer.Finish(func() { <-w.reads })
		w.runner.tasks.add(w.task, Progress{DoneBytes: step.Length, Findings: found})
		if err = cmp.Or(err, w.pass.Check()); err != nil {
			w.fail(step, err)
		}
		w.idle <- repairer
	})
}

func (w *walker) fail(step mirror.Step, cause error) {
	l, column := w.mirror.Metadata.Geometry().Layout(), w.mirror.Column
	w.mu.Lock()
	defer w.mu.Unlock()
	w.reached = min(w.reached, step.Offset)
	w.failure = cmp.Or(w.failure, fmt.Errorf("between volume offsets %d and %d: %w",
		l.VolumeOffset(column, step.Offset), l.VolumeOffset(column, step.Offset+step.Length-1)+1, cause))
}

func (w *walker) failed() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.failure
}

// check says why the walk must stop.
func (w *walker) check() error {
	select {
	case <-w.runner.stopping:
		return ErrClosed
	case <-w.cancelled:
		return ErrStopped
	default:
		return w.pass.Check()
	}
}

func (w *walker) rest(length int64, took time.Duration) {
	var pause time.Duration
	if w.pass.ClientRequests() >= busyRequests {
		pause = min(yieldFactor*took, longestYield)
	}
	if rate := w.runner.rateBytesPerSecond; rate > 0 {
		pause = max(pause, time.Duration(length*int64(time.Second)/rate)-took)
	}
	if pause > 0 {
		w.runner.Sleep(pause)
		w.pass.ClientRequests() // those that came during the rest were not held up
	}
}
