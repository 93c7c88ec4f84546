// Package assembly decides, from the superblocks that were found, which disk fills
// each slot and which hold current data. It does no I/O.
//
// Generation numbers alone cannot do that: two halves that ran apart both count up.
// So every disk is a witness about every other, and a member is current only if no
// witness shows that the volume changed without it. Two mirrors that each show this
// of the other are a split brain. docs/format.md gives the argument.
package assembly

import (
	"fmt"
	"slices"

	"ssrd/internal/disk/overwrite"
	"ssrd/raid/internal/superblock"
)

// Disk is a disk with a superblock that is not a claim.
type Disk struct {
	Name string
	superblock.Found
	Origin overwrite.Origin
	// Reused names other data that has been written over it. It is then only a witness, unless it is picked.
	Reused string
}

// Options are the operator's decisions.
type Options struct {
	// Degraded accepts members whose absent mirrors may hold newer data.
	Degraded bool
	// Pick names the disk to believe where the metadata leaves none.
	Pick string
}

// Seat is the outcome for one slot.
type Seat struct {
	superblock.Slot
	// Index is the slot. Extra is set for a column's third member, which superblock.Extra
	// describes further.
	Index                   int
	Extra, Successor, Donor bool
	// LeftAlone is set if the disk may not be written. Its Ruling says why.
	LeftAlone bool
	// Disk is nil if no disk that was found belongs in the slot.
	Disk *Disk
	// FullSync is set when the bitmap may not cover what the member lacks.
	FullSync bool
}

// Serves reports whether a start brings the seat's disk online, and so writes to it.
func (s Seat) Serves() bool {
	return (!s.Extra || s.Successor) && (s.State == superblock.Active || s.State == superblock.Rebuilding)
}

// Plan is an array that can be served.
type Plan struct {
	superblock.Identity
	superblock.Geometry
	// Generation is the highest that was found.
	Generation uint64
	// Lineage is the history so far, and NextLineage has this start added.
	Lineage, NextLineage superblock.Lineage
	Scrub                superblock.Scrub
	FirstVolumeBytes     int64
	// Cache is the newest source's. A mark that was confirmed is on every current member,
	// since setting it counts as a write.
	Cache superblock.CacheMark
	// FormerArray is set by whoever gives the array a new UUID.
	FormerArray superblock.UUID
	// Seats has one for each slot, in order, and then the extras.
	Seats []Seat
	// Rulings has one for each disk, with or without a seat.
	Rulings map[*Disk]Ruling
}

type assembler struct {
	superblock.Geometry
	options Options
	disks   []*Disk // newest first
	picked  *Disk
}

// Assemble makes the plan. It does not depend on the order of disks.
func Assemble(disks []*Disk, options Options) (*Plan, error) {
	if err := checkOneArray(disks); err != nil {
		return nil, err
	}
	if err := checkClones(disks); err != nil {
		return nil, err
	}
	a := &assembler{options: options, disks: slices.SortedFunc(slices.Values(disks), newestFirst)}
	a.Geometry = a.disks[0].Geometry
	if err := a.findPicked(); err != nil {
		return nil, err
	}
	sources, newest := a.sources()
	if slices.Contains(sources, nil) {
		return nil, a.explainUncovered(sources)
	}
	if err := a.checkStriping(sources, newest); err != nil {
		return nil, err
	}
	plan := &Plan{
		Identity: newest.Identity, Geometry: newest.Geometry, Generation: a.disks[0].Generation, Lineage: newest.Lineage, Scrub: newest.Scrub,
		FirstVolumeBytes: newest.FirstVolumeBytes, Cache: newest.Cache,
	}
	for slot := range a.Members {
		plan.Seats = append(plan.Seats, a.seat(slot, sources[slot/a.Mirrors]))
	}
	for _, source := range sources {
		if seat, ok := a.extraSeat(source); ok && len(plan.Seats) < a.Members+superblock.MaxExtras {
			plan.Seats = append(plan.Seats, seat)
		}
	}
	if err := a.rule(plan, sources); err != nil {
		return nil, err
	}
	for i, seat := range plan.Seats {
		if d := seat.Disk; seat.Serves() && seat.State == superblock.Rebuilding && (a.rolledBack(d) || d.HeadLost || !d.SameRegions(plan.Geometry)) {
			plan.Seats[i].FullSync, plan.Seats[i].Behind = true, seat.Behind || a.rolledBack(d) || d.HeadLost
		}
	}
	if err := a.checkQuorum(plan, sources); err != nil {
		return nil, err
	}
	plan.NextLineage = lineageOf(plan, newest)
	if err := a.checkPickLasts(plan); err != nil {
		return nil, err
	}
	return plan, nil
}

