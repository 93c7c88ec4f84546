package spin

import (
	"testing"
	"time"
)

// onePoller allows one, and has each look at the clock take a step.
func onePoller(t *testing.T, step time.Duration) {
	wasMax, wasNow, clock := maxPollers, now, time.Duration(0)
	maxPollers, now = 1, func() time.Duration { clock += step; return clock }
	t.Cleanup(func() { maxPollers, now = wasMax, wasNow })
}

// polls counts how many of several waits were polled for.
func polls(p *Poller, waits int, happens bool) (count int) {
	for range waits {
		polled := false
		p.Poll(func() bool { polled = true; return happens })
		if polled {
			count++
		}
	}
	return count
}

func TestSlowEventsAreSeldomPolledForAndQuickOnesAlways(t *testing.T) {
	onePoller(t, pollTime/4)
	var p Poller
	polls(&p, 1000, false)
	if got := polls(&p, 10*(maxSkipped+1), false); got != 10 {
		t.Errorf("%d polls in vain", got)
	}
	polls(&p, maxSkipped, true)
	if got := polls(&p, 100, true); got != 100 {
		t.Errorf("%d of 100 quick events were polled for", got)
	}
}

func TestOnlySoManyPollAtOnce(t *testing.T) {
	onePoller(t, pollTime/4)
	var first, second Poller
	inner := -1
	first.Poll(func() bool { inner = polls(&second, 1, true); return true })
	if after := polls(&second, 1, true); inner != 0 || after != 1 {
		t.Errorf("the second polled %d times beside the first, and %d after it", inner, after)
	}
}

func TestEventThatIsSeenLateCountsAsSlow(t *testing.T) {
	onePoller(t, 2*pollTime)
	var p Poller
	if got := polls(&p, 256, true); got != 9 {
		t.Errorf("%d polls", got)
	}
}
