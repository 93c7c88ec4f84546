package simulation

import (
	"cmp"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"testing/synctest"
	"time"

	"ssrd/array"
	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid"
)

const (
	cacheDiskBytes = 4 << 20
	lineBytes      = 64 << 10
)

// cacheWorld runs a real volume and real cache disks over test disks that do nothing until
// it says so, in the manner of world.
type cacheWorld struct {
	shape
	random   *rand.Rand
	mutant   cacheMutant
	config   raid.Config
	logBytes int64
	// faulty says that the cache disks misbehave.
	faulty bool
	// brief seeds make a few small changes to one place in each life. In a busy one, the next
	// flush soon makes up for one that was left out.
	brief bool

	now       moment
	ledger    *ledger
	lastValue value
	sentAt    map[value]moment
	hot       []cells // blocks that the clients keep coming back to
	lastMode  cachedisk.Mode
	copies    logCopies
	disks     []*cacheWorldDisk // the members, and then the cache disks
	process

	over    bool // no start will follow
	failure error
	tally   tally
	log     *eventLog // nil unless one seed was asked for

	mu      sync.Mutex // guards results, and each disk's absent and Disk
	results []func()
}

// process lasts from a start to its cut.
type process struct {
	launch
	startedAt moment
	// wrote is set once it has asked a disk for a change.
	wrote            bool
	superblockWrites int
	// All of these are nil until it serves. cache stays so without cache disks, and array
	// if the clients use the cache disks directly.
	cache  *cachedisk.Cache
	array  *array.Array
	status cachedisk.Status // as of the latest event

	inFlight []*cacheRequest
	calls    int
	// lagging are the disk requests that wait for a moment, and overdue those that have
	// seen time pass.
	lagging map[*testdisk.Op]moment
	overdue []diskRequest

	// promised is set when a client or a disk has just been told that something is durable.
	// That is the worst time for a cut.
	promised bool

	foundLog, noted, replaying, detaching, stopping, killed bool
	// membersRefused is set once a member with no mirror has failed a change.
	membersRefused bool
	// lossAtStart is set if the start may have given up part of the log, and lostBytes is
	// what ssrd says it has.
	lossAtStart bool
	lostBytes   int64
}

// cacheWorldDisk is a member or a cache disk.
type cacheWorldDisk struct {
	*testdisk.Disk
	options            testdisk.Options
	absent, dead, hung bool
	// A dead member may still take all but flushes.
	takesWrites bool
	// A cache disk may also fail all but reads, or lie now and then.
	wornOut, lies bool
	written       []extent // oldest first
	// weight is how likely its requests are to go first.
	weight int
	// copy is nil for a member.
	copy *logCopy
}

func (d *cacheWorldDisk) String() string { return d.options.Name }

type diskRequest struct {
	*testdisk.Op
	disk *cacheWorldDisk
}

func newCacheWorld(seed uint64, m cacheMutant, counts tally) *cacheWorld {
	w := &cacheWorld{random: rand.New(rand.NewPCG(seed, 2)), mutant: m, tally: counts, now: 1, lastValue: filling, sentAt: map[value]moment{}}
	w.shape = shape{
		members: 2, mirrors: 1 + w.random.IntN(2), chunkBytes: 16 << 10 << w.random.IntN(3), regionBytes: 64 << 10, windowBytes: 64 << 10,
		roomy: true, format: 2, checksums: w.oneIn(2), filled: !w.oneIn(4),
	}
	if w.mirrors == 2 && w.oneIn(5) {
		w.members = 4
	}
	w.columnBytes = 4 * lineBytes / int64(w.columns())
	w.logBytes, w.faulty = pick[int64](w.random, 128, 128, 128, 128, 192, 320)<<10, !w.oneIn(3)
	if w.brief = w.random.IntN(5) < 2; w.brief {
		w.logBytes, w.faulty = pick[int64](w.random, 128, 320, 512)<<10, w.oneIn(4)
	} else if w.oneIn(32) {
		w.logBytes = cacheDiskBytes - 2*ringOffset - 2*lineBytes // which leaves one line for reads, so that they evict
	}
	w.config = w.shape.config()
	if *seedFlag >= 0 {
		w.log = newEventLog(os.Stdout)
		w.config.Logger = slog.New(slog.NewTextHandler(w.log, &slog.HandlerOptions{ReplaceAttr: withoutTime}))
		w.logf("%+v, a log of %d bytes, brief: %v", w.shape, w.logBytes, w.brief)
	}
	image, err := w.image()
	w.fail(err)
	for slot, original := range image {
		w.config.Disks = append(w.config.Disks, w.addDisk(fmt.Sprint("member", slot), original).String())
	}
	// The third is there to replace one of the others.
	for index := range 3 {
		d := w.addDisk(fmt.Sprint("ssd", index), testdisk.New(cacheDiskBytes, testdisk.Options{}))
		d.copy = &logCopy{}
		w.copies.disks = append(w.copies.disks, d)
	}
	w.copies.listed, w.copies.emptyAt = slices.Clone(w.copies.disks[:1+min(1, w.random.IntN(5))]), 1
	first := zeros
	if w.filled {
		first = filling
	}
	w.ledger = newLedger(w.allCells().end, first)
	for len(w.hot) < 1 || len(w.hot) < 3 && !w.brief {
		w.hot = append(w.hot, w.anyCells(1).widened(blockCells))
	}
	return w
}

