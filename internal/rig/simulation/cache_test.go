package simulation

import (
	"math"
	"os"
	"runtime"
	"strconv"
	"testing"
	"testing/synctest"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/seam"
)

// The crash test of the cache disks sees them only from outside: through their requests and
// answers, through Status, and through the requests that reach the disks. Its parts are:
//
//	world    the disks, and the scheduler that completes their requests one at a time
//	life     starts, cuts and the final recovery
//	ending   what a cut interrupts or follows: a stop, detaching, a promise
//	client   reads, changes and flushes, and the verdict on each answer
//	disk     faults of cache disks and members
//	history  which bytes a read may return
//	copies   which cache disks hold the log, and so which errors and refusals are needless

// Situations. Each must come up in at least one seed of a hundred.
const (
	powerCuts          event = "power cuts"
	kills              event = "kills"
	killsBeforeFlush   event = "kills with answered, unflushed writes"
	fuaChanges         event = "changes with FUA"
	cutsInLogging      event = "cuts in logging"
	cutsInDrain        event = "cuts in draining"
	cutsInReplay       event = "cuts in a start with a log"
	cutsAfterReplay    event = "cuts before a replayed log was drained"
	cutsInDetach       event = "cuts in detaching"
	replays            event = "logs replayed"
	readOnlyReplays    event = "logs replayed read-only"
	wrappedLogs        event = "writes that reached the end of the ring"
	pacedLives         event = "lives in which writers were paced"
	stuckLogs          event = "lives that ended with a stuck log"
	fallbacks          event = "falls back to write-through"
	cleanStops         event = "clean stops"
	keptLogs           event = "clean stops that left a log"
	detachments        event = "detachments"
	warmStarts         event = "warm starts"
	uncachedStarts     event = "starts without the cache disks"
	refusalsWithoutLog event = "starts refused for want of the log"
	cacheDeaths        event = "cache disks that died"
	cacheHangs         event = "cache disks that hung"
	wrongCacheReads    event = "wrong bytes read from a cache disk"
	rottenBytes        event = "bytes changed on a cache disk"
	droppedWrites      event = "writes dropped by a cache disk"
	misdirectedWrites  event = "writes misdirected by a cache disk"
	rollbacks          event = "cache disks back from an older epoch"
	rollbacksInEpoch   event = "cache disks back from earlier in the epoch"
	rollbacksPastMark  event = "cache disks back from before the members' note of the tail"
	memberDeaths       event = "members that failed under a dirty log"
	cacheHits          event = "hits in the read cache"
	badHits            event = "hits that failed their check"
	racingMisses       event = "misses raced by a change that bypasses the log"
)

// Excuses are all the reasons for which an error, a refusal or old bytes may pass, with
// excuseStopping.
const (
	excuseMembersRefused  event = "excused: a change after a RAID 0 member had failed one"
	excuseLogGone         event = "excused: an error while part of the log had no good copy"
	excuseHalfLogged      event = "excused: a read-only start had one copy of an unflushed write"
	excuseFirstAttachment event = "excused: a first attachment of a faulty disk was refused"
	excuseAcceptedLoss    event = "excused: starts that accepted the loss of the log"
	excuseReportedLoss    event = "excused: reports of damaged blocks given up after such a start"
	excuseSilentLoss      event = "excused: starts after silent damage to every copy"
)

var cacheSituations = []event{
	powerCuts, kills, killsBeforeFlush, fuaChanges, cutsInLogging, cutsInDrain, cutsInReplay, cutsAfterReplay, cutsInStop, cutsInDetach, replays,
	readOnlyReplays, wrappedLogs, pacedLives, stuckLogs, fallbacks, cleanStops, keptLogs, detachments, warmStarts, uncachedStarts,
	refusalsWithoutLog, excuseAcceptedLoss, cacheDeaths, cacheHangs, wrongCacheReads, rottenBytes, droppedWrites,
	misdirectedWrites, rollbacks, rollbacksInEpoch, rollbacksPastMark, memberDeaths, cacheHits, badHits, racingMisses, checkedReads, flushes,
}

var flushRequest = blockdev.Request{Op: blockdev.OpFlush}

// TestCacheDiskCrash cuts the power at random points of a workload on failing cache disks.
// docs/testing.md says what it does and what it requires.
func TestCacheDiskCrash(t *testing.T) {
	first, count := *firstFlag, min(*seedsFlag, cacheSeedLimit())
	if *seedFlag >= 0 {
		first, count = *seedFlag, 1
	}
	defer runtime.KeepAlive(make([]byte, 64<<20)) // so that the collector runs less often
	counts := tally{}
	for seed := first; seed < first+count; seed++ {
		if err := runCacheSeed(t, seed, nil, counts); err != nil {
			t.Errorf("-seed %d: %v", seed, err)
		}
	}
	t.Logf("seeds %d to %d:%v", first, first+count-1, counts)
	for _, name := range cacheSituations {
		if count >= 1000 && counts[name] < count/100 {
			t.Errorf("hardly ever reached: %s", name)
		}
	}
}

// cacheSeedLimit is low for a quick run, and for one under the race detector.
func cacheSeedLimit() int {
	if limit, err := strconv.Atoi(os.Getenv("SSRD_CRASH_SEEDS")); err == nil {
		return limit
	} else if testing.Short() {
		return 100
	}
	return math.MaxInt
}

func runCacheSeed(t *testing.T, seed int, m cacheMutant, counts tally) (failure error) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1)) // for a steadier order of goroutines
	synctest.Test(t, func(t *testing.T) {
		w := newCacheWorld(uint64(seed), m, counts)
		defer seam.Set(w.seams(w.openDisk))()
		for lives := pick(w.random, 1, 2, 2, 3, 3, 4); lives > 0 && w.failure == nil; lives-- {
			w.live()
		}
		if w.failure == nil {
			w.recover()
		}
		failure = w.failure
	})
	return failure
}
