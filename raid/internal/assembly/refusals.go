package assembly

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"ssrd/internal/disk/advice"
	"ssrd/raid/internal/superblock"
)

// Kinds of refusal that callers tell apart.
var (
	ErrSplitBrain = errors.New("split brain")
	ErrUncovered  = errors.New("members are missing")
	ErrInDoubt    = errors.New("an absent member may hold newer data")
)

func byHand(cause error, purpose string, arguments ...any) error {
	return advice.Refuse(cause, advice.Step{Purpose: fmt.Sprintf(purpose, arguments...)})
}

func errMixture(reason error) error {
	return byHand(fmt.Errorf("%w: %w", ErrForked, reason),
		"List the disks of one side only. To use a copy beside its original, first run ssrd new-uuid on all of the copy's disks")
}

func checkOneArray(disks []*Disk) error {
	for i, d := range disks {
		if slices.ContainsFunc(disks, func(other *Disk) bool { return other.FormerArray == d.Array }) {
			return fmt.Errorf("%s still has its old UUID; if ssrd new-uuid was interrupted, run it again on the same disks", d.Name)
		}
		if first := disks[0]; d.Identity != first.Identity || !d.SameStriping(first.Geometry) {
			return byHand(fmt.Errorf("%s and %s belong to different arrays (%s and %s)", first.Name, d.Name, first.Array, d.Array),
				"List one array's disks, which ssrd scan shows")
		}
		for _, earlier := range disks[:i] {
			if earlier.Member == d.Member {
				return byHand(fmt.Errorf("%s and %s are the same member (slot %d): one is a clone or another path to the other", earlier.Name, d.Name, d.Slot),
					"List only the original")
			}
		}
	}
	return nil
}

// explainUncovered says why a column has no source. A split brain goes first, since
// it also makes members of other columns look out of date.
func (a *assembler) explainUncovered(sources []*Disk) error {
	for column, source := range sources {
		if x, y := a.rivals(column); source == nil && y != nil {
			return fmt.Errorf("%w: %s and %s were each written without the other, and cannot be merged", ErrSplitBrain, x.Name, y.Name)
		}
	}
	column := slices.Index(sources, nil)
	disks := a.inColumn(column)
	switch {
	case len(disks) == 0 && a.Mirrors == 1:
		return byHand(fmt.Errorf("%w: RAID 0 needs all %d, and slot %d was not found", ErrUncovered, a.Members, column), "Reconnect it, and list it in --disks")
	case len(disks) == 0:
		return byHand(fmt.Errorf("%w: slots %d and %d mirror each other and neither was found", ErrUncovered, 2*column, 2*column+1),
			"Reconnect one, and list it in --disks")
	}
	d := disks[max(0, slices.IndexFunc(disks, func(d *Disk) bool { return d.Own().State == superblock.Active }))]
	fault, wanted := "is out of date", fmt.Sprintf("its mirror (slot %d)", d.Slot^1)
	if a.Mirrors == 1 {
		wanted = "the disk that has its slot now"
	}
	switch complete := d.Own().State == superblock.Active; {
	case d.Reused != "":
		fault = "holds " + d.Reused
	case a.rolledBack(d):
		fault, wanted = "is an old copy of a member", "the current one instead"
	case !complete && d.IsExtra():
		fault, wanted = "is incomplete, since its swap never finished", "the member that it was replacing"
	case !complete:
		fault = "is incomplete, since its rebuild never finished"
	case a.Mirrors == 1 || a.accuser(d).RecordOf(d.Slot, d.Member).Member != d.Member:
		fault, wanted = "was replaced", "its successor"
	}
	return byHand(fmt.Errorf("%w: %s (slot %d) %s", ErrUncovered, d.Name, d.Slot, fault), "Connect %s, and list it in --disks", wanted)
}

// checkStriping refuses a pick that would join disks from different stages of a restripe. Their chunks would be
// served at wrong offsets, and pass their checksums. Current members differ by one step at most, which is on them all.
func (a *assembler) checkStriping(sources []*Disk, newest *Disk) error {
	if !slices.ContainsFunc(sources, a.outdated) {
		return nil
	}
	for _, d := range sources {
		if d.Striping() != newest.Striping() && !a.missedOnlyTheRecord(d, newest) {
			return byHand(fmt.Errorf("%w: the data was restriped on only one of %s and %s, so their chunks do not fit together", ErrUncovered, d.Name, newest.Name),
				"List only disks that have run together since")
		}
	}
	return nil
}

// missedOnlyTheRecord reports whether d has all that was moved up to a current member's watermark. A
// restripe waits while the holder of a slot is out, so one that is behind left while that was being stored.
func (a *assembler) missedOnlyTheRecord(d, current *Disk) bool {
	own, later := d.Striping(), current.Striping()
	behind := d.Members < current.Members || d.Members == current.Members && own.MovedBytes < later.MovedBytes
	return behind && !a.outdated(current) && !a.rolledBack(d) && current.InSlot(d.Slot).Member == d.Member
}

// rivals finds two of a column's disks that each went on without the other.
func (a *assembler) rivals(column int) (x, y *Disk) {
	disks := slices.DeleteFunc(a.inColumn(column), func(d *Disk) bool { return d.Own().State != superblock.Active || a.rolledBack(d) })
	overtook := func(x, y *Disk) bool { return Overtook(x.Superblock, y.Slot, y.Member, y.Own().Joined) }
	for i, x := range disks {
		for _, y := range disks[i+1:] {
			if overtook(x, y) && overtook(y, x) {
				return x, y
			}
		}
	}
	return nil, nil
}

// checkQuorum refuses members whose absent mirrors could have run without them. Every
// round reaches each column, so one that is all here has a witness to the latest.
func (a *assembler) checkQuorum(plan *Plan, sources []*Disk) error {
	if a.options.Degraded || a.picked != nil {
		return nil
	}
	var present, unexplained []string
	incomplete := map[int]bool{}
	for _, seat := range plan.Seats {
		column := seat.Index / a.Mirrors
		source := sources[column]
		switch record := source.RecordOf(seat.Index, seat.Member); {
		case seat.Disk != nil && seat.Member == record.Member && (!seat.LeftAlone || !a.rolledBack(seat.Disk)):
			present = append(present, seat.Disk.Name)
			continue
		case seat.Extra && record.State != superblock.Active:
			continue
		case a.doubted(source):
			return byHand(fmt.Errorf("%w: %s was out of service when the array last ran, and its mirror is absent", ErrInDoubt, source.Name),
				"Reconnect slot %d, and list it in --disks", seat.Index)
		case record.State == superblock.Active:
			unexplained = append(unexplained, a.describeEmpty(seat.Index))
		}
		incomplete[column] = true
	}
	if len(incomplete) < len(sources) || len(unexplained) == 0 {
		return nil
	}
	return byHand(fmt.Errorf("%w: only half of the members are here (%s)", ErrInDoubt, strings.Join(present, ", ")),
		"Reconnect slot %s, and list it in --disks", strings.Join(unexplained, ", "))
}

func (a *assembler) describeEmpty(slot int) string {
	if former := a.find(func(d *Disk) bool { return d.Slot == slot && !d.IsExtra() && !a.rolledBack(d) }); former != nil {
		return fmt.Sprintf("%d (the successor of %s)", slot, former.Name)
	}
	return fmt.Sprint(slot)
}
