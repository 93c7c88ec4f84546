package simulation

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/seam"
	"ssrd/raid"
)

var (
	uncachedTableReads = situation("overflow: reads of a table that does not fit its cache")
	waitsForTable      = situation("overflow: changes that wait for the table")
	fullLostLists      = situation("overflow: rebuilds that end with more lost ranges than a superblock holds")
	unlistedDamage     = situation("overflow: damaged ranges that status has no room for")
	forgottenRuns      = situation("overflow: starts that push a run out of the lineage")
	forgottenFormers   = situation("overflow: former members forgotten")
	bypassingStreams   = situation("overflow: lives in which a stream went past the log")

	excuseFullList     = excuse("a failed change while the list of lost blocks is full, without XXH3")
	excuseStoppedByBad = excuse("a rebuild that cannot end, for many lost blocks that may not have tombstones")
)

// newLimits lowers each limit in half of the seeds, so far that a tiny volume overflows it.
func newLimits(random *rand.Rand) seam.Limits {
	lowered := func(choices ...int) int { return random.IntN(2) * pick(random, choices...) }
	return seam.Limits{
		NoTableCache: lowered(1) > 0, Summaries: lowered(1) > 0, WaitingBytes: int64(lowered(1, 200)), RingBlocks: int64(lowered(2, 3, 5)), PaddedReads: lowered(1), SlowReads: lowered(1, 2),
		LostRanges: lowered(2, 4), DamagedRanges: lowered(1, 2), FormerMembers: lowered(1, 2), LineageRuns: lowered(3, 4),
	}
}

func (s scenario) seams(open diskOpener) seam.Seams {
	seams := s.shape.seams(open)
	seams.Limits = s.limits
	return seams
}

// exceeds reports whether a count is above a limit that the seed has lowered.
func exceeds(count, limit int) bool { return limit > 0 && count > limit }

// isListFull reports whether a message blames the lowered limit on lost blocks.
func (w *world) isListFull(message string) bool {
	return w.limits.LostRanges > 0 && strings.Contains(message, "no room for more ranges of lost blocks")
}

// needsMarks reports whether tombstones may be no way out for a task. They need format 3, and must not
// overwrite what may be the last copy of a block.
func (w *world) needsMarks(t raid.Task) bool {
	return !w.hasSumLog() || t.Kind == raid.TaskResync || w.resyncNeedsMarks(t.Slot/w.mirrors) || slices.ContainsFunc(w.disks, func(d *disk) bool {
		for place := 0; d.role != out && !d.isActive() && place < w.usedPlaces(); place++ {
			b, content := w.blockAt(d.column, place), d.Peek(offsetOf(place), blockBytes)
			unjudged := !w.checksumNamesValue(b, w.now) && !bytes.Equal(content, zeroBlock[:])
			if d.spots[place].bad != 0 || w.goodCopy(b, w.now, (*disk).isActive) == nil && (d.served || unjudged || w.isCurrent(content, b)) {
				return true
			}
		}
		return false
	})
}

// resyncNeedsMarks reports whether a pair may differ in a block that neither can read. A swap does that pair's resync too.
func (w *world) resyncNeedsMarks(column int) bool {
	pair := slices.DeleteFunc(slices.Clone(w.disks), func(d *disk) bool { return d.column != column || !d.isActive() })
	for place := 0; len(pair) == 2 && place < w.usedPlaces(); place++ {
		if w.dirtyRegions(column)&(1<<w.regionOf(place)) != 0 && pair[0].spots[place].bad != 0 && pair[1].spots[place].bad != 0 {
			return true
		}
	}
	return false
}

func (w *world) countTableRead() {
	w.tally.count(uncachedTableReads, w.limits.NoTableCache && w.anyInFlight(func(r *request) bool { return r.Op == blockdev.OpRead }))
}

// countTableWrite goes by the changes that the volume has taken, and has sent to no disk.
func (w *world) countTableWrite(d *disk) {
	sent := slices.ContainsFunc(w.pending(false), func(op pendingOp) bool {
		first, end := w.placesOf(&op.Request)
		return op.disk.column == d.column && first < end
	})
	for place := 0; w.limits.WaitingBytes > 0 && d.isActive() && !sent && place < w.places(); place++ {
		if w.blocks[w.blockAt(d.column, place)].changing > 0 {
			w.tally[waitsForTable]++
			return
		}
	}
}

func (w *world) countUnlistedDamage(r *request, err error) {
	if r.Op == blockdev.OpRead && errors.Is(err, blockdev.ErrNoGoodCopy) && exceeds(len(w.status.Lost)+1, w.limits.DamagedRanges) {
		w.tally.count(unlistedDamage, !slices.ContainsFunc(w.status.Lost, func(lost raid.Range) bool {
			return lost.Offset < r.Offset+r.Length && r.Offset < lost.Offset+lost.Length
		}))
	}
}

// imageRuns are in the lineage before the first start.
const imageRuns = 1

func (w *world) hasForgottenRun() bool { return exceeds(imageRuns+w.runs, w.limits.LineageRuns) }

// noteRun follows the opening of the members. Once a run may have left the lineage, a disk that
// is away may be too old to be told from a clone, and then only checksums vouch for it.
func (w *world) noteRun() {
	const upgradeRuns = 1
	w.runs++
	w.tally.count(forgottenRuns, w.hasForgottenRun())
	for _, d := range w.disks {
		if d.role == out && exceeds(imageRuns+upgradeRuns+w.starts, w.limits.LineageRuns) {
			d.forgetRegions()
		}
	}
}

// forgetOldestFormers stops counting on the former members of a column that has had more than the
// volume remembers. The latest is on record in the superblocks, which no limit touches.
func (w *world) forgetOldestFormers(column int) {
	formers := slices.DeleteFunc(slices.Clone(w.disks), func(d *disk) bool { return d.column != column || d.role != out })
	for _, d := range formers {
		if exceeds(len(formers), w.limits.FormerMembers) && d.displaced && d.offRecord && !d.forgotten {
			w.logf("%s may be forgotten", d.name)
			w.tally[forgottenFormers]++
			d.forgotten = true
		}
	}
}
