package simulation

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"ssrd/array"
	"ssrd/internal/cachedisk"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid"
)

// launch is how the array is started.
type launch struct {
	mode cachedisk.Mode
	// uncached names no cache disks. direct leaves out the array, whose memory cache takes
	// most repeated reads and keeps reads away from changes in flight.
	uncached, direct     bool
	readOnly, acceptLoss bool
}

func (w *cacheWorld) anyLaunch() launch {
	l := launch{mode: cachedisk.WriteBack, uncached: w.oneIn(10), readOnly: w.oneIn(40), acceptLoss: w.oneIn(16)}
	l.readOnly = l.readOnly || w.copies.mayExist && w.oneIn(12)
	if w.oneIn(5) {
		l.mode = cachedisk.WriteThrough
	}
	if w.lastMode != "" && w.oneIn(2) {
		l.mode = w.lastMode // or the read cache would seldom start warm
	}
	w.lastMode = l.mode
	l.direct = !l.uncached && w.oneIn(2)
	return l
}

// live runs from one start to the next cut.
func (w *cacheWorld) live() {
	defer w.cut()
	w.changeCacheDisks()
	l := w.anyLaunch()
	if w.start(l, w.oneIn(6)); w.calls == 0 && !w.serving() && w.failure == nil && w.oneIn(2) {
		w.cut()
		l.acceptLoss = true
		w.start(l, w.oneIn(6))
	}
	if !w.serving() {
		return
	}
	if w.status.Reads.UsedBytes > 0 {
		w.submitRead(w.hot[0], nil) // what a warm cache shows, the members must have too
		w.finish()
	}
	if w.oneIn(2) {
		if w.submitAudit(); w.brief {
			w.finish()
		}
	}
	faultOdds := pick(w.random, 25, 100, 1<<28)
	steps := w.random.IntN(pick(w.random, 20, 200, 300))
	if w.brief {
		steps = w.random.IntN(pick(w.random, 5, 60, 120))
	}
	w.work(steps, faultOdds)
	if w.failure == nil {
		w.leadUpToCut(faultOdds)
	}
}

func (w *cacheWorld) serving() bool { return w.array != nil || w.cache != nil }

func (w *cacheWorld) work(steps, faultOdds int) {
	for ; steps > 0 && w.failure == nil; steps-- {
		switch n := w.random.IntN(100); {
		case w.oneIn(faultOdds):
			w.breakSomething()
		case n < 2:
			w.sleep(time.Duration(100+w.random.IntN(2500)) * time.Millisecond)
		case n < 3 && w.faulty:
			w.takeSnapshot(pick(w.random, w.copies.listed...))
		case n < 25 && len(w.inFlight) < 6 && (!w.brief || len(w.inFlight) == 0) || !w.advance():
			w.submit()
			w.settle()
		}
	}
}

func (w *cacheWorld) breakSomething() {
	if w.oneIn(6) {
		w.breakMember()
	} else if w.faulty {
		w.breakCacheDisk()
	}
}

// start opens the array. If it is to be interrupted, it may not get that far.
func (w *cacheWorld) start(l launch, interrupted bool) {
	w.process = process{launch: l, startedAt: w.now, foundLog: w.copies.mayExist, lagging: map[*testdisk.Op]moment{}}
	for _, d := range w.disks {
		d.weight = pick(w.random, 1, 4, 16)
		if d.copy != nil && l.uncached {
			w.setAbsent(d, true)
		}
	}
	attached := w.copies.attached
	var refusal error
	w.open(func(err error) { refusal = err })
	if interrupted {
		// A start reads much and writes little, and only its writes are worth a cut.
		for w.calls > 0 && !w.wrote && w.hurry() {
		}
		w.await(pick(w.random, 15, 40), 20)
	} else {
		w.finish()
	}
	if refusal != nil {
		w.checkRefusal(refusal)
		return
	}
	w.noteStart()
	if w.serving() && w.uncached && attached {
		w.tally[uncachedStarts]++
	}
}

func (w *cacheWorld) open(then func(error)) {
	volume, options := w.config, newCacheOptions(w.random)
	config := cachedisk.Config{Mode: w.mode, AcceptLoss: w.acceptLoss, LogBytes: w.logBytes, OpenDisk: w.openDisk}
	for _, d := range w.copies.listed {
		if !w.uncached {
			config.Disks = append(config.Disks, d.String())
		}
	}
	volume.ReadOnly, config.Unmirrored = w.readOnly, len(config.Disks) == 1 && w.mode == cachedisk.WriteBack
	if w.oneIn(4) {
		slices.Reverse(config.Disks)
	}
	if w.uncached {
		config.Mode = cachedisk.WriteThrough
	}
	l := w.launch
	w.logf("start %+v with %v, of which %v hold the log", l, config.Disks, w.copies.currentDisks(isReliable))
	var c *cachedisk.Cache
	var a *array.Array
	w.call(func() (err error) {
		if l.uncached && !l.acceptLoss {
			a, err = array.Open(volume, options)
		} else if c, err = cachedisk.Open(volume, config); err == nil && !l.direct {
			a, err = array.NewOn(c.Volume(), c, options)
		}
		return err
	}, func(err error) {
		w.logf("started: %v", err)
		w.cache, w.array = c, a
		then(err)
	})
}

