package simulation

import (
	"fmt"
	"slices"

	"ssrd/raid"
)

var (
	replacements     = situation("replacements")
	cancelledSwaps   = situation("swaps cancelled")
	formerNamed      = situation("former members named")
	scrubs           = situation("scrubs")
	stoppedScrubs    = situation("scrubs stopped")
	growths          = situation("growths")
	upgrades         = situation("upgrades")
	weakUpgrades     = situation("upgrades of checksums of format 2")
	degradedUpgrades = situation("upgrades without a member")
	staleUpgrades    = situation("upgrades with stale regions")
	conversions      = situation("upgrades that a scrub has completed")
	cutsInUpgrade    = situation("cuts in an upgrade")
)

// operate does something that an operator might. Any of it may be refused.
func (w *world) operate() {
	v, slot := w.volume, w.random.IntN(w.members)
	swapping := slices.IndexFunc(w.status.Members, func(m raid.MemberStatus) bool { return m.Successor != "" })
	scrubbing := slices.ContainsFunc(w.status.Tasks, func(t raid.Task) bool { return t.Kind == raid.TaskScrub && t.State == raid.TaskRunning })
	switch choice := w.random.IntN(10); {
	case swapping >= 0 && w.oneIn(3):
		w.command(fmt.Sprint("cancel the swap in slot ", swapping), cancelledSwaps, func() error { return v.CancelReplace(swapping) })
	case scrubbing && w.oneIn(2):
		w.command("stop the scrub", stoppedScrubs, v.StopScrub)
	case w.restripes && w.oneIn(2):
		w.operateOnRestripe()
	case w.growth && w.oneIn(2):
		w.grow()
	case choice == 0:
		w.excuseDropIn(slot)
		w.command(fmt.Sprint("fail slot ", slot), "", func() error { return v.Fail(slot) })
	case choice <= 2:
		w.scrub()
	default:
		w.replace(slot, choice <= 5)
	}
}

func (w *world) excuseDropIn(slot int) {
	for _, d := range w.disks {
		d.faulted = d.faulted || d.slot == slot
	}
}

// command starts an operator's command, and counts it if it succeeds.
func (w *world) command(text string, counted event, work func() error) {
	w.logf("operator: %s", text)
	w.call(work, func(err error) {
		if w.logf("operator: %s: %v", text, err); err == nil && counted != "" {
			w.tally[counted]++
		}
	})
}

func (w *world) scrub() {
	v, repair := w.volume, w.oneIn(2)
	w.command(fmt.Sprint("scrub, repair ", repair), scrubs, func() error { _, err := v.Scrub(repair); return err })
}

// replace prefers a slot that needs it. It names a new disk, or one that has been a member.
func (w *world) replace(slot int, former bool) {
	if needy := slices.IndexFunc(w.status.Members, func(m raid.MemberStatus) bool { return m.State != raid.MemberActive }); needy >= 0 && !w.oneIn(4) {
		slot = needy
	}
	var candidates []*disk
	for _, d := range w.disks {
		if d.column == slot/w.mirrors && !d.isActive() || d.foreign {
			candidates = append(candidates, d)
		}
	}
	var d *disk
	counted, force := replacements, false
	if former && len(candidates) > 0 {
		d, counted = candidates[w.random.IntN(len(candidates))], formerNamed
		// With a full set of active members, the operator may ask for it to be overwritten.
		members := w.status.Members[slot/w.mirrors*w.mirrors:][:w.mirrors]
		force = !d.foreign && w.oneIn(2) && !slices.ContainsFunc(members, func(m raid.MemberStatus) bool { return m.State != raid.MemberActive })
		d.forgotten, d.forced = d.forgotten || force, force
	} else {
		d = w.addClaimedDisk()
		w.config.Disks = append(slices.Clone(w.config.Disks), d.name)
	}
	v, isNew := w.volume, !d.served || d.forgotten
	if isNew {
		w.takeSecondBitmap(slot / w.mirrors)
	}
	w.command(fmt.Sprintf("replace slot %d with %s", slot, d.name), counted, func() error {
		_, err := v.Replace(slot, d.name, force)
		if isNew { // a swap may have ended meanwhile
			w.report(func() { d.forced = false; w.takeSecondBitmap(slot / w.mirrors) })
		}
		return err
	})
}

