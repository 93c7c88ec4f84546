package simulation

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"sync"
	"time"

	"ssrd/array"
	"ssrd/internal/cachedisk"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid"
)

// moment counts the events of a run. Zero is before all of them.
type moment int

const never moment = math.MaxInt

// world runs the real array, cache disks and volume over disks that do nothing until it says
// so. It sees them only from outside: through requests and answers, through Status, and
// through what reaches the disks.
type world struct {
	scenario
	random *rand.Rand
	config raid.Config
	now    moment
	process
	striping
	additionState

	// promised is what clients have been told, and stored what the volume has told those above it.
	promised, stored history
	writes           int
	sentAt           map[value]moment
	hot              []cells // blocks that the clients keep coming back to

	status raid.Status // as of the latest event
	// routine marks an event that cannot change the members' roles, so Status is not asked.
	routine bool
	refusal error // of the latest start
	// The volume has been seen with sizeBytes, and has been asked to grow to wantedBytes.
	sizeBytes, wantedBytes         int64
	upgraded, recovering, drilling bool
	changesLive                    bool
	starts, runs                   int // the second are those that have opened the members
	blocks                         []block
	columns                        []column
	recent                         [][]time.Duration // for how much longer each region of each column counts as that
	unlogged                       []time.Duration   // for how much longer each column's stale checksums may be older than a flush
	clone                          *clone
	marks                          *markHistory // nil in a seed that sets none by hand
	copies                         logCopies
	lastMode                       cachedisk.Mode

	failure error
	tally   tally
	log     *eventLog // nil unless one seed was asked for
	ready   []pendingOp

	mu sync.Mutex // guards what other goroutines use, and each disk's absent
	// disks leaves out the cache disks, and allDisks has them too.
	disks, allDisks []*disk
	results         []func()
}

// process lasts from a start to its cut.
type process struct {
	launch
	startedAt, openedAt moment
	// cacheOpenedAt is startedAt, until the cache disks are changed.
	cacheOpenedAt moment
	// volume is set once the members are open, and the others once clients are served. cache
	// stays nil without cache disks, and array if the clients use the cache disks directly.
	volume      *raid.Volume
	cache       cacheLayer
	array       *array.Array
	cacheStatus cachedisk.Status // as of the latest event

	inFlight       []*request // of clients
	durableChanges int        // in flight at the volume, with FUA
	calls          int        // blocking calls in progress
	// lagging are the disk requests that wait for a moment.
	lagging map[*testdisk.Op]moment

	// wrote is set once it has asked a disk for a change, and failedAfterWriting once a member
	// has failed a request since, or the flush that comes before.
	wrote, failedAfterWriting bool
	superblockWrites          int
	// justPromised is set when a client or a disk has been told that something is durable.
	// That is the worst time for a cut.
	justPromised bool
	// lostUnflushed is set once a disk has lost writes, so that a kill may lose answered ones.
	lostUnflushed bool
	// flawless is set while nothing excuses a client's error.
	flawless bool

	adding, growing, detaching bool
	stopping                   bool // by a clean stop or a cut
	killed                     bool
	logRun
	liveRun
}

// cacheLayer is a cachedisk.Cache, or in a seed with live changes a cachedisk.Switch.
type cacheLayer interface {
	cachedisk.VolumeIO
	Status() cachedisk.Status
	Detach(ctx context.Context) error
	Close() error
}

func (p *process) serving() bool { return p.array != nil || p.cache != nil }

func newWorld(random *rand.Rand, counts tally, log *eventLog, restripes bool) *world {
	w := &world{
		scenario: newScenario(random), random: random, log: log, tally: counts,
		now: 1, writes: 1, sentAt: map[value]moment{}, additionState: additionState{restripes: restripes},
	}
	if !w.cached && w.oneIn(2) {
		w.marks = &markHistory{possible: []raid.CacheMark{{}}}
	}
	w.config = w.shape.config()
	w.config.Logger = log.logger()
	w.logf("%+v", w.scenario)
	w.sizeBytes, w.wantedBytes = w.volumeBytes(), w.volumeBytes()
	w.newBlocks()
	w.addMembers()
	if w.mirrors == 2 && w.oneIn(6) {
		w.config.Spares = []string{w.addClaimedDisk().name}
	}
	if w.cached {
		w.addCacheDisks()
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
		case w.restripes && w.blank && slot%w.mirrors == 1 && w.oneIn(3):
			w.tally[emptySlots]++
			w.config.Disks = append(w.config.Disks, raid.EmptySlot)
			continue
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

func pick[T comparable](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

func (w *world) fail(err error) {
	if err != nil && w.failure == nil {
		w.failure = err
		w.logf("FAILURE: %v", err)
	}
}

func (w *world) logf(format string, arguments ...any) {
	if w.log != nil {
		fmt.Fprintf(w.log, format+"\n", arguments...)
	}
}
