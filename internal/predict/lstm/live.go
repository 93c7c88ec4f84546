package lstm

import (
	"context"
	"sync"
	"time"

	"ssrd/internal/predict"
)

// liveEngine runs the network on its own goroutine.
type liveEngine struct {
	waiting chan observation
	ready   chan predict.Range
	cancel  context.CancelFunc
	running sync.WaitGroup
}

// startLiveEngine calls wake, unless it is nil, for each forecast. Waiting for the
// next read instead would be too late whenever that read is the one predicted.
func startLiveEngine(f forecaster, wake func()) *liveEngine {
	ctx, cancel := context.WithCancel(context.Background())
	e := &liveEngine{
		waiting: make(chan observation, queueReads),
		ready:   make(chan predict.Range, queueReads),
		cancel:  cancel,
	}
	e.running.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case o := <-e.waiting:
				if planned, ok := f.forecast(o); ok && offer(e.ready, planned) && wake != nil {
					wake()
				}
			}
		}
	})
	return e
}

func offer[T any](queue chan<- T, item T) (taken bool) {
	select {
	case queue <- item:
		return true
	default:
		return false
	}
}

func (e *liveEngine) submit(o observation, _ time.Duration) { offer(e.waiting, o) }

// collect is the only receiver, and runs under the controller's lock, so it
// cannot block.
func (e *liveEngine) collect(plan []predict.Range) []predict.Range {
	for range len(e.ready) {
		plan = append(plan, <-e.ready)
	}
	return plan
}

func (e *liveEngine) stop() {
	e.cancel()
	e.running.Wait()
}
