package simulation

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"testing/synctest"
	"time"

	"ssrd/array"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid"
)

// moment counts the events of a run. Zero is before all of them.
type moment int

const never moment = math.MaxInt

// world runs the real array over disks that do nothing until it says so. After each
// event it waits for every goroutine to block, so a seed decides the whole run, except
// for the order of goroutines that one event wakes together.
type world struct {
	scenario
	random *rand.Rand
	mutant mutant
	faults faultSet // the known ones that are switched on
	config raid.Config
	now    moment

	// These last from a start to its cut.
	array          *array.Array
	status         raid.Status // as of the latest event
	startedAt      moment
	stopping       bool // by a clean stop or a cut
	killed         bool
	requests       int // in flight
	durableChanges int // those of them that have FUA
	calls          int // blocking calls in progress
	// routine marks an event that cannot change the members' roles, so Status is not asked.
	routine bool
	growing bool

	refusal error // of the latest start
	// The volume has been seen with sizeBytes, and has been asked to grow to wantedBytes.
	sizeBytes, wantedBytes int64
	upgraded               bool
	sectors                histories
	blocks                 []block
	columns                []column
	lastValue              value
	clone                  *clone
	marks                  *markHistory // nil in a seed that sets none

	failure error
	tally   tally
	log     *eventLog // nil unless one seed was asked for
	ready   []pendingOp

	mu      sync.Mutex // guards what other goroutines use, and each disk's absent
	disks   []*disk
	results []func()
}

func newWorld(random *rand.Rand, counts tally, log *eventLog) *world {
	w := &world{scenario: newScenario(random), random: random, log: log, faults: faultsFlag, tally: counts, now: 1, lastValue: filling}
	w.config = w.shape.config()
	w.config.Logger = log.logger()
	w.logf("%+v", w.scenario)
	w.sizeBytes, w.wantedBytes = w.volumeBytes(), w.volumeBytes()
	w.newBlocks()
	w.addMembers()
	if w.mirrors == 2 && w.oneIn(6) {
		w.config.Spares = []string{w.addClaimedDisk().name}
	}
	return w
}

func (w *world) addMembers() {
	var image []*testdisk.Disk
	if w.blank {
		w.config.SizeBytes = w.volumeBytes()
	} else {
		var err error
		image, err = w.image()
		w.fail(err)
	}
	for slot := range w.members {
		var d *disk
		switch {
		case image != nil:
			d = w.addDisk(image[slot])
		case w.oneIn(6):
			d = w.addDisk(testdisk.New(w.diskBytes(w.roomy), testdisk.Options{}))
		default:
			d = w.addDisk(newClaimedDisk(w.diskBytes(w.roomy)))
		}
		d.column, d.slot, d.role, d.served = slot/w.mirrors, slot, active, true
		w.config.Disks = append(w.config.Disks, d.name)
	}
}

func (w *world) oneIn(n int) bool { return w.random.IntN(n) == 0 }

func (w *world) fail(err error) {
	if err != nil && w.failure == nil {
		w.failure = err
		w.logf("FAILURE: %v", err)
	}
}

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
	for synctest.Wait(); w.endDeadLinks(); {
		synctest.Wait()
	}
	w.observe()
	w.mu.Lock()
	results := w.results
	w.results = nil
	w.mu.Unlock()
	for _, result := range results {
		result()
	}
	w.now++
}

type pendingOp struct {
	*testdisk.Op
	disk *disk
}

// pending lists, in a fixed order, the requests that the slow disks or the others could
// complete. The list is valid until the next call.
func (w *world) pending(slow bool) []pendingOp {
	w.ready = w.ready[:0]
	for _, d := range w.disks {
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

// advance completes one request at random, and reports false if there is none. A slow
// disk has its turn when the others are idle.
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
	op := ops[w.random.IntN(len(ops))]
	w.complete(op.disk, op.Op, inject)
	w.settle()
	return true
}

func (w *world) sleep(duration time.Duration) {
	w.logf("sleep %v", duration)
	// In steps, so as to see the requests that timers start meanwhile.
	const longestStep = hangTimeout / 4
	for ; duration > 0; duration -= longestStep {
		step := min(duration, longestStep)
		for _, d := range w.disks {
			// Keeping a request waiting this long is a hang.
			if d.longestWait()+step >= hangTimeout/2 {
				w.noteFault(d)
			}
		}
		time.Sleep(step)
		w.settle()
	}
}

// runUntil lets disks and time run until done. It reports false if that never comes.
func (w *world) runUntil(done func() bool) bool {
	const mostRequests, longestRun = 100_000, 20 * time.Minute
	w.settle()
	deadline := time.Now().Add(longestRun)
	for requests := 0; !done(); requests++ {
		if requests > mostRequests || time.Now().After(deadline) {
			return false
		}
		if !w.advance(false) {
			w.sleep(hangTimeout / 4)
		}
	}
	return true
}

// finish lets the requests and calls in progress end.
func (w *world) finish() {
	if !w.runUntil(func() bool { return w.requests == 0 && w.calls == 0 }) {
		w.fail(fmt.Errorf("%d requests and %d calls never ended", w.requests, w.calls))
	}
}

func (w *world) logf(format string, arguments ...any) {
	if w.log != nil {
		fmt.Fprintf(w.log, format+"\n", arguments...)
	}
}
