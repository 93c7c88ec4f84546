package assembly

import (
	"errors"
	"fmt"
	"slices"

	"ssrd/raid/internal/superblock"
)

// ErrForked refuses disks that began as one array and were then used apart.
var ErrForked = errors.New("these disks are not one array any more")

// Kinship says how one member's history stands to another's.
type Kinship uint8

// The kinds of kinship.
const (
	// Contained means that the other knows every run in which the member was written.
	Contained Kinship = iota
	// OutOfReach means that the other's history does not go back far enough to tell.
	OutOfReach
	// Forked means that the member has, or may have, writes that the other never saw.
	Forked
)

// Compare judges d against a member that is taken to be current. With damaged, a newer
// superblock of d may have been missed.
func Compare(d, current *superblock.Superblock, damaged bool) Kinship {
	if isCopyUsedApart(d, current, damaged) {
		return Forked
	}
	written, ok := d.Lineage.LastWritten()
	history := current.History()
	switch _, known := history.Find(written.Token); {
	case known && outlasted(d, written, history):
		return Forked
	case !ok || known:
		return Contained
	case written.Generation <= history.ForgottenWritten:
		return OutOfReach
	}
	return Forked
}

// outlasted reports whether a run went on, with d, after the members of another history had left it.
// Their next start then began at a generation that the run had passed. A cut between rounds and a
// damaged superblock can each account for one generation.
func outlasted(d *superblock.Superblock, run superblock.Run, history superblock.Lineage) bool {
	if known, _ := history.Find(run.Token); known.Stopped {
		return false
	}
	theirs, restarted := history.After(run.Token)
	lastGeneration := d.Generation
	if own, ok := d.Lineage.After(run.Token); ok {
		if _, shared := history.Find(own.Token); shared {
			return false
		}
		lastGeneration = own.Generation - 1
	}
	return restarted && lastGeneration >= theirs.Generation+2
}

// isCopy reports whether the witness saw d's member store a run that d knows nothing of.
func isCopy(d, witness *superblock.Superblock) bool {
	latest, ok := witness.Lineage.Latest()
	record := witness.RecordOf(d.Slot, d.Member)
	_, known := d.Lineage.Find(latest.Token)
	return ok && !known && record.Member == d.Member && record.Seen >= latest.Generation && latest.Generation > d.History().Forgotten
}

// isCopyUsedApart reports whether d is a copy, and more than an ancestor of the witness.
// It is so if it has been started on its own. It may be so if it was copied in the middle
// of a run that wrote, and the witness did not see that run to its end.
func isCopyUsedApart(d, witness *superblock.Superblock, damaged bool) bool {
	latest, ok := d.Lineage.Latest()
	if !ok || !isCopy(d, witness) {
		return false
	}
	shared, known := witness.Lineage.Find(latest.Token)
	if !known {
		return latest.Generation > witness.Lineage.Forgotten
	}
	return latest.Written && !shared.Stopped && !damaged
}

// wentBack reports whether the witness saw d's member store a later generation than d can have.
func wentBack(d superblock.Found, witness *superblock.Superblock) bool {
	record := witness.RecordOf(d.Slot, d.Member)
	return record.Member == d.Member && !d.MayHaveStored(record.Seen)
}

// missedItsRun reports whether d's member has, or may have, taken part in a run that d knows nothing
// of. Either could then be the original. Within one run there is no such doubt, since a run cannot fork.
func missedItsRun(d superblock.Found, witness *superblock.Superblock) bool {
	record, history := witness.RecordOf(d.Slot, d.Member), witness.History()
	if record.Member != d.Member || record.Seen == d.Generation+1 && d.CopyDamaged {
		return false
	}
	last := lastSighting(record, history)
	_, known := d.Lineage.Find(last.Token)
	if wentBack(d, witness) {
		return !known || history.Forgotten > d.Generation
	}
	// Starts of its own can have taken d past the generation. A witness that knows of those has met d, or a disk that ran with it.
	own, _ := d.Lineage.Latest()
	_, met := history.Find(own.Token)
	return isCopy(d.Superblock, witness) || !known && !met && last.Generation > d.History().Forgotten && own.Generation > history.Forgotten
}

// lastSighting is the run in which a member was last seen, or an earlier one if that is forgotten.
func lastSighting(record superblock.Slot, history superblock.Lineage) (last superblock.Run) {
	for _, run := range history.Runs {
		if !run.Foreign && run.Generation <= record.Seen {
			last = run
		}
	}
	return last
}

