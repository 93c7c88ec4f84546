package background

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"ssrd/raid/internal/blockset"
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
	// Bad sectors come in clusters. A hasty walk leaps twice as far with each window in a row that
	// it cannot read, and puts off the rest of a range that has maxPostponed such places.
	longestLeap  = 10
	maxPostponed = 64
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
	// done is that of the current walk.
	done outcome
	// misses counts the latest windows that were postponed, and leapBytes is what they ask to skip.
	misses    int
	leapBytes int64
}

// outcome is what has come of a walk.
type outcome struct {
	// failure is that of the first window that could not be repaired. With stopped, the rest was
	// not tried, since there is no use in straining the disk.
	failure error
	stopped bool
	// reached is where the first window begins that the walk has not done on every copy.
	reached int64
	// These are left by a hasty walk.
	postponed []blockset.Range
	receipts  []mirror.Receipt
}

func newWalker(r *Runner, m *mirror.Mirror, pass *mirror.Pass, t *task, level bool) *walker {
	w := &walker{runner: r, mirror: m, pass: pass, task: t, idle: make(chan *mirror.Repairer, windowsInFlight), reads: make(chan struct{}, readsInFlight)}
	for range windowsInFlight {
		w.idle <- m.NewRepairer(level)
	}
	return w
}

// walk repairs a range. It returns err if the work is over.
func (w *walker) walk(r blockset.Range, hasty bool) (done outcome, err error) {
	w.done, w.leapBytes = outcome{reached: r.End()}, 0
	w.pass.Forget()
	offset := r.Offset
	for ; offset < r.End() && err == nil; err = w.check() {
		leap, stopped := w.takeLeap(offset, r.End())
		if offset += leap; stopped || offset == r.End() {
			break
		}
		began := time.Now()
		step := w.pass.Plan(offset, r.End())
		if offset, step.Hasty = offset+step.Length, hasty; step.Hole {
			// A client's repair may have made one of the holes, and not yet flushed it.
			w.mirror.Await(step.Offset, step.Length)
			w.runner.tasks.add(w.task, Progress{DoneBytes: step.Length})
			continue
		}
		if table := w.mirror.Table; table != nil {
			if err := table.Upkeep.MakeRoom(); err != nil {
				w.note(step, nil, err)
				break
			}
		}
		w.start(step)
		w.rest(step.Length, time.Since(began))
	}
	w.inFlight.Wait()
	w.done.reached = min(w.done.reached, offset)
	return w.done, cmp.Or(err, w.check())
}

func (w *walker) takeLeap(offset, end int64) (leapBytes int64, stopped bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if leapBytes, w.leapBytes = min(w.leapBytes, end-offset), 0; len(w.done.postponed) >= maxPostponed {
		leapBytes = end - offset
	}
	if leapBytes > 0 {
		w.postpone(blockset.Range{Offset: offset, Length: leapBytes})
	}
	return leapBytes, w.done.stopped
}

// postpone needs mu.
func (w *walker) postpone(r blockset.Range) {
	if last := len(w.done.postponed) - 1; last >= 0 && w.done.postponed[last].End() == r.Offset {
		w.done.postponed[last].Length += r.Length
	} else {
		w.done.postponed = append(w.done.postponed, r)
	}
}

func (w *walker) start(step mirror.Step) {
	repairer := <-w.idle
	w.reads <- struct{}{}
	repairer.Begin(step)
	w.inFlight.Go(func() {
		found, err := repairer.Finish(func() { <-w.reads })
		if !errors.Is(err, mirror.ErrPostponed) {
			w.runner.tasks.add(w.task, Progress{DoneBytes: step.Length, Findings: found})
		}
		w.note(step, repairer.Receipts, cmp.Or(err, w.pass.Check()))
		w.idle <- repairer
	})
}

// note takes the result of a window.
func (w *walker) note(step mirror.Step, receipts []mirror.Receipt, err error) {
	l, column := w.mirror.Metadata.Geometry().Striping(), w.mirror.Column
	w.mu.Lock()
	defer w.mu.Unlock()
	switch w.done.receipts = append(w.done.receipts, receipts...); {
	case err == nil:
		w.misses = 0
	case errors.Is(err, mirror.ErrPostponed):
		w.postpone(blockset.Range{Offset: step.Offset, Length: step.Length})
		w.leapBytes, w.misses = w.mirror.WindowBytes*(1<<min(w.misses, longestLeap)-1), w.misses+1
	default:
		w.done.reached, w.done.stopped = min(w.done.reached, step.Offset), w.done.stopped || !errors.Is(err, mirror.ErrIncomplete)
		w.done.failure = cmp.Or(w.done.failure, fmt.Errorf("between volume offsets %d and %d: %w",
			l.VolumeOffset(column, step.Offset), l.VolumeOffset(column, step.Offset+step.Length-1)+1, err))
	}
}

// readBack returns the windows that are not as they were written. They no longer count as done.
func (w *walker) readBack(receipts []mirror.Receipt) (doubtful []blockset.Range, err error) {
	repairer := <-w.idle
	defer func() { w.idle <- repairer }()
	slices.SortStableFunc(receipts, func(x, y mirror.Receipt) int { return cmp.Compare(x.Offset, y.Offset) })
	for _, receipt := range receipts {
		began := time.Now()
		if !repairer.Holds(receipt) {
			doubtful = append(doubtful, receipt.Range)
			w.runner.tasks.add(w.task, Progress{DoneBytes: -receipt.Length})
		}
		if w.rest(0, time.Since(began)); w.check() != nil {
			break
		}
	}
	return doubtful, w.check()
}

// check says why the walk must stop.
func (w *walker) check() error {
	if err := w.runner.checkStop(w.cancelled); err != nil {
		return err
	}
	return w.pass.Check()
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
