package simulation

import (
	"errors"
	"slices"
	"time"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
	"ssrd/raid"
)

var (
	powerCuts        = situation("power cuts")
	kills            = situation("kills")
	killsBeforeFlush = situation("kills with answered, unflushed writes in the log")
	cutsInStart      = situation("cuts in a start")
	cutsInSync       = situation("cuts in a rebuild or resync")
	cutsInStop       = situation("cuts in a stop")
	cutsInGrowth     = situation("cuts in growth")
	cutsInLogging    = situation("cuts in logging")
	cutsInDrain      = situation("cuts in draining")
	cutsInReplay     = situation("cuts in a start with a log")
	cutsAfterReplay  = situation("cuts before a replayed log was drained")
	cutsInDetach     = situation("cuts in detaching")
	readOnlyReplays  = situation("logs replayed read-only")
	pacedLives       = situation("lives in which writers were paced")
	stuckLogs        = situation("lives that ended with a stuck log")
	fallbacks        = situation("falls back to write-through")
	cacheHits        = situation("hits in the read cache")
	badHits          = situation("hits that failed their check")
)

// noFaults are the odds of a fault in a life that has none.
const noFaults = 1 << 28

// run plays the whole seed.
func (w *world) run() {
	for lives := pick(w.random, 1, 2, 2, 3, 3, 4, 4); lives > 0 && w.failure == nil; lives-- {
		w.live()
	}
	if w.failure == nil {
		w.recover()
	}
	w.kill(true)
}

// live runs from one start to the next cut.
func (w *world) live() {
	w.useClones()
	defer w.cut()
	faultOdds := pick(w.random, 15, 60, noFaults)
	if w.wantsUpgrade() && !w.upgrade(faultOdds) {
		return
	}
	if w.startAnyhow(faultOdds); !w.serving() {
		return
	}
	w.warmUp()
	if w.wear && !w.readOnly {
		w.wearOut()
	}
	if w.growth && !w.readOnly && w.oneIn(2) {
		w.growOnceClean(faultOdds)
	}
	if w.restripes && !w.readOnly && w.calls == 0 && !w.restripeUnderLoad(faultOdds) {
		return
	}
	if (w.faultyCache || w.decay) && w.isLogging() && !w.readOnly && w.logBytes <= 192<<10 && w.oneIn(3) {
		w.lapPastBadBlock()
	}
	mostSteps := pick(w.random, 20, 200, 300)
	if w.brief {
		mostSteps = pick(w.random, 5, 60, 120)
	}
	if w.changesLive && !w.readOnly {
		w.workWithLiveChanges(faultOdds)
	}
	if w.work(w.random.IntN(mostSteps), faultOdds); w.failure == nil {
		w.leadUpToCut(faultOdds)
	}
}

func (w *world) warmUp() {
	if w.cacheStatus.Reads.UsedBytes > 0 {
		w.submitRead(w.hot[0], nil) // what a warm cache shows, the members must have too
		w.finish()
	}
	if w.oneIn(2) {
		if w.submitAudit(); w.brief {
			w.finish()
		}
	}
	// Many lives would otherwise be spent in the resync, and in the window without checksums.
	for patience := 400 * w.random.IntN(2); w.lying() && patience > 0 && w.advance(false); patience-- {
	}
}

func (w *world) work(steps, faultOdds int) {
	for ; steps > 0 && w.failure == nil; steps-- {
		w.step(faultOdds)
	}
}

func (w *world) step(faultOdds int) {
	w.breakSomething(faultOdds)
	operates := w.calls == 0 && !w.readOnly && (!w.soundMembers || w.oneIn(4))
	switch n := w.random.IntN(100); {
	case n < 2:
		w.cure(w.anyDisk())
	case n < 4:
		w.sleep(time.Duration(100+w.random.IntN(2500)) * time.Millisecond)
	case n < 6 && (!w.cached || w.oneIn(4)): // a log would seldom stay dirty
		w.sleep(time.Duration(1+w.random.IntN(12)) * time.Second)
	case n >= 6 && n < 9 && operates:
		w.operate()
	case n >= 9 && n < 12 && operates && w.marks != nil:
		w.setMark()
	case n >= 9 && n < 11 && w.faultyCache:
		w.tendCacheDisk()
	case n >= 97 && w.decay:
		w.addBadSector(w.anyMember())
	case n >= 92 && n < 97 && w.lying():
		w.rot(w.anyMember())
	case n < 28 && len(w.inFlight) < 6 && (!w.brief || len(w.inFlight) == 0) || !w.advance(w.oneIn(faultOdds)):
		w.submit()
	default:
		return // it has settled
	}
	w.settle()
}