// wearOut gives one mirror bad sectors by the dozen and the other a few, and scrubs.
func (w *world) wearOut() {
	worn := w.anyMember()
	for place := range int(w.columnBytes / blockBytes) {
		switch {
		case w.oneIn(32):
			w.spoilSector(w.anyMember(), place)
		case !w.oneIn(3):
			w.spoilSector(worn, place)
		}
	}
	w.scrub()
	for range w.random.IntN(400) {
		w.advance(false)
	}
}

// growOnceClean gives growth a fair chance, since it needs a clean array and takes long.
func (w *world) growOnceClean(faultOdds int) {
	for w.status.State != raid.StateClean && w.advance(false) {
	}
	w.grow()
	w.await(30*w.members, 10*faultOdds)
}

func (w *world) grow() {
	const stepBytes = growthBytes / 2
	a, v, size := w.array, w.volume, min(w.wantedBytes+stepBytes*int64(len(w.columns)), int64(len(w.blocks))*blockBytes)
	if size == w.sizeBytes || w.restriping() {
		return
	}
	w.logf("operator: grow to %d", size)
	w.wantedBytes, w.growing = size, true
	began := w.now
	for column := range w.columns {
		w.forgetFormerMembers(column)
	}
	w.call(func() error {
		if a != nil {
			defer a.RefreshSize()
		}
		return v.Grow(size)
	}, func(err error) {
		w.logf("operator: grow: %v", err)
		for _, d := range w.disks {
			if d.role == out && d.roleFrom >= began { // it has missed a growth, and is rebuilt in full
				d.forgetRegions()
			}
		}
		if w.growing = false; err == nil {
			w.sizeBytes = size
			w.tally[growths]++
		}
	})
}

// wantsUpgrade lets an array with checksums of format 2 live with them first.
func (w *world) wantsUpgrade() bool {
	switch {
	case w.upgraded || w.blank:
		return false
	case w.status.State == raid.StateDegraded || w.status.State == raid.StateRebuilding:
		return w.format < 3 || !w.checksums
	case w.format == 1:
		return w.oneIn(2)
	case w.format == 2 && w.checksums:
		return w.oneIn(2) && (w.starts > 0 || w.oneIn(3))
	}
	return !w.checksums && w.oneIn(8)
}

// upgrade gives a stopped array the newest format. It reports false if the cut comes first.
func (w *world) upgrade(faultOdds int) bool {
	w.logf("upgrade")
	config, checkMark := w.config, w.dropMark()
	w.copies.attached = false // it drops a mark that has no log
	stale := slices.ContainsFunc(w.disks, func(d *disk) bool { return d.isActive() && d.bitmap(staleBitmapOffset) != 0 })
	degraded := false
	for _, d := range w.disks {
		if d.column >= 0 && !d.displaced && !d.isActive() && !w.oneIn(4) {
			w.logf("%s is absent", d.name)
			w.setAbsent(d, true)
			defer w.setAbsent(d, false)
			degraded, d.absentAtUpgrade = true, true
		}
	}
	w.call(func() error { return raid.Upgrade(config.Disks) }, func(err error) {
		checkMark(err)
		if w.logf("upgrade: %v", err); err == nil {
			w.upgraded = true
			w.noteOpenedWithoutLog()
			w.tally[upgrades]++
			w.tally.count(weakUpgrades, w.checksums)
			w.tally.count(degradedUpgrades, degraded)
			w.tally.count(staleUpgrades, w.checksums && stale)
		}
	})
	if !w.await(80*w.members, 10*faultOdds) {
		w.tally[cutsInUpgrade]++
		return false
	}
	return true
}
