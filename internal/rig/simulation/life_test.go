package simulation

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"time"

	"ssrd/array"
	"ssrd/raid"
)

// live runs from one start to the next cut.
func (w *world) live() {
	w.useClones()
	defer w.cut()
	faultOdds := []int{15, 60, 1 << 28}[w.random.IntN(3)]
	if w.format == 1 && !w.upgraded && w.oneIn(2) && !w.upgrade(faultOdds) {
		return
	}
	if !w.start(faultOdds) {
		return
	}
	if w.oneIn(2) {
		w.submitAudit()
	}
	// Many lives would otherwise be spent in the resync, and in the window without checksums.
	for patience := 400 * w.random.IntN(2); w.lying() && patience > 0 && w.advance(false); patience-- {
	}
	if w.wear {
		w.wearOut()
	}
	if w.growth && w.oneIn(2) {
		w.growOnceClean(faultOdds)
	}
	for range w.random.IntN(200) {
		if w.failure == nil {
			w.step(faultOdds)
		}
	}
	if w.status.State == raid.StateRebuilding || w.status.State == raid.StateResyncing {
		w.tally[cutsInSync]++
	}
	if w.oneIn(6) {
		w.stop(faultOdds)
	}
}

// start opens the array with some disks absent, and reports whether it serves.
func (w *world) start(faultOdds int) bool {
	for _, d := range w.disks {
		if w.oneIn(8) {
			w.logf("%s is absent", d.name)
			w.setAbsent(d, true)
		}
	}
	changes := w.diskChanges()
	w.open()
	switch {
	case !w.await(300, 10*faultOdds):
		w.tally[cutsInStart]++
	case w.array == nil:
		w.tally[refusedStarts]++
		w.checkRefusal(changes)
	case slices.ContainsFunc(w.status.Members, func(m raid.MemberStatus) bool { return m.State == raid.MemberMissing }):
		w.tally[degradedStarts]++
	}
	return w.array != nil
}

// await gives the calls in progress a random number of disk requests, and reports
// whether that was enough.
func (w *world) await(mostRequests, faultOdds int) bool {
	for patience := w.random.IntN(mostRequests); w.calls > 0; patience-- {
		if patience == 0 {
			return false
		}
		if !w.advance(w.oneIn(faultOdds)) {
			w.sleep(time.Second)
		}
	}
	return true
}

func (w *world) diskChanges() (total uint64) {
	for _, d := range w.disks {
		total += d.Changes()
	}
	return total
}

func (w *world) checkRefusal(changesBefore uint64) {
	switch {
	case slices.ContainsFunc(w.disks, func(d *disk) bool { return d.erred }):
	case w.diskChanges() != changesBefore:
		w.fail(fmt.Errorf("a refused start has written: %w", w.refusal))
	case !slices.ContainsFunc(w.disks, func(d *disk) bool { return d.absent }):
		w.fail(fmt.Errorf("the array does not assemble: %w", w.refusal))
	}
}

func (w *world) open() {
	config, options := w.config, newCacheOptions(w.random)
	config.Disks = slices.Clone(config.Disks)
	if config.SizeBytes == 0 { // so the array exists
		w.random.Shuffle(len(config.Disks), func(i, j int) { config.Disks[i], config.Disks[j] = config.Disks[j], config.Disks[i] })
	}
	w.logf("start %v", config.Disks)
	w.startedAt = w.now
	var opened *array.Array
	checkMark := w.admitMark(&config)
	w.call(func() (err error) {
		opened, err = array.Open(config, options)
		return err
	}, func(err error) {
		w.logf("started: %v", err)
		checkMark(err)
		if w.array, w.refusal = opened, err; err != nil || w.stopping {
			return
		}
		w.config.SizeBytes = 0
		w.observeVolume(true)
		if w.upgraded && !w.hasChecksums() {
			w.fail(errors.New("an upgrade has been undone"))
		}
	})
}

// stop starts a clean stop, which is as good as a flush.
func (w *world) stop(faultOdds int) {
	w.logf("stop")
	w.stopping = true
	w.call(w.array.Close, w.flushed())
	if !w.await(80, faultOdds) {
		w.tally[cutsInStop]++
	}
}

// cut kills the process, and usually the power too.
func (w *world) cut() {
	w.tally[cuts]++
	if w.growing {
		w.tally[cutsInGrowth]++
	}
	power := !w.oneIn(4)
	w.logf("cut; power too: %v", power)
	w.stopping, w.killed = true, true
	for _, d := range w.disks {
		w.cure(d)
		w.setAbsent(d, true)
		w.disconnect(d, power)
		d.staleRegions |= d.bitmap(staleBitmapOffset)
	}
	// The dead process has no disks any more, but its goroutines must still end.
	if w.array == nil {
		w.finish()
	}
	if w.array != nil {
		w.call(w.array.Close, func(error) {})
	}
	w.finish()
	for w.advance(false) {
	}
	for _, d := range w.disks {
		d.Sever()
		w.setAbsent(d, false)
		if d.trackedInMemory {
			d.forgetRegions()
		}
		d.run = run{}
	}
	w.array, w.stopping, w.killed = nil, false, false
	w.restartBlocks()
}