// breakSomething may give a disk a new fault.
func (w *world) breakSomething(faultOdds int) {
	for _, d := range w.allDisks {
		if d.flapping && w.oneIn(12) {
			w.flap(d)
			w.settle()
		}
	}
	switch {
	case !w.soundMembers && w.oneIn(3*faultOdds):
		w.tally.count(memberFaultsUnderLog, w.cacheStatus.Log.DirtyBytes > 0)
		w.breakDisk(w.anyDisk())
	case w.faultyCache && w.cache != nil && w.oneIn(2*faultOdds):
		w.breakCacheDisk(pick(w.random, w.copies.listed...))
	case w.decay && w.cacheStatus.Log.DirtyBytes > 0 && w.oneIn(2*min(faultOdds, 60)):
		w.loseLoggedBlock()
	default:
		return
	}
	w.settle()
}

// mayFail reports whether the seed lets a disk fail single requests.
func (w *world) mayFail(d *disk) bool {
	if d.cache != nil {
		return w.faultyCache && w.oneIn(4)
	}
	return !w.soundMembers
}

func (w *world) cureAll() {
	for _, d := range w.allDisks {
		w.cure(d)
	}
}

// cut kills the process, and usually the power too.
func (w *world) cut() {
	power := !w.oneIn(3)
	w.countCut(power)
	w.kill(power)
}

func (w *world) kill(power bool) {
	if w.readOnly && w.wrote {
		w.fail(errors.New("a read-only start has written"))
	}
	w.logf("cut; power too: %v", power)
	for _, d := range w.disks {
		w.noteStandingAtCut(d)
	}
	w.stopping, w.killed = true, true
	w.copies.heal(power)
	// Either mirror makes up for the other, so a loss that matters is rare if left to chance.
	membersLoseAll, cacheDisksLoseAll := w.oneIn(3), w.oneIn(2)
	for _, d := range w.allDisks {
		w.cure(d)
		w.setAbsent(d, true)
		d.losesAll = d.cache == nil && membersLoseAll || d.cache != nil && cacheDisksLoseAll
		w.disconnect(d, power)
	}
	if power || w.lostUnflushed {
		w.mayLose(never)
	}
	// The dead process has no disks any more, but its goroutines must still end.
	if !w.serving() || w.array == nil {
		w.finish()
	}
	if w.serving() {
		w.call(w.closer(), func(error) {})
	}
	for w.finish(); w.advance(false); {
	}
	for _, d := range w.allDisks {
		d.Sever()
		if w.cure(d); d.trackedInMemory {
			d.forgetRegions()
		}
		d.run = run{}
	}
	w.process = process{}
	w.restartBlocks()
}

// countCut adds what a life has reached to the tally.
func (w *world) countCut(power bool) {
	t, log, state := w.tally, w.cacheStatus.Log, w.cacheStatus.State
	isChanging := func(cacheDisk bool) bool {
		return slices.ContainsFunc(w.pending(false), func(op pendingOp) bool { return op.disk.cache != nil == cacheDisk && isLiveChange(op.Op) })
	}
	starting := !w.serving() && w.calls > 0 && w.startedAt != 0
	w.countCutWithDamage()
	w.countCutInRestripe()
	t.count(powerCuts, power)
	t.count(kills, !power)
	t.count(killsBeforeFlush, !power && log.DirtyBytes > 0 && !w.stopping && w.promised.awaitsFlush())
	t.count(cutsInStart, starting)
	t.count(cutsInSync, w.serving() && (w.status.State == raid.StateRebuilding || w.status.State == raid.StateResyncing))
	t.count(cutsInStop, w.stopping && w.calls > 0)
	t.count(cutsInGrowth, w.growing)
	t.count(cutsInReplay, power && starting && w.foundLog)
	t.count(cutsInLogging, power && log.UsedBytes > 0 && isChanging(true))
	t.count(cutsInDrain, power && log.UsedBytes > 0 && isChanging(false) && !w.anyInFlight(isChange))
	t.count(cutsAfterReplay, power && w.replaying)
	t.count(cutsInDetach, power && w.detaching)
	t.count(cutsInChange, w.changing)
	t.count(pacedLives, log.PacedWrites > 0)
	t.count(bypassingStreams, w.logLimits.BypassStreamBytes > 0 && log.BypassedBytes > w.unloggableBytes)
	t.count(carriedBlocks, log.BadBytes > 0)
	t.count(stuckLogs, state == cachedisk.StateStuck)
	t.count(fallbacks, w.mode == cachedisk.WriteBack && log.LoggedBytes > 0 && state == cachedisk.StateWriteThrough)
	t.count(readOnlyReplays, w.readOnly && log.DirtyBytes > 0)
	t[cacheHits] += int(w.cacheStatus.Reads.Hits)
	t[badHits] += int(w.cacheStatus.Reads.BadHits)
}

// loseLoggedBlock makes the members lose a block that has just been written, as a whole or in part.
func (w *world) loseLoggedBlock() {
	c := w.anyCells(1).widened(pick(w.random, sectorCells, blockCells, blockCells))
	column, place := w.locate(c.first / blockCells)
	for _, d := range w.disks {
		if d.column == column {
			w.spoilSector(d, place)
		}
	}
	if !w.readOnly {
		w.submitChange(blockdev.OpWrite, c, func(error) { w.submitRead(c, nil) })
	}
}
