package raid

import (
	"errors"
	"fmt"
	"slices"

	"ssrd/internal/disk/advice"
	"ssrd/internal/disk/overwrite"
	"ssrd/raid/internal/assembly"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/superblock"
)

// decision is what a start of an existing array is to do with its disks. Making one takes no I/O,
// so the same code serves for the start, for a preview, and to try out advice before it is given.
type decision struct {
	*assembly.Plan
	// seated has the disk, or nil, for each seat. others are the rest.
	seated, others []*inspect.Disk
	readOnly       bool
}

// unfitError refuses a start for one listed disk.
type unfitError struct {
	error
	disk *inspect.Disk
}

func (e unfitError) Unwrap() error { return e.error }

// decide needs a disk that holds an array. pick may name one to believe.
func (c Config) decide(disks []*inspect.Disk, pick string) (*decision, error) {
	plan, err := assembly.Assemble(c.witnesses(disks), assembly.Options{Degraded: c.Degraded, Pick: pick})
	made := &decision{Plan: plan, readOnly: c.ReadOnly}
	if err == nil {
		made.seat(disks)
	}
	for _, d := range disks {
		if seat, ok := made.seatOf(d); ok && seat.Serves() || d.Spare || d.Refusal == nil && (d.Foreign == "" || c.UUID != "") {
			continue
		}
		_, refusal := d.Holding().Permit(d.Name, overwrite.Request{Origin: overwrite.Listed}, nil)
		if err == nil || pick == "" || d.Remains == nil {
			return nil, unfitError{advice.Refuse(refusal, advice.Step{Purpose: "Check the name, or leave it out of --disks"}), d}
		}
	}
	// A pick settles nothing for a disk that it does not overwrite, so the next start would be refused.
	if mixture, ok := errors.AsType[assembly.MixtureError](err); ok && pick != "" {
		return nil, unfitError{err, disks[slices.IndexFunc(disks, func(d *inspect.Disk) bool { return d.Name == mixture.Disk })]}
	} else if err != nil {
		return nil, err
	}
	for i, d := range made.seated {
		if seat := plan.Seats[i]; d != nil && (!seat.Extra || seat.Successor) && !fileMissedUpgrade(d, seat, plan) {
			if err := d.CheckSize(plan.MemberBytes()); err != nil {
				return nil, unfitError{fmt.Errorf("%w; it has been cut short, or the array has grown without it, so restore it or leave it out of --disks", err), d}
			}
		}
	}
	return made, nil
}

// witnesses are the disks whose superblocks have a say.
func (c Config) witnesses(disks []*inspect.Disk) (all []*assembly.Disk) {
	array := disks[slices.IndexFunc(disks, (*inspect.Disk).HoldsArray)].Array
	for _, d := range disks {
		witness := &assembly.Disk{Name: d.Name, Found: d.Account(), Origin: c.originOf(d.Name), Reused: d.Foreign}
		// A member may stop at the first generation when creation is cut short.
		if d.HoldsArray() && !d.Spare || witness.Superblock != nil && witness.Array == array {
			all = append(all, witness)
		}
	}
	return all
}

func (c Config) originOf(name string) overwrite.Origin {
	if !c.searched && slices.Contains(c.Disks, name) || slices.Contains(c.Spares, name) || slices.Contains(c.absent, name) {
		return overwrite.Listed
	}
	return overwrite.Found
}

// isUnlisted reports whether the next start would have to search for a new member.
func (c Config) isUnlisted(name string) bool {
	return c.originOf(name) == overwrite.Found && c.UUID == ""
}

func (m *decision) seat(disks []*inspect.Disk) {
	m.seated = make([]*inspect.Disk, len(m.Seats))
	for _, d := range disks {
		if index := slices.IndexFunc(m.Seats, func(seat assembly.Seat) bool {
			return seat.Disk != nil && seat.Disk.Superblock == d.Account().Superblock
		}); index >= 0 {
			m.seated[index] = d
		} else {
			m.others = append(m.others, d)
		}
	}
}

func (m *decision) seatOf(d *inspect.Disk) (assembly.Seat, bool) {
	if index := slices.Index(m.seated, d); index >= 0 {
		return m.Seats[index], true
	}
	return assembly.Seat{}, false
}

