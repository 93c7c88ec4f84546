package raid

import (
	"errors"
	"fmt"
	"slices"

	"ssrd/raid/internal/assembly"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/membership"
	"ssrd/raid/internal/metadata"
	"ssrd/raid/internal/mirror"
	"ssrd/raid/internal/superblock"
)

// entry is the way in which a disk comes into a slot.
type entry uint8

const (
	// asNewMember overwrites it: in a swap if the slot's member works, else in a rebuild.
	asNewMember entry = iota
	// asOwnMember, asSuccessor and asFormerMember only catch up by a bitmap.
	asOwnMember
	asSuccessor
	asFormerMember
	// asDonor is only read from, for blocks that no member has.
	asDonor
)

// install checks an inspected disk and brings it into a slot. The caller has the turn.
func (r *roster) install(slot int, d *inspect.Disk, force bool) (taskID int, err error) {
	v, m := r.volume, r.mirrorOf(slot)
	// What the disk says of generations can be judged only while no round is due.
	if err := v.metadata.Commit(); err != nil {
		return 0, err
	}
	way, err := r.vet(slot, d, force)
	switch {
	case err != nil:
		return 0, err
	case v.closing.Load():
		return 0, errClosed
	case way == asDonor:
		return r.offerDonor(slot, d), nil
	case way == asNewMember:
		err = r.addNew(slot, d, force)
	default:
		err = r.catchUp(slot, d, way)
	}
	if err != nil {
		return 0, err
	}
	d.Device = nil
	r.setNote(slot, "")
	return v.background.Sync(m), errors.Join(m.Members.StoreBitmaps(), v.metadata.Commit())
}

// wasReplaced reports whether one of the array's disks once served in a slot's column, and
// has no place there now.
func (r *roster) wasReplaced(slot int, d *inspect.Disk) bool {
	hasPlace := slices.ContainsFunc(r.copies(), func(c *membership.Copy) bool { return c.Record().Member == d.Member && c.Role < metadata.Former })
	return !hasPlace && r.mirrorOf(d.Slot) == r.mirrorOf(slot) && d.Own().Joined > 0
}

func (r *roster) offerDonor(slot int, d *inspect.Disk) (taskID int) {
	v, m := r.volume, r.mirrorOf(slot)
	d.Close()
	m.Members.NameDonor(d.Name, true)
	v.config.Logger.Info("reading what is missing from a former member, which is left as it is", "slot", slot, "disk", d.Name)
	return v.background.Sync(m)
}

func (r *roster) catchUp(slot int, d *inspect.Disk, way entry) error {
	members := &r.mirrorOf(slot).Members
	if way == asFormerMember {
		if err := members.Reinstate(slot); err != nil {
			return err
		}
	}
	r.volume.metadata.Update(func(s *superblock.Superblock) {
		s.Lineage = s.Lineage.Adopting(d.Lineage).Within(r.volume.config.limits.LineageRuns)
	})
	return members.Return(slot, way == asSuccessor, *d)
}

func (r *roster) addNew(slot int, d *inspect.Disk, force bool) error {
	config, m := r.volume.config, r.mirrorOf(slot)
	s := m.Snapshot()
	swap := s.InSlot(slot).State >= membership.Confirming
	if e := s.Extra; e != nil && e.State.Online() && (swap || e.Slot == slot) {
		return fmt.Errorf("%s is already replacing slot %d; wait for that, or run: ssrd replace --cancel %d", e.Name, e.Slot, e.Slot)
	}
	if !force && wouldForgetDonor(m, s, slot) {
		return fmt.Errorf("%s is still being filled, and may need blocks from the last member of slot %d; wait for that, or pass --force", s.Extra.Name, slot)
	}
	if swap && s.Extra == nil {
		if err := r.makeRoomForExtra(); err != nil {
			return err
		}
	}
	if err := d.Claim(config.HangTimeout); err != nil {
		return err
	}
	unlisted := config.UUID == "" && !slices.Contains(config.Disks, d.Name) && !slices.Contains(config.Spares, d.Name)
	if unlisted {
		config.Logger.Warn("list the new member in --disks before the next start", "slot", slot, "disk", d.Name)
	}
	if swap {
		return m.Members.Swap(slot, *d, unlisted)
	}
	if successorOf(s, slot) != nil {
		if err := m.Members.ForgetExtra(false); err != nil {
			return err
		}
	}
	err := m.Members.Rebuild(slot, *d, unlisted)
	if e := m.Snapshot().Extra; errors.Is(err, membership.ErrSlotServed) && (e == nil || !e.State.Online()) {
		return m.Members.Swap(slot, *d, unlisted)
	}
	return err
}

// wouldForgetDonor reports whether a rebuild now would leave no way to tell which blocks of
// the slot's member are current. That takes the place that a swap is using, since not every
// block has a checksum.
func wouldForgetDonor(m *mirror.Mirror, s mirror.Snapshot, slot int) bool {
	return s.Extra != nil && s.Extra.State.Online() && s.InSlot(slot).Record().Joined > 0
}

