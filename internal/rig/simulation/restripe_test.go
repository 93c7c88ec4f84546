package simulation

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/raid"
)

var (
	additions        = situation("restripe: members added")
	pausedRestripes  = situation("restripe: pauses")
	cutsInRestripe   = situation("restripe: cuts while data is moved")
	cutsInAddition   = situation("restripe: cuts while members join")
	waitingRestripes = situation("restripe: cuts while it waits for a member")
	stalledRestripes = situation("restripe: blocks without a good copy in its way")
	// These are too rare to be required of a thousand seeds.
	finishedRestripes event = "restripe: finished among the faults"
	emptySlots        event = "arrays created with an empty slot"
)

// mostMembers leave the first section of a superblock in its usual place.
const mostMembers = 8

// hasRestripes picks the seeds whose operator adds members.
func hasRestripes(seed int) bool { return seed%5 == 3 }

// additionState is what is known of the operator's additions.
type additionState struct {
	restripes bool
	// offered are the disks of the latest.
	offered []*disk
	// pausedDurably is set while every start would find the restripe paused. stripingInDoubt is set unless
	// every start would find the blocks where they are now, and leave them there.
	pausedDurably, stripingInDoubt bool
}

// restripeUnderLoad gives a restripe a fair share of a life, since it needs a clean array and takes long.
// It reports false if the cut is to come at once.
func (w *world) restripeUnderLoad(faultOdds int) bool {
	if !w.restriping() {
		if w.members+w.mirrors > mostMembers || w.tally[additions] > 0 && !w.oneIn(4) {
			return true
		}
		if w.mendUntil(func() bool { return w.status.State == raid.StateClean && w.calls == 0 }); w.calls > 0 {
			return true
		}
		if w.add(); w.oneIn(4) && !w.await(60*w.mirrors, 10*faultOdds) {
			return false
		}
		w.await(1<<14, 10*faultOdds)
	}
	// Most faults make it wait, so the operator mends each before the next stretch.
	for stretches := 1 + w.random.IntN(4); stretches > 0 && w.restriping() && w.failure == nil; stretches-- {
		w.mendUntil(func() bool { return !w.isHeldUp() })
		odds, cutsInCommit := faultOdds*pick(w.random, 1, 4, 16), w.oneIn(4)
		for steps, heldUp := w.random.IntN(100*w.members), 0; steps > 0 && heldUp < 40 && w.restriping() && w.failure == nil; steps-- {
			movedBlocks := w.movedBlocks
			if w.step(odds); w.isHeldUp() {
				heldUp++
			} else if cutsInCommit && w.movedBlocks != movedBlocks && w.oneIn(2) {
				w.work(w.random.IntN(2)*w.random.IntN(6*w.members), odds)
				return false
			}
		}
	}
	return !w.restriping() || !w.oneIn(3)
}

func (w *world) isHeldUp() bool {
	r := w.status.Restripe
	return r != nil && (r.Paused || r.Waiting != "" || r.Problem != "")
}

// mendUntil does what an operator would about an array that is not well, and may give up.
func (w *world) mendUntil(done func() bool) {
	isOut := func(m raid.MemberStatus) bool { return m.State == raid.MemberFailed || m.State == raid.MemberMissing }
	for tries := 0; tries < 6 && !done() && w.failure == nil; tries++ {
		w.cureAll()
		switch slot := slices.IndexFunc(w.status.Members, isOut); {
		case w.calls > 0:
		case w.restriping() && w.status.Restripe.Paused:
			w.resumeRestripe()
		case slot >= 0 && tries > 0:
			w.replace(slot, false)
		case w.restriping() && w.status.Restripe.Problem != "":
			for b := w.movedBlocks; b < w.fromBlocks && len(w.inFlight) < 6; b++ {
				if w.goodCopy(b, w.now, (*disk).isActive) == nil {
					w.submitChange(blockdev.OpWrite, cellsOf(b), nil)
				}
			}
		}
		for w.settle(); !done() && w.advance(false); {
		}
		if !done() {
			w.sleep(hangTimeout / 4)
		}
	}
}