// noteStart notes what a start that was not refused may have done.
func (w *cacheWorld) noteStart() {
	l := &w.copies
	if from := l.silentLoss(); from != never {
		w.logf("what is durable since %d may be lost; it is now %d", from, w.now)
		w.tally[excuseSilentLoss]++
		w.ledger.mayLose(from)
	}
	if w.lossAtStart = w.acceptLoss && l.mayBeGone(); w.lossAtStart {
		w.logf("what is durable since %d may be given up; it is now %d", l.emptyAt, w.now)
		w.tally[excuseAcceptedLoss]++
		w.ledger.mayLose(l.emptyAt)
	}
	w.noted = true
	if w.readOnly {
		w.observe()
		return
	}
	if !l.mayExist {
		l.emptyAt = w.now
		for _, d := range l.disks {
			d.copy.current, d.copy.suspect = !d.absent, d.copy.failedAt >= w.startedAt
		}
	}
	l.mayExist = l.mayExist || !w.uncached && w.mode == cachedisk.WriteBack
	l.attached = l.attached && !w.uncached
	if l.handOn(w.startedAt); !w.serving() {
		return
	}
	if w.cache != nil {
		w.status = w.cache.Status()
	}
	l.started(w.isInUse, w.startedAt)
	if l.attached = !w.uncached; w.uncached {
		l.dropped(w.now)
	}
	if w.replaying = w.status.Log.DirtyBytes > 0; w.replaying {
		w.tally[replays]++
	}
	if w.status.Reads.UsedBytes > 0 {
		w.tally[warmStarts]++
	}
	w.observe()
}

func (w *cacheWorld) checkRefusal(refusal error) {
	l := &w.copies
	unfit := func(d *cacheWorldDisk) bool {
		return d.absent || d.lies || len(d.copy.flaws) > 0 || d.copy.abandoned || d.copy.littered
	}
	switch {
	case w.wrote:
		w.fail(fmt.Errorf("a refused start has written: %w", refusal))
	case errors.Is(refusal, raid.ErrWriteLog) && l.mayBeGone() && !w.acceptLoss:
		w.tally[refusalsWithoutLog]++
	case !l.attached && !w.uncached && !w.acceptLoss && slices.ContainsFunc(l.listed, unfit):
		w.tally[excuseFirstAttachment]++
	default:
		w.fail(fmt.Errorf("needless refusal: %w", refusal))
	}
}

// await gives the calls in progress a random number of disk requests.
func (w *cacheWorld) await(mostRequests, faultOdds int) {
	for patience := w.random.IntN(mostRequests); w.calls > 0 && patience > 0; patience-- {
		if w.serving() && w.oneIn(faultOdds) {
			w.breakSomething()
		}
		if !w.advance() {
			w.sleep(time.Second)
		}
	}
}

// observe follows the status of the cache disks.
func (w *cacheWorld) observe() {
	if w.cache == nil || !w.noted || w.killed {
		return
	}
	status := w.cache.Status()
	if status.Reads.BadHits > 0 && !w.faulty {
		w.fail(errors.New("a sound cache disk lacks what the read cache has put there"))
	}
	if w.noteLoss(status.Log.LostBytes); w.stopping {
		return
	}
	w.status = status
	if w.readOnly || w.status.Log.UsedBytes > 0 || w.status.State == cachedisk.StateStuck {
		return
	}
	w.replaying = false
	w.copies.emptied(w.startedAt, w.now)
	if w.status.State == cachedisk.StateWriteThrough || w.status.State == cachedisk.StateDetached {
		w.copies.dropped(w.now)
	}
}

// noteLoss follows the bytes that ssrd says it has given up. The drain of a start that
// accepted a loss also passes over what is damaged later.
func (w *cacheWorld) noteLoss(lostBytes int64) {
	if lostBytes == w.lostBytes {
		return
	}
	if w.lostBytes = lostBytes; !w.acceptLoss || !w.copies.mayBeGone() && !w.lossAtStart {
		w.fail(fmt.Errorf("needless loss of %d bytes", lostBytes))
	}
	w.logf("%d bytes were given up", lostBytes)
	w.tally[excuseReportedLoss]++
	w.ledger.mayLose(w.copies.emptyAt)
}