func newestFirst(x, y *Disk) int {
	switch {
	case x.Generation > y.Generation:
		return -1
	case x.Generation < y.Generation:
		return 1
	case x.Slot != y.Slot:
		return x.Slot - y.Slot
	}
	return slices.Compare(x.Member[:], y.Member[:])
}

func (a *assembler) findPicked() error {
	if a.options.Pick == "" {
		return nil
	}
	index := slices.IndexFunc(a.disks, func(d *Disk) bool { return d.Name == a.options.Pick })
	if index < 0 {
		return fmt.Errorf("%s is not among the members that were found; name it exactly as in --disks", a.options.Pick)
	}
	picked := a.disks[index]
	if current := a.current(picked.Slot / a.Mirrors); len(current) > 0 {
		return fmt.Errorf("there is nothing to pick: %s holds the current data of its column; run ssrd serve", current[0].Name)
	}
	a.picked = picked
	return nil
}

// inColumn lists a column's disks, newest first.
func (a *assembler) inColumn(column int) []*Disk {
	return slices.DeleteFunc(slices.Clone(a.disks), func(d *Disk) bool { return d.Slot/a.Mirrors != column })
}

// current lists those of a column's disks that hold every acknowledged write.
func (a *assembler) current(column int) []*Disk {
	return slices.DeleteFunc(a.inColumn(column), a.outdated)
}

// sources has one for each column, or nil, and settles how many columns there are. A growth, an upgrade or
// a step of a restripe that any source has heard of was fully prepared on all members. New members alone
// do not make their addition count, so it does not matter whether they are listed.
func (a *assembler) sources() (sources []*Disk, newest *Disk) {
	for len(sources) < a.Members/a.Mirrors { // which a newer source may change
		source := a.source(len(sources))
		if sources = append(sources, source); source != nil && (newest == nil || newestFirst(source, newest) < 0) {
			newest, a.Geometry = source, source.Geometry
		}
	}
	return sources, newest
}

// source chooses the disk whose data and account of its column count.
func (a *assembler) source(column int) *Disk {
	if current := a.current(column); len(current) > 0 {
		return slices.MinFunc(current, func(x, y *Disk) int { return a.drawbacks(x) - a.drawbacks(y) })
	}
	switch {
	case a.picked == nil:
		return nil
	case a.picked.Slot/a.Mirrors == column:
		return a.picked
	}
	for _, d := range a.inColumn(column) {
		if record := a.picked.RecordOf(d.Slot, d.Member); record.Member == d.Member && record.State == superblock.Active {
			return d
		}
	}
	// Whoever picks an incomplete member takes what is left of the other pairs too.
	if _, rival := a.rivals(column); rival == nil && a.picked.Own().State != superblock.Active {
		return a.find(func(d *Disk) bool { return d.Slot/a.Mirrors == column && a.picked.InSlot(d.Slot).Member == d.Member })
	}
	return nil
}

// drawbacks ranks the current disks of a column: the lowest makes the best source.
func (a *assembler) drawbacks(d *Disk) (rank int) {
	for _, drawback := range []bool{d.HeadLost, a.doubted(d) || a.unconfirmed(d), d.IsExtra()} {
		if rank *= 2; drawback {
			rank++
		}
	}
	return rank
}