// ranApartUnremembered reports whether d last ran without its mirror, and the witness has seen d's member
// since they parted, in runs that it has forgotten. That may have been d, or d is a copy whose own starts hide it.
func ranApartUnremembered(d, witness *superblock.Superblock) bool {
	own, started := d.Lineage.Latest()
	_, met := witness.Lineage.Find(own.Token)
	record, mirror := witness.RecordOf(d.Slot, d.Member), d.Slot^1
	if !started || met || d.Mirrors < 2 || record.Member != d.Member || d.Slots[mirror].Member != witness.Slots[mirror].Member {
		return false
	}
	last := lastSighting(record, witness.Lineage)
	if _, known := d.Lineage.Find(last.Token); known && last.Generation > witness.Lineage.Forgotten {
		return false
	}
	parted := d.Slots[mirror].Seen
	apart := slices.IndexFunc(d.Lineage.Runs, func(run superblock.Run) bool { return run.Generation > parted })
	// d may have forgotten its first run apart. As in outlasted, two generations past the parting prove nothing.
	return apart >= 0 && record.Seen >= min(d.Lineage.Runs[apart].Generation, parted+3) && witness.Lineage.Forgotten > parted
}

// IsAncestor reports whether d shares the account's history of writes, up to the run in which its member was last seen.
func IsAncestor(d superblock.Found, account *superblock.Superblock) bool {
	return Compare(d.Superblock, account, d.CopyDamaged) == Contained && !mayLackWrites(d.Superblock, account)
}

// mayLackWrites reports whether d has missed all or the end of a run that wrote before the witness last saw d's
// member. No bitmap covers those writes, and starts of its own may have taken d past the generation that would tell.
func mayLackWrites(d, witness *superblock.Superblock) bool {
	record := witness.RecordOf(d.Slot, d.Member)
	return record.Member == d.Member && slices.ContainsFunc(witness.Lineage.Runs, func(run superblock.Run) bool {
		if !run.Written || run.Generation > record.Seen {
			return false
		}
		if _, known := d.Lineage.Find(run.Token); !known {
			return run.Generation > d.History().ForgottenWritten
		}
		next, restarted := d.Lineage.After(run.Token)
		_, shared := witness.Lineage.Find(next.Token)
		return restarted && !shared && next.Generation <= record.Seen && next.Generation > witness.Lineage.Forgotten
	})
}

// knowsLastWrites reports whether a witness has heard of the last run in which the source was written.
func knowsLastWrites(witness, source *Disk) bool {
	written, ok := source.Lineage.LastWritten()
	_, known := witness.Lineage.Find(written.Token)
	return known || !ok
}

// checkClones comes before all other judgement, which would take a clone for an old copy.
func checkClones(disks []*Disk) error {
	for _, d := range disks {
		for _, witness := range disks {
			if isCopyUsedApart(d.Superblock, witness.Superblock, d.CopyDamaged) {
				return errMixture(fmt.Errorf("one of %s and %s is a clone or snapshot, and they have been used apart", d.Name, witness.Name))
			}
		}
	}
	return nil
}

// lineageOf is that of the newest source, with a run added for this start.
func lineageOf(plan *Plan, newest *Disk) superblock.Lineage {
	lineage := newest.History().Started(plan.Generation + 1)
	for _, seat := range plan.Seats {
		if seat.Serves() {
			lineage = lineage.Adopting(seat.Disk.Lineage)
		}
	}
	return lineage
}

// checkPickLasts refuses a pick of an old copy while a disk that knows it for one stays listed, and is not
// overwritten. The next start would see a copy that has been used apart.
func (a *assembler) checkPickLasts(plan *Plan) error {
	for _, seat := range plan.Seats {
		if a.picked == nil || !seat.Serves() {
			continue
		}
		next := *seat.Disk.Superblock
		next.Lineage = plan.NextLineage
		if witness := a.find(func(d *Disk) bool { return isCopy(&next, d.Superblock) }); witness != nil {
			return MixtureError{errMixture(fmt.Errorf("%s has run with another copy of %s", witness.Name, seat.Disk.Name)), witness.Name}
		}
	}
	return nil
}

// ranWithCopies reports whether d's last run had a member that is active in the account,
// which knows nothing of that run. One of the two is then a clone.
func ranWithCopies(d, account *superblock.Superblock) bool {
	for slot, record := range account.Slots {
		member := *account
		if member.Slot, member.Member = slot, record.Member; record.State == superblock.Active && isCopy(&member, d) {
			return true
		}
	}
	return false
}