func (w *world) step(faultOdds int) {
	for _, d := range w.disks {
		if d.flapping && w.oneIn(12) {
			w.flap(d)
		}
	}
	switch n := w.random.IntN(100); {
	case w.oneIn(3 * faultOdds):
		w.breakDisk(w.anyDisk())
	case n < 2:
		w.cure(w.anyDisk())
	case n < 6:
		w.sleep(time.Duration(1+w.random.IntN(12)) * time.Second)
	case n < 9 && w.calls == 0:
		w.operate()
	case n < 12 && w.calls == 0 && w.marks != nil:
		w.setMark()
	case n >= 97 && w.decay:
		w.addBadSector(w.anyMember())
	case n >= 92 && n < 97 && w.lying():
		w.rot(w.anyMember())
	case n < 26 && w.requests < 6 || !w.advance(w.oneIn(faultOdds)):
		w.submit()
	}
	w.settle()
}

// recover starts with every disk working, though bad sectors and damage stay. It requires
// a full recovery.
func (w *world) recover() {
	w.useClones()
	w.lies = false
	w.open()
	if w.finish(); w.array == nil {
		w.fail(fmt.Errorf("the array does not assemble: %w", w.refusal))
		return
	}
	if w.oneIn(2) {
		w.submitAudit()
		w.finish()
	}
	w.restoreRedundancy()
	w.submitAudit()
	w.finish()
	w.rewriteUnreadable()
	w.compareMirrors(false)
	if w.failure == nil && slices.ContainsFunc(w.disks, (*disk).isFlawed) {
		w.scrubFully()
		w.compareMirrors(true)
	}
}

func (w *world) restoreRedundancy() {
	v := w.array.Volume()
	for slot := range w.members {
		// A rebuild has to wait for a swap in its pair.
		w.runUntil(func() bool {
			other := w.status.Members[slot^(w.mirrors-1)]
			return other.Successor == "" || other.SuccessorProblem != ""
		})
		if m := w.status.Members[slot]; (m.State == raid.MemberFailed || m.State == raid.MemberMissing) && (m.Successor == "" || m.SuccessorProblem != "") {
			name := w.addClaimedDisk().name
			w.logf("replace slot %d with %s", slot, name)
			w.call(func() error { _, err := v.Replace(slot, name, false); return err }, w.fail)
			w.finish()
		}
	}
	if !w.runUntil(func() bool { return w.isClean() && w.idle() }) {
		w.fail(fmt.Errorf("the array never became clean: it is %s, with %+v", w.status.State, w.status.Tasks[max(0, len(w.status.Tasks)-2):]))
	}
}

// isClean allows for the state "failed" that lasts while a last member's latest request is a
// read of a bad sector in its table.
func (w *world) isClean() bool {
	return w.status.State == raid.StateClean || w.status.State == raid.StateFailed && w.mirrors == 1 &&
		slices.ContainsFunc(w.disks, func(d *disk) bool { return d.isActive() && d.table.bad != 0 })
}

func (w *world) idle() bool {
	return !slices.ContainsFunc(w.status.Tasks, func(t raid.Task) bool { return t.State == raid.TaskRunning })
}

// rewriteUnreadable writes each block that has no good copy, which must bring it back.
func (w *world) rewriteUnreadable() {
	for b := range int(w.sizeBytes / blockBytes) {
		if w.failure == nil && w.goodCopy(b, w.now, (*disk).isActive) == nil {
			w.submitWrite(b*blockSectors, blockSectors, true)
			w.finish()
			w.submitRead(b*blockSectors, blockSectors, nil)
			w.finish()
		}
	}
	if lost := w.status.LostBytes; lost > 0 {
		w.fail(fmt.Errorf("every block has a good copy, yet %d bytes are listed as lost", lost))
	}
}

func (w *world) scrubFully() {
	w.logf("scrub")
	w.call(func() error { _, err := w.array.Volume().Scrub(true); return err }, w.fail)
	if w.finish(); !w.runUntil(w.idle) {
		w.fail(fmt.Errorf("a scrub never ended: %+v", w.status.Tasks[len(w.status.Tasks)-1]))
	}
}

// compareMirrors requires equal mirrors. Flawed blocks may differ until a scrub, which
// must leave none.
func (w *world) compareMirrors(scrubbed bool) {
	for b := range int(w.sizeBytes / blockBytes) {
		column, place := w.locate(b)
		var first []byte
		for _, d := range w.disks {
			if d.column != column || !d.isActive() {
				continue
			}
			content, spot := d.Peek(offsetOf(place), blockBytes), &d.spots[place]
			flawed := spot.bad != 0 || spot.damaged || !w.isVouchedFor(d, b, w.now)
			switch {
			case flawed && !scrubbed:
			case spot.bad != 0 && !bytes.Equal(content, zeroBlock[:]): // a scrub skips holes
				w.fail(fmt.Errorf("a scrub has left block %d unreadable on %s", b, d.name))
			case !w.isCurrent(content, b):
				w.fail(fmt.Errorf("the array is clean, but block %d is wrong on %s", b, d.name))
			case first == nil:
				first = content
			case !bytes.Equal(first, content):
				w.fail(fmt.Errorf("the array is clean, but its mirrors differ in block %d", b))
			}
		}
	}
}
