package inspect

import (
	"fmt"
	"time"

	"ssrd/internal/disk/blockdev"
)

// Within gives up on one request to a disk that no watchdog looks after yet.
func Within[T any](timeout time.Duration, work func() (T, error)) (T, error) {
	return await(timeout, nil, work)
}

// whileAnswering is Within for a series of requests. Each that succeeds starts the timeout
// anew, so a disk that is quick enough to serve is also quick enough to be opened.
func whileAnswering[T any](device blockdev.Device, timeout time.Duration, work func(blockdev.Device) (T, error)) (T, error) {
	watched := watchedDevice{device, make(chan struct{}, 1)}
	return await(timeout, watched.progress, func() (T, error) { return work(watched) })
}

func await[T any](timeout time.Duration, progress <-chan struct{}, work func() (T, error)) (T, error) {
	var result, nothing T
	done := make(chan error, 1)
	go func() {
		var err error
		result, err = work()
		done <- err
	}()
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	for {
		select {
		case err := <-done:
			return result, err
		case <-progress:
			timer.Reset(timeout)
		case <-timer.C:
			return nothing, fmt.Errorf("no answer for %v", timeout)
		}
	}
}

// watchedDevice signals progress whenever a request succeeds.
type watchedDevice struct {
	blockdev.Device
	progress chan struct{}
}

func (d watchedDevice) Submit(r *blockdev.Request) {
	watched := *r
	watched.Completion = blockdev.CompletionFunc(func(err error) {
		if err == nil {
			select {
			case d.progress <- struct{}{}:
			default:
			}
		}
		r.Completion.Done(err)
	})
	d.Device.Submit(&watched)
}
