package spin

import "testing"

func allow(t *testing.T, count int32) {
	was := maxPollers
	maxPollers = count
	t.Cleanup(func() { maxPollers = was })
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
	allow(t, 1)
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
	allow(t, 1)
	var first, second Poller
	inner := -1
	first.Poll(func() bool { inner = polls(&second, 1, true); return true })
	if after := polls(&second, 1, true); inner != 0 || after != 1 {
		t.Errorf("the second polled %d times beside the first, and %d after it", inner, after)
	}
}
