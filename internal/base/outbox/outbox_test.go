package outbox

import (
	"log/slog"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"ssrd/internal/rig/bubble"
)

func TestABlockedHandlerLosesOnlyWhatDoesNotFit(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		var log strings.Builder
		var got []int
		o, release := New(slog.New(slog.NewTextHandler(&log, nil))), make(chan struct{})
		post := Events(o, func(number int) {
			<-release
			got = append(got, number)
		})
		post(0)
		synctest.Wait()
		for number := range maxWaiting + 3 {
			post(1 + number)
		}
		o.Logger.With("slot", 2).Info("still heard")
		if o.Drain(); !strings.Contains(log.String(), `msg="still heard" slot=2`) {
			t.Errorf("beside a blocked handler, the log is %q", log.String())
		}
		close(release)
		if o.Drain(); len(got) != 1+maxWaiting || !slices.IsSorted(got) || !strings.Contains(log.String(), "count=3") {
			t.Errorf("%d events arrived, and the log is %q", len(got), log.String())
		}
	})
}