func (w *cacheWorld) addDisk(name string, original *testdisk.Disk) *cacheWorldDisk {
	d := &cacheWorldDisk{options: testdisk.Options{
		Name: name, Seed: w.random.Uint64(), Manual: true, SectorBytes: sectorBytes << (3 * w.random.IntN(2)), Plain: w.oneIn(3),
	}}
	d.Disk, w.disks = original.Clone(d.options), append(w.disks, d)
	return d
}

func (w *cacheWorld) openDisk(name string, _ member.Options) (blockdev.Device, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	d := w.disks[slices.IndexFunc(w.disks, func(d *cacheWorldDisk) bool { return d.String() == name })]
	switch {
	case d.absent:
		return nil, fmt.Errorf("%s is %w", name, member.ErrAbsent)
	case slices.ContainsFunc(d.Pending(), isLiveChange):
		return nil, fmt.Errorf("%s is %w", name, member.ErrBusy)
	}
	return d.Open(), nil
}

func (w *cacheWorld) setAbsent(d *cacheWorldDisk, absent bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	d.absent = absent
}

func (w *cacheWorld) oneIn(n int) bool { return w.random.IntN(n) == 0 }

func pick[T comparable](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

func (w *cacheWorld) logf(format string, arguments ...any) {
	if w.log != nil {
		fmt.Fprintf(w.log, format+"\n", arguments...)
	}
}

func (w *cacheWorld) fail(err error) {
	if w.failure = cmp.Or(w.failure, err); err != nil {
		w.logf("FAILURE: %v", err)
	}
}

// handOver returns a function that passes an error from any goroutine to the world's own.
func (w *cacheWorld) handOver(then func(error)) blockdev.CompletionFunc {
	return func(err error) {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.results = append(w.results, func() { then(err) })
	}
}

// call starts a blocking call, and gives its error to then.
func (w *cacheWorld) call(work func() error, then func(error)) {
	w.calls++
	done := w.handOver(func(err error) {
		w.calls--
		then(err)
	})
	go func() { done(work()) }()
	w.settle()
}

// settle waits until nothing moves, and takes in the results.
func (w *cacheWorld) settle() {
	for {
		synctest.Wait()
		w.now++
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
	}
	w.observe()
}

// pending lists, in a fixed order, the requests that the disks could complete.
func (w *cacheWorld) pending() (requests []diskRequest) {
	for _, d := range w.disks {
		if d.hung {
			continue
		}
		ops := d.Pending()
		slices.SortStableFunc(ops, func(x, y *testdisk.Op) int {
			return cmp.Or(cmp.Compare(x.Request.Offset, y.Request.Offset), cmp.Compare(x.Request.Op, y.Request.Op))
		})
		for _, op := range ops {
			requests = append(requests, diskRequest{op, d})
		}
	}
	return requests
}

// advance completes one request at random, and reports false if there is none. Now and then
// a request lags instead, before or after it has taken effect, so that many others pass it.
func (w *cacheWorld) advance() bool {
	var chosen diskRequest
	total := 0
	for _, r := range w.pending() {
		weight := 1
		if w.lagging[r.Op] <= w.now {
			weight = r.disk.weight << 10
		}
		if total += weight; w.random.IntN(total) < weight {
			chosen = r
		}
	}
	switch {
	case total == 0:
		return false
	case w.lagging[chosen.Op] == 0 && w.oneIn(12):
		w.lag(chosen)
	default:
		w.complete(chosen)
		w.settle()
	}
	return true
}

func (w *cacheWorld) lag(r diskRequest) {
	w.lagging[r.Op] = w.now + moment(w.random.IntN(80))
	if r.Request.Op == blockdev.OpRead && w.oneIn(2) {
		w.logf("  %v: takes the bytes of %s", r.disk, describeRequest(&r.Request))
		r.Apply()
	}
}

// hurry completes all the requests that are pending, and reports false if there is none.
func (w *cacheWorld) hurry() bool {
	requests := w.pending()
	for _, r := range requests {
		w.complete(r)
	}
	if len(requests) > 0 {
		w.settle()
	}
	return len(requests) > 0
}

// sleep lets time pass. No request waits through two sleeps, so only a hung disk seems so.
func (w *cacheWorld) sleep(duration time.Duration) {
	for _, r := range w.overdue {
		if !r.disk.hung && slices.Contains(r.disk.Pending(), r.Op) {
			w.complete(r)
			w.settle()
		}
	}
	w.overdue = w.pending()
	w.logf("sleep %v", duration)
	time.Sleep(duration)
	w.settle()
}

// runUntil lets disks and time run until done, and fails the seed if that never comes.
func (w *cacheWorld) runUntil(what string, done func() bool) {
	const mostRounds, longestRun = 20_000, 10 * time.Minute
	deadline := time.Now().Add(longestRun)
	for rounds := 0; !done(); rounds++ {
		if rounds > mostRounds || time.Now().After(deadline) {
			w.fail(fmt.Errorf("%s never ended: %d calls, requests %v, %+v", what, w.calls, w.inFlight, w.status))
			return
		}
		if !w.hurry() {
			w.sleep(hangTimeout / 8)
		}
	}
}

// finish lets the requests and calls in progress end.
func (w *cacheWorld) finish() {
	w.runUntil("the work in progress", func() bool { return len(w.inFlight) == 0 && w.calls == 0 })
}

func describeRequest(r *blockdev.Request) string {
	text := [...]string{"read", "write", "flush", "zero", "trim"}[r.Op]
	if r.Op != blockdev.OpFlush {
		text += fmt.Sprintf(" %d+%d", r.Offset, r.Length)
	}
	if r.FUA {
		text += " FUA"
	}
	return text
}
