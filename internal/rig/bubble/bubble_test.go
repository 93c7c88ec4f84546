package bubble

import (
	"runtime"
	"sync"
	"testing"
	"time"
)

// With synctest.Test this crashes the race detector in about every second run.
func TestTimersThatAreDueAlreadyMayBeReadAtOnce(t *testing.T) {
	const readers, ticks, pause = 4, 2000, 2 * time.Millisecond
	processors := runtime.GOMAXPROCS(0)
	for range 20 {
		Test(t, func(t *testing.T) {
			began := time.Now()
			var group sync.WaitGroup
			for range readers {
				group.Go(func() {
					ticker := time.NewTicker(pause / 2)
					for range ticks {
						time.Sleep(pause)
						<-ticker.C
					}
				})
			}
			if group.Wait(); time.Since(began) != ticks*pause {
				t.Errorf("took %v of virtual time, not %v", time.Since(began), ticks*pause)
			}
		})
	}
	if now := runtime.GOMAXPROCS(0); now != processors {
		t.Errorf("%d processors are left of %d", now, processors)
	}
}
