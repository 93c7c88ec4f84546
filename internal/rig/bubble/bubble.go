// Package bubble runs tests in virtual time. Use it instead of synctest.Test.
package bubble

import (
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
)

// Test is synctest.Test, held to one processor under the race detector.
//
// In Go 1.26 all timers of a bubble share one context of the detector, and a timer that is due already
// runs on the thread that sets or reads it. Two at once crash the process (go.dev/issue/78156). The detector
// goes by what is ordered and not by what overlaps, so it still finds races between the goroutines.
func Test(t *testing.T, f func(*testing.T)) {
	t.Helper()
	if raceDetector {
		defer useOneProcessor()()
	}
	synctest.Test(t, f) //nolint:forbidigo // the one caller
}

var running struct {
	sync.Mutex
	bubbles          int
	processorsBefore int
}

func useOneProcessor() (restore func()) {
	running.Lock()
	defer running.Unlock()
	if running.bubbles++; running.bubbles == 1 {
		running.processorsBefore = runtime.GOMAXPROCS(1)
	}
	return func() {
		running.Lock()
		defer running.Unlock()
		if running.bubbles--; running.bubbles == 0 {
			runtime.GOMAXPROCS(running.processorsBefore)
		}
	}
}