// makeRoomForExtra forgets former members of columns that have no more use for them.
func (r *roster) makeRoomForExtra() error {
	writer := r.volume.metadata
	for _, m := range r.volume.mirrors {
		s := m.Snapshot()
		if !writer.HasRoomForExtra() && s.Extra != nil && s.Extra.Role != metadata.Successor && s.Health <= mirror.Resyncing {
			if err := m.Members.ForgetExtra(false); err != nil {
				return err
			}
		}
	}
	if !writer.HasRoomForExtra() {
		return fmt.Errorf("%d members are being replaced already; wait for one to finish", superblock.MaxExtras)
	}
	return nil
}

func (r *roster) isOurs(d *inspect.Disk) bool {
	writer := r.volume.metadata
	return d.Superblock != nil && d.Identity == writer.Identity() && d.SameStriping(writer.Geometry())
}

// vet decides how a disk may come into a slot. It changes nothing.
func (r *roster) vet(slot int, d *inspect.Disk, force bool) (way entry, err error) {
	if r.isOurs(d) {
		way, err = r.vetOurs(slot, d, force)
	} else {
		err = d.CheckOverwritable(force)
	}
	if err != nil || way == asDonor {
		return way, err
	}
	return way, d.CheckSize(r.volume.metadata.Geometry().MemberBytes())
}

func (r *roster) vetOurs(slot int, d *inspect.Disk, force bool) (entry, error) {
	account, copies := r.volume.metadata.Account(), r.copies()
	var known *membership.Copy
	if index := slices.IndexFunc(copies, func(c *membership.Copy) bool { return c.Record().Member == d.Member }); index >= 0 {
		known = copies[index]
	}
	switch {
	case known == nil:
	case known.State.Online():
		return 0, errInService(d.Name, known.Slot)
	case known.Role == metadata.InSlot && known.Slot != slot && !force:
		return 0, fmt.Errorf("%s belongs in slot %d, where it need only catch up; use that slot, or pass --force", d.Name, known.Slot)
	case known.Slot == slot && !mirror.Released(known):
		return 0, fmt.Errorf("%s still holds requests from before it failed; wait until it answers, or name another disk", d.Name)
	}
	if err := checkNotUsedApart(d, account, copies); err != nil {
		if force {
			return asNewMember, nil
		}
		return 0, err
	}
	// An old copy, or a disk that has been counting generations elsewhere, starts afresh.
	inStep := known != nil && known.Slot == slot && d.MayHaveStored(known.Record().Seen) && d.Generation <= account.Generation &&
		d.Geometry == account.Geometry && !d.HeadLost
	m := r.mirrorOf(slot)
	s := m.Snapshot()
	holder := s.InSlot(slot)
	wasReplaced := r.wasReplaced(slot, d)
	if home := r.mirrorOf(d.Slot).Snapshot(); d.Slot/m.Width != m.Column && d.Own().Joined > 0 && !force && (home.Health >= mirror.Degraded || len(home.Lost) > 0) {
		return 0, fmt.Errorf("%s was in slot %d, whose pair is incomplete and may still need its blocks; use another disk, or pass --force", d.Name, d.Slot)
	}
	switch {
	case inStep && known.Role == metadata.InSlot:
		return asOwnMember, nil
	case inStep && known.Role == metadata.Successor:
		return asSuccessor, nil
	case inStep && known.Role == metadata.Donor && !holder.State.Online():
		return asFormerMember, nil
	case wasReplaced && holder.State.Online() && (s.Health >= mirror.Recovering || len(s.Lost) > 0):
		return asDonor, nil
	case wasReplaced && !holder.State.Online() && !force:
		return 0, fmt.Errorf("%s is a former member of this pair, and may hold blocks that its last disk cannot read; use another disk, or pass --force", d.Name)
	}
	return asNewMember, nil
}

// checkNotUsedApart refuses one of the array's own disks that may hold something else by now.
func checkNotUsedApart(d *inspect.Disk, account *superblock.Superblock, copies []*membership.Copy) error {
	for _, other := range copies {
		if other.Slot/account.Mirrors == d.Slot/account.Mirrors && other.State == membership.Active && d.Own().State == superblock.Active &&
			assembly.Overtook(d.Superblock, other.Slot, other.Record().Member, other.Record().Joined) {
			return fmt.Errorf("%s was written apart from %s; pass --force to discard its changes", d.Name, other.Name)
		}
	}
	switch kinship := assembly.Compare(d.Superblock, account, d.CopyDamaged); {
	case kinship == assembly.Forked || assembly.RanWithCopies(d.Superblock, account):
		return fmt.Errorf("%s belongs to a clone of this array, or was used apart from it; pass --force to overwrite it", d.Name)
	case kinship == assembly.OutOfReach:
		return fmt.Errorf("%s has been away for too many starts to tell whether it was used elsewhere; pass --force to overwrite it", d.Name)
	case d.HeadLost && d.Overwritten:
		return fmt.Errorf("something has overwritten the start of %s; pass --force to overwrite it in turn", d.Name)
	}
	return nil
}
