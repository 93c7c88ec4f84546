package assembly

import (
	"errors"
	"fmt"
	"slices"

	"ssrd/internal/disk/overwrite"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/superblock"
)

// ErrOutOfReach is the reason for a disk of which nothing can be told.
var ErrOutOfReach = errors.New("has been away for too many starts to tell whether it was used elsewhere")

var errOldCopy = errors.New("is not the member that the array last ran with, but an old copy of it, or the original of a clone")

// MixtureError is an ErrForked that would not arise without one disk.
type MixtureError struct {
	error
	Disk string
}

func (e MixtureError) Unwrap() error { return e.error }

// Ruling says whether a start may write to a disk.
type Ruling struct {
	inspect.Holding
	// GivesUp is what writing costs, and Refusal says why it must not be done.
	GivesUp string
	Refusal error
}

// Judge says what one of an array's disks holds, against the account of the running array.
func Judge(d *Disk, account *superblock.Superblock) inspect.Holding {
	for slot, record := range account.Slots {
		if slot/account.Mirrors == d.Slot/account.Mirrors && record.State == superblock.Active && d.Own().State == superblock.Active &&
			Overtook(d.Superblock, slot, record.Member, record.Joined) {
			return diverged("%s was written apart from the member in slot %d", d.Name, slot)
		}
	}
	if ranWithCopies(d.Superblock, account) {
		return forked(d)
	}
	accounts := []*superblock.Superblock{account}
	return judge(d, accounts, accounts)
}

// judge compares a disk with the current members, and hears all witnesses on whether it is a copy.
func judge(d *Disk, current, witnesses []*superblock.Superblock) inspect.Holding {
	kinship := Contained
	for _, member := range current {
		kinship = max(kinship, Compare(d.Superblock, member, d.CopyDamaged))
	}
	switch {
	case d.Reused != "":
		return inspect.Holding{Content: overwrite.Foreign, Reason: fmt.Errorf("%s holds %s", d.Name, d.Reused)}
	case kinship == Forked:
		return forked(d)
	case kinship == OutOfReach:
		return diverged("%s %w", d.Name, ErrOutOfReach)
	case slices.ContainsFunc(witnesses, func(w *superblock.Superblock) bool { return missedItsRun(d.Found, w) }):
		return diverged("%s %w", d.Name, errOldCopy)
	case slices.ContainsFunc(current, func(w *superblock.Superblock) bool {
		return ranApartUnremembered(d.Superblock, w) || mayLackWrites(d.Superblock, w)
	}):
		return diverged("%s %w", d.Name, ErrOutOfReach)
	case slices.ContainsFunc(witnesses, func(w *superblock.Superblock) bool { return wentBack(d.Found, w) }):
		return inspect.Holding{Content: overwrite.Stale, Reason: fmt.Errorf("%s is an old copy of a member", d.Name)}
	case d.HeadLost:
		return inspect.Holding{Content: overwrite.Stale, Reason: fmt.Errorf("the start of %s has been erased", d.Name)}
	}
	return inspect.Holding{Content: overwrite.Behind, Reason: fmt.Errorf("%s is a disk of this array", d.Name)}
}

func diverged(format string, arguments ...any) inspect.Holding {
	return inspect.Holding{Content: overwrite.Diverged, Reason: fmt.Errorf(format, arguments...)}
}

func forked(d *Disk) inspect.Holding {
	return diverged("%s belongs to a clone of this array, or was used apart from it", d.Name)
}

// rule asks of each disk whether it may be written. One that may not stays out of its seat, unless
// it shows that the disks are a mixture. Nobody but the operator knows which side is wanted then.
func (a *assembler) rule(plan *Plan, sources []*Disk) error {
	var current, witnesses []*superblock.Superblock
	for _, seat := range plan.Seats {
		if seat.State == superblock.Active && !seat.Extra {
			current = append(current, seat.Disk.Superblock)
		}
	}
	for _, d := range a.disks {
		witnesses = append(witnesses, d.Superblock)
	}
	plan.Rulings = map[*Disk]Ruling{}
	for _, d := range a.disks {
		index := slices.IndexFunc(plan.Seats, func(seat Seat) bool { return seat.Disk == d && seat.Serves() })
		var source *Disk // stays nil for a disk whose addition came to nothing
		if d.Slot < a.Members {
			source = sources[d.Slot/a.Mirrors]
		}
		ruling := a.ruleOn(d, judge(d, current, witnesses), source, index >= 0)
		if plan.Rulings[d] = ruling; ruling.Refusal == nil {
			continue
		}
		active := index >= 0 && plan.Seats[index].State == superblock.Active
		switch {
		case ruling.Content != overwrite.Diverged, errors.Is(ruling.Reason, ErrOutOfReach) && !active:
		case index >= 0 || !errors.Is(ruling.Reason, errOldCopy):
			return MixtureError{errMixture(ruling.Reason), d.Name}
		}
		if index >= 0 {
			plan.Seats[index].State, plan.Seats[index].LeftAlone = superblock.Failed, true
		}
	}
	return nil
}

// ruleOn takes a pick as naming and forcing the disks that it overrules.
func (a *assembler) ruleOn(d *Disk, holding inspect.Holding, source *Disk, serves bool) (ruling Ruling) {
	how := overwrite.Request{Origin: d.Origin}
	if a.picked != nil && serves && (d == source || d.Reused == "") {
		how = overwrite.Request{Origin: overwrite.Named, Forced: true}
	}
	switch {
	case d == source && holding.Content == overwrite.Stale:
		holding.Content = overwrite.Behind // it keeps its data
	case d != source && serves && d.Reused == "" && a.outdated(source):
		holding = diverged("%s is overruled by %s", d.Name, source.Name)
	}
	ruling.Holding = holding
	ruling.GivesUp, ruling.Refusal = holding.Permit(d.Name, how, nil)
	return ruling
}

// Sides groups disks that can be served together, each group with all that it has no quarrel with.
// It leaves out a group in which one of two equal copies would have to be chosen.
func Sides(disks []*Disk) (sides [][]*Disk) {
	sorted := slices.SortedStableFunc(slices.Values(disks), newestFirst)
	var placed []*Disk
	for _, seed := range sorted {
		if slices.Contains(placed, seed) {
			continue
		}
		side := []*Disk{seed}
		for _, d := range sorted {
			if !slices.ContainsFunc(side, func(member *Disk) bool { return member.Member == d.Member || quarrel(member, d) }) {
				side = append(side, d)
			}
		}
		placed = append(placed, side...)
		if !slices.ContainsFunc(sorted, func(d *Disk) bool {
			return !slices.Contains(side, d) && !slices.ContainsFunc(side, func(member *Disk) bool { return quarrel(member, d) })
		}) {
			sides = append(sides, side)
		}
	}
	return sides
}

func quarrel(x, y *Disk) bool {
	if x.Identity != y.Identity || !x.SameStriping(y.Geometry) {
		return true
	}
	there, back := Compare(x.Superblock, y.Superblock, x.CopyDamaged), Compare(y.Superblock, x.Superblock, y.CopyDamaged)
	return min(there, back) > Contained && max(there, back) == Forked || missedItsRun(x.Found, y.Superblock) || missedItsRun(y.Found, x.Superblock)
}