// extraSeat carries over a column's third member. It is never active: a successor that was
// complete either is the source, and takes its slot now, or catches up once more.
func (a *assembler) extraSeat(source *Disk) (Seat, bool) {
	extra, ok := source.ExtraOf(source.Slot / a.Mirrors)
	if !ok || a.outdated(source) {
		return Seat{}, false
	}
	if source.IsExtra() {
		extra = superblock.Extra{Record: source.Slots[source.Slot], Slot: source.Slot}
		extra.Record.State = superblock.Removed
	}
	seat := Seat{Slot: extra.Record, Index: extra.Slot, Extra: true, Successor: extra.Successor, Donor: extra.Donor}
	seat.Disk = a.find(func(d *Disk) bool { return d.Member == seat.Member })
	if a.addTestimony(&seat, source); seat.Successor {
		a.settleState(&seat)
		if seat.State == superblock.Active {
			seat.State = superblock.Rebuilding
		}
	}
	return seat, true
}

func (a *assembler) seat(slot int, source *Disk) Seat {
	overruled := a.outdated(source)
	if slot == source.Slot {
		record := superblock.Slot{Member: source.Member, State: superblock.Active, Joined: source.Own().Joined, Seen: source.Generation, Unlisted: source.Own().Unlisted}
		if overruled {
			// Joining afresh voids all that was said against it.
			record.Joined = a.disks[0].Generation + 1
		}
		return Seat{Slot: record, Index: slot, Disk: source}
	}
	seat := Seat{Slot: source.Slots[slot], Index: slot, FullSync: overruled}
	seat.Disk = a.find(func(d *Disk) bool { return d.Member == seat.Member })
	if seat.Disk == nil {
		// A replacement that the source never heard of has nothing to lose.
		// One that it has heard of was given up, if the slot has had an Active member since.
		seat.Disk = a.find(func(d *Disk) bool {
			unheardOf := source.RecordOf(slot, d.Member).Member != d.Member && !d.IsExtra()
			return d.Slot == slot && (overruled || unheardOf && d.Own().State != superblock.Active && d.Generation >= seat.Joined)
		})
		if seat.Disk != nil {
			seat.Slot = superblock.Slot{Member: seat.Disk.Member, State: superblock.Rebuilding}
			seat.FullSync = true
		}
	}
	a.addTestimony(&seat, source)
	seat.Behind = seat.Behind || overruled
	a.settleState(&seat)
	return seat
}

func (a *assembler) settleState(seat *Seat) {
	d := seat.Disk
	switch {
	case seat.State == superblock.Removed:
	case d == nil && seat.State != superblock.Failed:
		seat.State = superblock.Missing
	case d == nil:
	case seat.FullSync:
		seat.State, seat.Behind = superblock.Rebuilding, true
	case seat.State != superblock.Active || a.outdated(d) || d.HeadLost || a.doubted(d) || a.unconfirmed(d):
		seat.State = superblock.Rebuilding
	default:
		seat.Joined, seat.Behind = d.Own().Joined, false
	}
}

// addTestimony carries forward what any witness knows against a slot's member. A generation from a
// history without the source's writes is left out, since it would say that the member has had them.
func (a *assembler) addTestimony(seat *Seat, source *Disk) {
	for _, witness := range a.disks {
		if record := witness.RecordOf(seat.Index, seat.Member); record.Member == seat.Member {
			if knowsLastWrites(witness, source) {
				seat.Seen = max(seat.Seen, record.Seen)
			}
			seat.Behind = seat.Behind || record.Behind && witness.Generation >= seat.Joined
		}
	}
}

func (a *assembler) find(match func(*Disk) bool) *Disk {
	if index := slices.IndexFunc(a.disks, match); index >= 0 {
		return a.disks[index]
	}
	return nil
}
