package simulation

import (
	"cmp"
	"fmt"
	"slices"
	"testing/synctest"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/testdisk"
)

// report hands a result from any goroutine to the world's own.
func (w *world) report(result func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.results = append(w.results, result)
}

// call starts a blocking call, and gives its error to then.
func (w *world) call(work func() error, then func(error)) {
	w.calls++
	go func() {
		err := work()
		w.report(func() {
			w.calls--
			then(err)
		})
	}()
	w.settle()
}

// settle waits until nothing moves, and takes in the results.
func (w *world) settle() {
	w.awaitQuiet()
	w.observe()
	for {
		w.mu.Lock()
		results := w.results
		w.results = nil
		w.mu.Unlock()
		if len(results) == 0 {
			break
		}
		for _, result := range results {
			result()
		}
		w.awaitQuiet() // a result may have sent the next request
	}
	w.observeLog()
	w.now++
}

func (w *world) awaitQuiet() {
	for synctest.Wait(); w.endDeadLinks(); {
		synctest.Wait()
	}
}

type pendingOp struct {
	*testdisk.Op
	disk *disk
}

// pending lists, in a fixed order, the requests that the slow disks or the others could
// complete. The list is valid until the next call.
func (w *world) pending(slow bool) []pendingOp {
	w.ready = w.ready[:0]
	for _, d := range w.allDisks {
		if d.hung || (d.delay > 0) != slow {
			continue
		}
		start := len(w.ready)
		for _, op := range d.Pending() {
			w.ready = append(w.ready, pendingOp{op, d})
		}
		slices.SortStableFunc(w.ready[start:], func(x, y pendingOp) int {
			p, q := &x.Request, &y.Request
			return cmp.Or(cmp.Compare(p.Offset, q.Offset), cmp.Compare(p.Length, q.Length), cmp.Compare(p.Op, q.Op))
		})
	}
	return w.ready
}

// advance completes one request at random, and reports false if there is none. A slow disk has
// its turn when the others are idle. Now and then a request lags instead, before or after it has
// taken effect, so that many others pass it.
func (w *world) advance(inject bool) bool {
	ops := w.pending(false)
	if len(ops) == 0 {
		if ops = w.pending(true); len(ops) > 0 {
			w.sleep(ops[0].disk.delay)
			ops = w.pending(true)
		}
	}
	if len(ops) == 0 {
		return false
	}
	op := w.draw(ops)
	if w.lagging != nil && w.lagging[op.Op] == 0 && w.oneIn(12) {
		w.lag(op)
		return true
	}
	w.complete(op.disk, op.Op, inject && w.mayFail(op.disk))
	w.settle()
	return true
}

// draw goes by the disks' weights.
func (w *world) draw(ops []pendingOp) (chosen pendingOp) {
	total := 0
	for _, op := range ops {
		weight := 1
		if w.lagging[op.Op] <= w.now {
			weight = max(op.disk.weight, 1) << 10
		}
		if total += weight; w.random.IntN(total) < weight {
			chosen = op
		}
	}
	return chosen
}

func (w *world) lag(op pendingOp) {
	w.lagging[op.Op] = w.now + moment(w.random.IntN(80))
	if op.Request.Op == blockdev.OpRead && w.oneIn(2) {
		w.logf("  %s: takes the bytes of %s", op.disk.name, describeRequest(&op.Request))
		op.Apply()
	}
}

func (w *world) sleep(duration time.Duration) {
	w.logf("sleep %v", duration)
	// In steps, so as to see the requests that timers start meanwhile.
	const longestStep = hangTimeout / 4
	for ; duration > 0; duration -= longestStep {
		step := min(duration, longestStep)
		for _, d := range w.allDisks {
			// Keeping a request waiting this long is a hang.
			if d.longestWait()+step >= hangTimeout/2 {
				w.noteHang(d)
			}
		}
		if w.isCalm() {
			w.passCalmTime(step)
		}
		time.Sleep(step)
		w.settle()
	}
}

// runUntil lets disks and time run until done. It reports false if that never comes. ssrd may
// wait for a disk that it cannot do without, so after a while all disks are cured.
func (w *world) runUntil(done func() bool) bool {
	const mostRequests, patience = 100_000, 4 * hangTimeout
	longestRun := 20 * time.Minute
	if w.killed { // its disks never return, so requests that wait for each other time out in turn
		longestRun = 3*time.Hour + time.Duration(len(w.inFlight))*2*hangTimeout
	}
	w.settle()
	began, cured := time.Now(), w.killed || !w.serving()
	for requests := 0; !done(); requests++ {
		if requests > mostRequests || time.Since(began) > longestRun {
			return false
		}
		if !cured && time.Since(began) > patience {
			cured = true
			w.cureAll()
		}
		if !w.advance(false) {
			w.sleep(hangTimeout / 4)
		}
	}
	return true
}

// finish lets the requests and calls in progress end.
func (w *world) finish() {
	if !w.runUntil(func() bool { return len(w.inFlight) == 0 && w.calls == 0 }) {
		w.fail(fmt.Errorf("%d calls and the requests %v never ended", w.calls, w.inFlight))
	}
}

// await gives the calls in progress a random number of disk requests, and reports
// whether that was enough.
func (w *world) await(mostRequests, faultOdds int) bool {
	for patience := w.random.IntN(mostRequests); w.calls > 0; patience-- {
		if patience == 0 {
			return false
		}
		if w.serving() {
			w.breakSomething(faultOdds)
		}
		if !w.advance(w.oneIn(faultOdds)) {
			w.sleep(time.Second)
		}
	}
	return true
}
