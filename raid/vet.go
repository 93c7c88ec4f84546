package raid

import (
	"errors"
	"fmt"
	"slices"
	"strconv"

	"ssrd/internal/disk/advice"
	"ssrd/internal/disk/overwrite"
	"ssrd/raid/internal/assembly"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/membership"
	"ssrd/raid/internal/metadata"
	"ssrd/raid/internal/mirror"
	"ssrd/raid/internal/superblock"
)

// vet decides how a disk may come into a slot of the running array. It changes nothing.
func (r *roster) vet(o offer) (way entry, effects []Effect, err error) {
	d, s := o.disk, r.mirrorOf(o.slot).Snapshot()
	holding, effect := d.Holding(), Effect{Disk: d.Name}
	if r.isOurs(d) {
		way, holding = r.judgeOurs(o, s)
	}
	if way == asDonor {
		effect.Action = "is a former member of this pair, so it is only read from, for blocks that are lost. With --force, a pair that is whole overwrites it"
		return way, []Effect{effect}, nil
	}
	if effect.GivesUp, err = holding.Permit(d.Name, o.Request, replaceCommand(o.slot, d.Name)); err != nil {
		return 0, nil, err
	}
	if err := d.CheckSize(r.volume.metadata.Geometry().MemberBytes()); err != nil {
		return 0, nil, err
	}
	if effect.Action = fmt.Sprintf("is overwritten in full, for slot %d", o.slot); way == asOldCopy {
		return way, []Effect{effect}, nil
	}
	if way != asNewMember {
		return way, []Effect{{Disk: d.Name, Action: fmt.Sprintf("gets what it lacks, for slot %d", o.slot)}}, nil
	}
	swap, err := r.checkRoom(o, s)
	if err != nil {
		return 0, nil, err
	}
	return way, withHolder(effect, s, o.slot, swap), nil
}

// withHolder adds what becomes of the member that has the slot.
func withHolder(newcomer Effect, s mirror.Snapshot, slot int, swap bool) []Effect {
	holder := Effect{Disk: s.InSlot(slot).Name, Action: "gives up the slot, and is left as it is"}
	switch {
	case holder.Disk == "" || holder.Disk == newcomer.Disk || s.InSlot(slot).State == membership.Missing:
		return []Effect{newcomer}
	case swap:
		holder.Action = "keeps the slot until that is complete, and is then left as it is. Swapping goes on after a restart, which needs both"
	case wouldForgetDonor(s, slot):
		holder.GivesUp = "any blocks that only " + holder.Disk + " can supply"
	}
	return []Effect{newcomer, holder}
}

func (r *roster) isOurs(d *inspect.Disk) bool {
	writer := r.volume.metadata
	return d.Superblock != nil && d.Identity == writer.Identity() && d.SameStriping(writer.Geometry())
}