func (w *cacheWorld) isInUse(d *cacheWorldDisk) bool {
	return slices.ContainsFunc(w.status.Disks, func(s cachedisk.DiskStatus) bool {
		return s.Path == d.String() && (s.State == cachedisk.DiskActive || s.State == cachedisk.DiskWorn)
	})
}

// cut kills the process, and usually the power too.
func (w *cacheWorld) cut() {
	power := !w.oneIn(3)
	if !w.over {
		w.countLife(power)
	}
	if w.readOnly && w.wrote {
		w.fail(errors.New("a read-only start has written"))
	}
	// Either mirror makes up for the other, so a loss that matters is rare if left to chance.
	membersLoseAll, cacheDisksLoseAll := w.oneIn(2), w.oneIn(2)
	w.logf("cut; power too: %v", power)
	w.stopping, w.killed = true, true
	w.copies.heal(power)
	var wereAbsent []bool
	for _, d := range w.disks {
		wereAbsent = append(wereAbsent, d.absent)
		d.dead, d.hung, d.wornOut = false, false, false
		switch w.setAbsent(d, true); {
		case !power:
			d.Sever()
		case d.copy == nil && membersLoseAll, d.copy != nil && cacheDisksLoseAll:
			d.PowerCutLosingAll()
		default:
			d.PowerCut()
		}
	}
	if power {
		w.ledger.mayLose(never)
	}
	// The dead process has no disks any more, but its goroutines must still end.
	if w.finish(); w.serving() {
		w.call(w.closer(), func(error) {})
	}
	for w.finish(); w.hurry(); {
	}
	for i, d := range w.disks {
		w.setAbsent(d, wereAbsent[i])
	}
	w.process = process{}
}

// countLife adds what a life has reached to the tally.
func (w *cacheWorld) countLife(powerCut bool) {
	log := w.status.Log
	isPending := func(match func(diskRequest) bool) bool { return slices.ContainsFunc(w.pending(), match) }
	for name, reached := range map[event]bool{
		powerCuts:        powerCut,
		kills:            !powerCut,
		killsBeforeFlush: !powerCut && log.DirtyBytes > 0 && !w.stopping && w.ledger.awaitsFlush(),
		cutsInReplay:     powerCut && !w.serving() && w.calls > 0 && w.foundLog,
		cutsInStop:       powerCut && w.stopping && w.calls > 0,
		cutsInLogging:    powerCut && log.UsedBytes > 0 && isPending(func(r diskRequest) bool { return r.disk.copy != nil && isLiveChange(r.Op) }),
		cutsInDrain: powerCut && log.UsedBytes > 0 && isPending(func(r diskRequest) bool { return r.disk.copy == nil && isLiveChange(r.Op) }) &&
			!w.anyInFlight(func(r *cacheRequest) bool { return r.version != nil }),
		cutsAfterReplay: powerCut && w.replaying,
		cutsInDetach:    powerCut && w.detaching,
		pacedLives:      log.PacedWrites > 0,
		stuckLogs:       w.status.State == cachedisk.StateStuck,
		fallbacks:       w.mode == cachedisk.WriteBack && log.LoggedBytes > 0 && w.status.State == cachedisk.StateWriteThrough,
		readOnlyReplays: w.readOnly && log.DirtyBytes > 0,
	} {
		if reached {
			w.tally[name]++
		}
	}
	w.tally[cacheHits] += int(w.status.Reads.Hits)
	w.tally[badHits] += int(w.status.Reads.BadHits)
}

// recover starts with every disk working, and reads everything. Some seeds then let the log
// drain and cut once more, after which the members alone must have all the data.
func (w *cacheWorld) recover() {
	l := &w.copies
	trusted := func(d *cacheWorldDisk) bool { return !d.copy.suspect }
	suspect := func(d *cacheWorldDisk) bool { return d.copy.suspect }
	if current := append(l.currentDisks(trusted), l.currentDisks(suspect)...); len(current) > 0 {
		l.listed = current[:min(2, len(current))]
	}
	for _, d := range l.disks {
		d.lies = false
		w.setAbsent(d, !slices.Contains(l.listed, d))
	}
	w.start(launch{mode: cachedisk.WriteThrough, uncached: !l.mayExist, direct: l.mayExist, acceptLoss: l.mayBeGone()}, false)
	if w.serving() {
		w.submitAudit()
		w.finish()
	}
	if w.failure == nil && w.cache != nil && w.oneIn(4) {
		w.awaitEmptyLog()
		w.cut()
		w.recover()
		return
	}
	w.over = true
	w.cut()
}
