package raid

import (
	"errors"

	"ssrd/internal/disk/overwrite"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/membership"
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
	// asOldCopy is the slot's own member, gone back in time. All of it is compared, and nothing erased first.
	asOldCopy
	// asDonor is only read from, for blocks that no member has.
	asDonor
)

// offer is a disk for a slot, and how it was come by.
type offer struct {
	slot int
	disk *inspect.Disk
	overwrite.Request
}

// install brings an inspected disk into a slot, if vet allows that. The caller has the turn.
func (r *roster) install(o offer, dryRun bool) (result Replacement, err error) {
	v, m, d := r.volume, r.mirrorOf(o.slot), o.disk
	// What the disk says of generations can be judged only while no round is due.
	if err := v.metadata.Commit(); err != nil {
		return result, err
	}
	way, effects, err := r.vet(o)
	switch result.Effects = effects; {
	case err != nil || dryRun:
		return result, err
	case v.closing.Load():
		return result, errClosed
	case way == asDonor:
		result.TaskID = r.offerDonor(o.slot, d)
		return result, nil
	case way == asNewMember:
		err = r.addNew(o)
	default:
		err = r.catchUp(o.slot, d, way)
	}
	if err != nil {
		return result, err
	}
	d.Device, result.Joins = nil, true
	r.setNote(o.slot, "")
	result.TaskID = v.background.Sync(m)
	return result, errors.Join(m.Members.StoreBitmaps(), v.metadata.Commit())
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
	if err := d.Settle(r.volume.config.HangTimeout); err != nil {
		return err
	}
	if way == asOldCopy {
		clear(d.Bitmaps[:]) // which count as all set
	}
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

func (r *roster) addNew(o offer) error {
	config, m, slot, d := r.volume.config, r.mirrorOf(o.slot), o.slot, o.disk
	s := m.Snapshot()
	swap, err := r.checkRoom(o, s)
	if err != nil {
		return err
	}
	if swap && s.Extra == nil && !r.volume.metadata.HasRoomForExtra() {
		if other := r.forgettableExtra(); other != nil {
			if err := other.Members.ForgetExtra(false); err != nil {
				return err
			}
		}
	}
	if err := d.Claim(config.HangTimeout); err != nil {
		return err
	}
	unlisted := config.isUnlisted(d.Name)
	if config.originOf(d.Name) == overwrite.Found && !config.searched {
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
	err = m.Members.Rebuild(slot, *d, unlisted)
	if e := m.Snapshot().Extra; errors.Is(err, membership.ErrSlotServed) && (e == nil || !e.State.Online()) {
		return m.Members.Swap(slot, *d, unlisted)
	}
	return err
}
