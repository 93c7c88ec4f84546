package simulation

import (
	"fmt"
	"slices"
	"strings"
)

var (
	excuseMissedUpgrade = excuse("a refused start with a failed member that an upgrade has left too small")
	excuseForgottenRun  = excuse("a refused start with a former member from further back than the lineage reaches")
	excuseTooFew        = excuse("a refused start with too few members")
	excuseBrokenStart   = excuse("a start that a disk fails after it has begun to write")
	excuseOldMember     = excuse("a refused start with a member that has gone back in time")
)

// checkRefusal requires a reason for the latest refusal, and that nothing was written.
func (w *world) checkRefusal(changesBefore uint64) {
	switch wrote := w.diskChanges() != changesBefore; {
	case wrote && w.failedAfterWriting:
		w.tally[excuseBrokenStart]++
	case wrote:
		w.fail(fmt.Errorf("a refused start has written: %w", w.refusal))
	case w.leaveOut(" is too small", func(d *disk) bool { return d.absentAtUpgrade && !w.roomy }):
		w.tally[excuseMissedUpgrade]++
	case w.leaveOut(" belongs to a clone", func(d *disk) bool { return d.role == out && d.displaced && w.hasForgottenRun() }):
		w.tally[excuseForgottenRun]++
	case w.lacksMembers():
		w.tally[excuseTooFew]++
	case slices.ContainsFunc(w.disks, func(d *disk) bool { return d.mayBeRefused }):
		w.tally[excuseOldMember]++
	default:
		w.fail(fmt.Errorf("the array does not assemble: %w", w.refusal))
	}
}

// leaveOut follows the advice of a refusal that says this of a disk, if the disk has given cause.
func (w *world) leaveOut(complaint string, hasGivenCause func(*disk) bool) bool {
	first, _, _ := strings.Cut(w.refusal.Error(), "\n")
	for _, d := range w.disks {
		if hasGivenCause(d) && strings.Contains(first, d.name+complaint) {
			w.config.Disks = slices.DeleteFunc(slices.Clone(w.config.Disks), func(name string) bool { return name == d.name })
			d.foreign = true
			return true
		}
	}
	return false
}

func isUnusable(d *disk) bool { return d.absent || d.erred }

// lacksMembers reports whether the disks that a start could not use may leave a column with no
// current member, or every pair with one half, whose other half may have run by itself.
func (w *world) lacksMembers() bool {
	if w.config.SizeBytes != 0 { // a creation needs them all
		return slices.ContainsFunc(w.disks, isUnusable)
	}
	anyWhole, anyUnusable := false, false
	for column := range w.columns {
		sure, unusable := 0, false
		for _, d := range w.disks {
			switch {
			case d.column != column && d.column >= 0:
			case isUnusable(d):
				unusable = true
			case d.isActive() && !d.unconfirmed:
				sure++
			}
		}
		if unusable && sure == 0 {
			return true
		}
		anyWhole, anyUnusable = anyWhole || sure == w.mirrors, anyUnusable || unusable
	}
	return anyUnusable && !anyWhole
}

// noteStandingAtCut finds out whether the superblocks are sure to have a disk as active.
func (w *world) noteStandingAtCut(d *disk) {
	changed := d.absent || d.erred || d.faulted || d.roleFrom > w.openedAt && w.serving() ||
		slices.ContainsFunc(w.disks, func(other *disk) bool { return other.slot == d.slot && other.role == successor })
	d.unconfirmed = changed || d.unconfirmed && (!w.serving() || w.readOnly)
}