// operateOnRestripe adds members, or pauses or resumes their restripe.
func (w *world) operateOnRestripe() {
	switch v := w.volume; {
	case !w.restriping():
		w.add()
	case w.status.Restripe.Paused:
		w.resumeRestripe()
	case w.oneIn(3):
		w.logf("operator: pause the restripe")
		w.call(v.PauseRestripe, func(err error) {
			if w.logf("operator: pause the restripe: %v", err); err == nil {
				w.tally[pausedRestripes]++
				w.pausedDurably = true
			}
		})
	}
}

func (w *world) resumeRestripe() {
	v := w.volume
	w.pausedDurably, w.stripingInDoubt = false, true
	w.command("resume the restripe", "", func() error { _, err := v.ResumeRestripe(); return err })
}

// add names new disks, or those of an addition that came to nothing.
func (w *world) add() {
	if w.members+w.mirrors > mostMembers {
		return
	}
	if len(w.offered) == 0 || slices.ContainsFunc(w.offered, func(d *disk) bool { return d.column >= 0 }) || w.oneIn(3) {
		w.offered = nil
		for range min(w.mirrors*pick(w.random, 1, 1, 2), mostMembers-w.members) {
			w.offered = append(w.offered, w.addClaimedDisk())
			w.config.Disks = append(slices.Clone(w.config.Disks), w.offered[len(w.offered)-1].name)
		}
	}
	var names []string
	for _, d := range w.offered {
		names = append(names, d.name)
	}
	w.logf("operator: add %v", names)
	v, began := w.volume, w.now
	wasClean := w.status.State == raid.StateClean && w.status.LostBytes == 0 && w.status.SizeBytes == w.wantedBytes && w.idle() && len(w.status.Spares) == 0
	w.adding, w.stripingInDoubt = true, true
	w.call(func() error { _, err := v.Add(names, raid.AddOptions{}); return err }, func(err error) {
		w.logf("operator: add %v: %v", names, err)
		// A short lineage forgets the run of an addition that came to nothing.
		forgotten := w.limits.LineageRuns > 0 && strings.Contains(fmt.Sprint(err), "away for too many starts")
		// The search for a missing member locks each remote disk for a moment. Package member would try again.
		searched := w.remotes && errors.Is(err, member.ErrBusy)
		if w.adding = false; err == nil {
			w.tally[additions]++
		} else if wasClean && !forgotten && !searched && !w.stopping && !w.anyColumnInDoubt() && !slices.ContainsFunc(w.disks, func(d *disk) bool { return d.troubledAt >= began || d.erred || d.caughtLying }) {
			w.fail(fmt.Errorf("needless refusal to add %v: %w", names, err))
		}
	})
}

func (w *world) countCutInRestripe() {
	w.tally.count(cutsInAddition, w.adding)
	if r := w.status.Restripe; r != nil && w.serving() && !w.readOnly && !r.Paused {
		w.tally.count(cutsInRestripe, r.Waiting == "")
		w.tally.count(waitingRestripes, r.Waiting != "")
	}
}

// finishRestripe requires that a restripe on a clean array ends, once the blocks that have no good copy are overwritten.
func (w *world) finishRestripe() bool {
	if w.status.Restripe.Paused {
		w.resumeRestripe()
	}
	// A write to a part of a bad sector fails. If that is with FUA on a last member, only a start helps.
	if w.keepBusy(); w.anyColumnInDoubt() {
		if w.cut(); !w.startToRecover() || !w.restoreRedundancy() {
			return false
		}
	}
	w.runUntil(func() bool { return !w.restriping() || w.status.Restripe.Problem != "" })
	if w.restriping() {
		w.tally[stalledRestripes]++
		if !w.restoreRedundancy() {
			return false
		}
		w.rewriteUnreadable()
	}
	if !w.runUntil(func() bool { return !w.restriping() }) {
		w.fail(fmt.Errorf("the restripe never ended: %+v", *w.status.Restripe))
	}
	return w.failure == nil && w.restoreRedundancy()
}