// judgeOurs says what one of the array's own disks holds, and how it would come in.
func (r *roster) judgeOurs(o offer, s mirror.Snapshot) (entry, inspect.Holding) {
	d, account, copies := o.disk, r.volume.metadata.Account(), r.copies()
	holds := func(content overwrite.Content, format string, arguments ...any) inspect.Holding {
		return inspect.Holding{Content: content, Reason: fmt.Errorf("%s %s", d.Name, fmt.Sprintf(format, arguments...))}
	}
	var known *membership.Copy
	if index := slices.IndexFunc(copies, func(c *membership.Copy) bool { return c.Record().Member == d.Member }); index >= 0 {
		known = copies[index]
	}
	holding := assembly.Judge(&assembly.Disk{Name: d.Name, Found: d.Found}, account)
	// A disk that has been counting generations elsewhere starts afresh.
	fits := known != nil && known.Slot == o.slot && d.Generation <= account.Generation && d.SameRegions(account.Geometry)
	inStep := fits && holding.Content == overwrite.Behind
	replaced := d.Own().Joined > 0 && (known == nil || known.Role >= metadata.Former)
	holderWorks := s.InSlot(o.slot).State.Online()
	switch {
	case known != nil && known.State.Online():
		return asNewMember, inspect.Holding{Content: overwrite.InService, Reason: errInService(d.Name, known.Slot)}
	case known != nil && known.Slot == o.slot && !mirror.Released(known):
		return asNewMember, holds(overwrite.InService, "still holds requests from before it failed; wait until it answers, or name another disk")
	case holding.Content == overwrite.Diverged && !errors.Is(holding.Reason, assembly.ErrOutOfReach):
		return asNewMember, holding
	// Nothing tells which blocks are lost until they are read, so it takes force to say that none is.
	case replaced && holderWorks && d.Slot/d.Mirrors == o.slot/d.Mirrors && (!o.Forced || s.Health >= mirror.Recovering || len(s.Lost) > 0):
		return asDonor, holding
	case holding.Content == overwrite.Diverged:
		return asNewMember, holding
	case inStep && known.Role == metadata.InSlot:
		return asOwnMember, r.unlessStranger(o, holding, account)
	case inStep && known.Role == metadata.Successor:
		return asSuccessor, r.unlessStranger(o, holding, account)
	case inStep && known.Role == metadata.Donor && !holderWorks && d.Striping() == account.Striping():
		return asFormerMember, holding
	case fits && known.Role == metadata.InSlot && holding.Content == overwrite.Stale && !d.HeadLost:
		return asOldCopy, holding
	case replaced:
		return asNewMember, holds(overwrite.Needed, "was in slot %d, and may hold blocks that its pair has lost since", d.Slot)
	case known != nil && known.Slot == o.slot:
		return asNewMember, holds(overwrite.Stale, "is an old copy of the member, or has missed a change to the array")
	case known != nil && known.Role == metadata.InSlot:
		holding = holds(overwrite.Needed, "belongs in slot %d", known.Slot)
		holding.Reason = advice.Refuse(holding.Reason, advice.Step{Purpose: "To let it catch up there", Command: replaceCommand(known.Slot, d.Name)})
		return asNewMember, holding
	}
	return asNewMember, holds(overwrite.Retired, "was given up before it was complete")
}

// unlessStranger doubts a disk that has turned up unasked, and did not leave this very run. To a copy
// of an array, the original's disks look like its own.
func (r *roster) unlessStranger(o offer, holding inspect.Holding, account *superblock.Superblock) inspect.Holding {
	run, _ := account.Lineage.Latest()
	if _, tookPart := o.disk.Lineage.Find(run.Token); tookPart || o.Origin > overwrite.Found || r.volume.config.searched {
		return holding
	}
	return inspect.Holding{Content: overwrite.Stale, Reason: fmt.Errorf("%s is not listed, and could belong to another copy of the array", o.disk.Name)}
}

// checkRoom says whether a new member would come in by a swap, or why there is no room for one.
func (r *roster) checkRoom(o offer, s mirror.Snapshot) (swap bool, err error) {
	swap = s.InSlot(o.slot).State >= membership.Confirming
	wait := advice.Step{Purpose: "Wait for that"}
	switch e := s.Extra; {
	case e != nil && e.State.Online() && (swap || e.Slot == o.slot):
		return false, advice.Refuse(fmt.Errorf("%s is already replacing slot %d", e.Name, e.Slot), wait,
			advice.Step{Purpose: "To call it off", Command: advice.Ssrd("replace", "--cancel", strconv.Itoa(e.Slot)), GivesUp: "what has been copied to " + e.Name})
	case !o.Forced && wouldForgetDonor(s, o.slot):
		return false, advice.Refuse(fmt.Errorf("%s is still being filled, and may need blocks from the last member of slot %d", e.Name, o.slot), wait,
			advice.Step{Purpose: "To rebuild now", Command: append(replaceCommand(o.slot, o.disk.Name), "--force"), GivesUp: "any blocks that only that member can supply"})
	case swap && e == nil && !r.volume.metadata.HasRoomForExtra() && r.forgettableExtra() == nil:
		return false, fmt.Errorf("%d members are being replaced already; wait for one to finish", superblock.MaxExtras)
	}
	return swap, nil
}

// wouldForgetDonor reports whether a rebuild now would leave no way to tell which blocks of
// the slot's member are current. That takes the place that a swap is using, since not every
// block has a checksum.
func wouldForgetDonor(s mirror.Snapshot, slot int) bool {
	return s.Extra != nil && s.Extra.State.Online() && s.InSlot(slot).Record().Joined > 0
}

// forgettableExtra finds a column that has no more use for its former member, or is nil.
func (r *roster) forgettableExtra() *mirror.Mirror {
	for _, m := range r.volume.mirrors() {
		if s := m.Snapshot(); s.Extra != nil && s.Extra.Role != metadata.Successor && s.Health <= mirror.Resyncing {
			return m
		}
	}
	return nil
}
