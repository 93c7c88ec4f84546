package simulation

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid"
)

// The crash test sees the volume only from outside: through package array, through
// Status, and through the requests that reach the disks. Its parts are:
//
//	scenario  what a seed chooses before the first start
//	world     the scheduler, which completes the disks' requests one at a time
//	life      starts, stops, cuts and the final recovery
//	client    reads, writes and flushes, and the verdict on each answer
//	operator  replace, fail, scrub, grow and the like
//	disk      faults of disks; remote has those of their NBD servers
//	complete  what a disk makes of each request
//	history   which bytes a read may return
//	copies    which disks hold a good copy of a block, and so which errors are needless
//	damage    silent corruption, and the window in which it may go unnoticed
//	mark      the record of cache disks, and which one a start may find
//	clone     copies of the array that were used apart

// event is something that the runs count, to show that they reach it.
type event string

// Situations. Each must come up in at least one seed of a hundred.
const (
	cuts            event = "cuts"
	cutsInStart     event = "cuts in a start"
	cutsInSync      event = "cuts in a rebuild or resync"
	cutsInStop      event = "cuts in a stop"
	cutsInGrowth    event = "cuts in growth"
	cutsInUpgrade   event = "cuts in an upgrade"
	cutsInMark      event = "cuts in setting a cache mark"
	marksSet        event = "cache marks set"
	degradedStarts  event = "degraded starts"
	refusedStarts   event = "refused starts"
	failedRequests  event = "disk requests failed"
	badSectors      event = "bad sectors"
	badSectorReads  event = "reads of bad sectors"
	pulls           event = "disks pulled"
	brokenLinks     event = "connections of active members broken"
	corruptions     event = "silent corruptions of data"
	corruptReads    event = "disk reads of corrupt, verified data"
	tableDamages    event = "damaged checksum tables"
	replacements    event = "replacements"
	swaps           event = "swaps completed"
	cancelledSwaps  event = "swaps cancelled"
	formerNamed     event = "former members named"
	scrubs          event = "scrubs"
	stoppedScrubs   event = "scrubs stopped"
	growths         event = "growths"
	upgrades        event = "upgrades"
	refusedMixtures event = "mixtures with a clone refused"
	checkedReads    event = "reads checked"
	flushes         event = "flushes"
)

var situations = []event{
	cuts, cutsInStart, cutsInSync, cutsInStop, cutsInGrowth, cutsInUpgrade, degradedStarts, refusedStarts, failedRequests,
	badSectors, badSectorReads, pulls, brokenLinks, corruptions, corruptReads, tableDamages, replacements, swaps,
	cancelledSwaps, formerNamed, scrubs, stoppedScrubs, growths, upgrades, refusedMixtures, checkedReads, flushes,
	cutsInMark, marksSet,
}

// Excuses are all the reasons for which an error, or old or wrong bytes, may pass.
const (
	excuseStopping     event = "excused: the array was stopping or cut"
	excuseNoCopy       event = "excused: a block had no good copy"
	excuseColumnDown   event = "excused: a change while a column had no working member"
	excuseUnrecordable event = "excused: a read of unsynced mirrors while another column had no working member"
	excuseLostWrites   event = "excused: a change after a last member may have lost writes"
	excuseUnflushed    event = "excused: columns whose last member lost unflushed writes"
	excuseUnverified   event = "excused: blocks corrupted while unverified"
)

type tally map[event]int

func (t tally) String() string {
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(t)) {
		fmt.Fprintf(&text, "\n%9d %s", t[name], name)
	}
	return text.String()
}

// mutant stands for a fault in the volume, which the test must notice.
type mutant struct {
	// ignoresFUA picks the writes whose FUA the disks ignore, as if it was not asked for.
	ignoresFUA func(*blockdev.Request) bool
	// unverified turns the checksums off, while the test counts on them.
	unverified bool
}

// neglected lists the situations that so many seeds should have reached more often.
func (t tally) neglected(seeds int) []event {
	return slices.DeleteFunc(slices.Clone(situations), func(name event) bool { return seeds < 1000 || t[name] >= seeds/100 })
}

func (w *world) run() {
	if w.oneIn(3) {
		w.marks = &markHistory{possible: []raid.CacheMark{{}}}
	}
	for range 2 + w.random.IntN(3) {
		if w.failure == nil {
			w.live()
		}
	}
	if w.failure == nil {
		w.recover()
	}
	w.cut()
}

func writesBitmap(r *blockdev.Request) bool {
	return r.Op == blockdev.OpWrite && mirrorBitmapOffset <= r.Offset && r.Offset <= staleBitmapOffset
}

func writesSuperblock(r *blockdev.Request) bool {
	return r.Op == blockdev.OpWrite && strings.HasPrefix(string(r.Buffers[0]), superblockMagic)
}