// effects leaves out the members that serve as they are.
func (m *decision) effects() (all []Effect) {
	for _, seat := range m.Seats {
		if seat.Disk == nil {
			continue
		}
		ruling := m.Rulings[seat.Disk]
		effect := Effect{Disk: seat.Disk.Name}
		switch {
		case seat.Extra && !seat.Successor:
			effect.Action = fmt.Sprintf("is not used: it was replaced in slot %d", seat.Index)
		case !seat.Serves():
			effect.Action = "is left as it is: " + whyOut(m.Plan, seat)
		case seat.State == superblock.Active && seat.Joined <= m.Generation:
			continue
		case seat.State == superblock.Active:
			effect.Action, effect.GivesUp = fmt.Sprintf("is believed in slot %d", seat.Index), "any data that "+effect.Disk+" lacks"
			if seat.Disk.Reused != "" {
				effect.GivesUp = ruling.GivesUp
			}
		case m.readOnly:
			effect.Action = "is left as it is: it is out of date, and cannot catch up while read-only"
		case seat.FullSync:
			effect.Action, effect.GivesUp = fmt.Sprintf("is overwritten in full, for slot %d", seat.Index), ruling.GivesUp
		default:
			effect.Action, effect.GivesUp = fmt.Sprintf("gets what it lacks, for slot %d", seat.Index), ruling.GivesUp
		}
		all = append(all, effect)
	}
	vacant := m.slotsForSpares()
	for _, d := range m.others {
		effect := effectOnUnused(d, m.Members)
		if whyUnused(d, m.Members) == "" && len(vacant) > 0 {
			effect.Action, vacant = fmt.Sprintf("is a spare, and is overwritten in full, for slot %d", vacant[0]), vacant[1:]
		}
		all = append(all, effect)
	}
	return all
}

// slotsForSpares are those that rejoiner.useSpare fills as soon as the array runs.
func (m *decision) slotsForSpares() (slots []int) {
	for _, seat := range m.Seats[:m.Members] {
		awaitsSwap := slices.ContainsFunc(m.Seats[m.Members:], func(extra assembly.Seat) bool {
			return extra.Serves() && extra.Index/m.Mirrors == seat.Index/m.Mirrors && (extra.Index == seat.Index || seat.Joined > 0)
		})
		if !seat.Serves() && !awaitsSwap && !m.readOnly {
			slots = append(slots, seat.Index)
		}
	}
	return slots
}

func effectOnUnused(d *inspect.Disk, slots int) Effect {
	if reason := whyUnused(d, slots); reason != "" {
		return Effect{Disk: d.Name, Action: "is not used: " + reason}
	}
	return Effect{Disk: d.Name, Action: "is kept as a spare"}
}

// whyUnused is for a disk with no seat among the array's slots. It is "" for a spare that is ready.
func whyUnused(d *inspect.Disk, slots int) string {
	switch {
	case d.Unusable != nil:
		return advice.Explain(d.Unusable).Line()
	case d.HoldsArray() && d.IsUnusedNewcomer():
		return "it was to be added, and holds no data; ssrd add takes it again"
	case d.HoldsArray() && d.Slot >= slots:
		return fmt.Sprintf("it was added in slot %d, but the disks that serve are from before that", d.Slot)
	case d.HoldsArray():
		return fmt.Sprintf("it was replaced in slot %d", d.Slot)
	case d.Foreign != "":
		return "it holds " + d.Foreign
	case d.Spare:
		return ""
	}
	return "it is blank"
}

// whyOut is for a seat whose disk is there, and does not serve.
func whyOut(plan *assembly.Plan, seat assembly.Seat) string {
	if !seat.LeftAlone {
		return "failed by an operator"
	}
	name := seat.Disk.Name
	_, refusal := plan.Rulings[seat.Disk].Permit(name, overwrite.Request{Origin: seat.Disk.Origin}, replaceCommand(seat.Index, name))
	return advice.Explain(refusal).Line()
}

func describeUnused(disks []*inspect.Disk) error {
	var errs []error
	for _, d := range disks {
		if holding := d.Holding(); !d.Spare && (holding.Content == overwrite.Unreadable || holding.Content == overwrite.Blank) {
			errs = append(errs, holding.Reason)
		}
	}
	return errors.Join(errs...)
}
