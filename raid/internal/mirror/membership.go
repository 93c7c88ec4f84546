package mirror

import (
	"errors"
	"fmt"

	"ssrd/raid/internal/metadata"
	"ssrd/raid/internal/superblock"
)

// ErrSlotServed refuses a Rebuild because the slot has meanwhile got an active member.
var ErrSlotServed = errors.New("the slot has just been rebuilt; try again")

// Members changes which disks make up a mirror. Calls must not overlap, except for Remove and
// RecordDonor.
type Members struct{ m *Mirror }

// Members returns the mirror's means of changing its disks.
func (m *Mirror) Members() Members { return Members{m} }

// copyIn returns a slot's copy. The caller holds mu.
func (m *Mirror) copyIn(slot int) *memberCopy { return m.copies[slot%m.Width] }

// Remove keeps a slot's member out until it is installed again, even if it is out already.
func (ms Members) Remove(slot int, reason string) error {
	m := ms.m
	m.mu.Lock()
	defer m.mu.Unlock()
	c := m.copyIn(slot)
	switch {
	case !m.redundant(c):
		return fmt.Errorf("slot %d (%s) is the last good member of its pair; rebuild slot %d first", c.slot, c.name, c.slot^1)
	case c.state.Online():
		m.fail(c, Removed, reason)
	default:
		c.state.move(Removed)
		c.seat.Disconnect(recorded[Removed])
	}
	return nil
}

// markDurably runs mark under mu, and stores what that has done to the bitmaps and seats.
func (ms Members) markDurably(mark func() error) error {
	m := ms.m
	m.mu.Lock()
	err := mark()
	m.mu.Unlock()
	if err != nil {
		return err
	}
	return errors.Join(m.StoreBitmaps(), m.Metadata.Commit())
}

// install runs mark, makes its marks durable, and then runs connect. A bitmap must cover
// what a disk lacks before that disk gets a superblock. Both run under mu.
func (ms Members) install(which int, mark func(), connect func() (*memberCopy, error), disk Disk) error {
	m := ms.m
	err := ms.markDurably(func() error {
		if mark(); m.bitmaps.unsyncedBytes(which) > 0 {
			m.Metadata.NoteWrite()
		}
		return nil
	})
	if err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	c, err := connect()
	if err != nil {
		return err
	}
	c.state.move(Rebuilding)
	m.connect(c, disk)
	m.bitmaps[which].SpoilDirty()
	m.listOnline()
	return nil
}

// Return lets a member that was out catch up: the slot's own, or else its successor. Like
// the other ways in, it takes over the disk's device if it succeeds.
func (ms Members) Return(slot int, successor bool, disk Disk) error {
	m, which := ms.m, pairBitmap
	if successor {
		which = extraBitmap
	}
	return ms.install(which, func() {
		m.bitmaps[which].SpoilDirty()
		m.bitmaps.mergeMissed(which, disk)
	}, func() (*memberCopy, error) {
		if successor {
			return m.extra, nil
		}
		// A successor takes the slot whenever it is complete, without waiting for this.
		c := m.copyIn(slot)
		if c.seat.Record().Member != disk.Member {
			return nil, fmt.Errorf("%s has just taken over slot %d", c.name, slot)
		}
		return c, nil
	}, disk)
}

// Rebuild puts a new member in a slot whose own is not active. That one stays on record as
// a donor, if the third place is free or its holder less recent.
func (ms Members) Rebuild(slot int, disk Disk, unlisted bool) error {
	defer ms.dropUnusedBitmap()
	fresh, err := ms.vacate(slot, disk.Name, unlisted)
	if err != nil {
		return err
	}
	return ms.install(pairBitmap, func() { ms.m.bitmaps[pairBitmap].SpoilAll() }, func() (*memberCopy, error) { return fresh, nil }, disk)
}

// vacate durably gives a slot to a member that no disk claims to be yet. Only then may the first
// bitmap be filled, since until then it is what says how little the old member lacks.
func (ms Members) vacate(slot int, newName string, unlisted bool) (fresh *memberCopy, err error) {
	m := ms.m
	m.mu.Lock()
	c := m.copyIn(slot)
	keep := c.seat.Record().Joined > 0 && (m.extra == nil && m.Metadata.HasRoomForExtra() || m.extra != nil && m.extra.role != metadata.Successor)
	if keep {
		m.forgetExtra()
	}
	m.mu.Unlock()
	// The second bitmap is about to take another meaning.
	if err := m.Metadata.Commit(); err != nil {
		return nil, err
	}
	err = ms.markDurably(func() error {
		if c.state == Active || c != m.copyIn(slot) {
			return ErrSlotServed
		}
		if c.state.Online() {
			m.drop(c, Failed, "replaced by "+newName)
		}
		if m.Metadata.NoteWrite(); keep {
			m.bitmaps[extraBitmap] = m.bitmaps[pairBitmap].Missed()
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	m.mu.Lock()
	fresh = &memberCopy{slot: slot, name: newName, problem: "its rebuild has not begun", state: c.state, seat: c.seat}
	if !keep {
		m.trackInMemory(c)
	}
	if c.seat = c.seat.Replace(unlisted, keep); keep {
		m.extra, c.role = c, metadata.Donor
	}
	m.copies[slot%m.Width] = fresh
	m.mu.Unlock()
	return fresh, m.Metadata.Commit()
}

// Swap adds a successor for a slot's member, which serves until the successor is complete.
func (ms Members) Swap(slot int, disk Disk, unlisted bool) error {
	m := ms.m
	if err := ms.ForgetExtra(); err != nil {
		return err
	}
	if !m.Metadata.HasRoomForExtra() {
		return fmt.Errorf("%d members are being replaced already; wait for one to finish", superblock.MaxExtras)
	}
	err := ms.install(extraBitmap, func() {
		m.bitmaps[extraBitmap] = newBitmap(m.Metadata.Geometry())
		m.bitmaps[extraBitmap].SpoilAll()
	}, func() (*memberCopy, error) {
		record := superblock.Slot{Member: superblock.NewUUID(), State: superblock.Missing, Behind: true, Unlisted: unlisted}
		m.extra = &memberCopy{slot: slot, role: metadata.Successor, seat: m.Metadata.AddSeat(slot, metadata.Successor, record)}
		return m.extra, nil
	}, disk)
	ms.dropUnusedBitmap()
	return err
}

func (ms Members) dropUnusedBitmap() {
	ms.m.mu.Lock()
	defer ms.m.mu.Unlock()
	if ms.m.extra == nil {
		ms.m.bitmaps[extraBitmap] = nil
	}
}

// ForgetExtra durably takes the third copy off the record.
func (ms Members) ForgetExtra() error { return ms.forgetDurably(false) }

// CancelSwap is ForgetExtra for a successor. It fails if that has taken its slot meanwhile.
func (ms Members) CancelSwap() error { return ms.forgetDurably(true) }

func (ms Members) forgetDurably(onlySuccessor bool) error {
	m := ms.m
	// A former member must be marked Behind before it is left out.
	if err := m.Metadata.Commit(); err != nil {
		return err
	}
	m.mu.Lock()
	tooLate := m.extra != nil && (m.extra.state == Confirming || m.extra.role != metadata.Successor && (onlySuccessor || !m.extra.seat.RuledOut()))
	if !tooLate {
		m.forgetExtra()
	}
	m.mu.Unlock()
	if tooLate {
		return errors.New("a new member is just taking over its slot; see ssrd status, and try again")
	}
	if err := m.Metadata.Commit(); err != nil {
		return err
	}
	ms.dropUnusedBitmap()
	return nil
}

// forgetExtra leaves the second bitmap, which writes must set for as long as a superblock
// may name the copy. dropUnusedBitmap or a new bitmap ends that. The caller holds mu.
func (m *Mirror) forgetExtra() {
	c := m.extra
	if c == nil {
		return
	}
	if c.state.Online() {
		m.drop(c, Removed, "the replacement was cancelled")
	}
	m.trackInMemory(c)
	c.seat.Forget()
	m.extra = nil
}

// Reinstate gives a slot whose member is out back to its donor, which can then Return.
func (ms Members) Reinstate(slot int) error {
	m := ms.m
	m.mu.Lock()
	former, given := m.extra, m.copyIn(slot)
	m.trackInMemory(given)
	m.bitmaps[pairBitmap].Include(m.bitmaps[extraBitmap])
	m.mu.Unlock()
	if err := errors.Join(m.StoreBitmaps(), m.Metadata.Commit()); err != nil {
		return err
	}
	m.mu.Lock()
	former.seat.Succeed(given.seat, metadata.Former)
	former.role, given.role = metadata.InSlot, metadata.Former
	m.copies[slot%m.Width], m.extra = former, given
	m.mu.Unlock()
	if err := m.Metadata.Commit(); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.bitmaps[pairBitmap].Retain(m.bitmaps[extraBitmap])
	m.bitmaps[extraBitmap] = nil
	return nil
}

// RoundStored makes a Confirming copy Active once both superblock copies of every online
// member say that it is.
func (m *Mirror) RoundStored(generation uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, t := range m.online {
		c := t.copy
		if c.state != Confirming || generation <= c.joined {
			continue
		}
		c.state.move(Active)
		if m.listOnline(); c == m.extra {
			m.handOver(c)
		}
		for _, source := range m.online {
			if source.copy != c && source.drive.Lost() != nil {
				m.fail(source.copy, Failed, source.copy.problem)
			}
		}
	}
}

// handOver gives a successor its slot, so the third copy is never active. The caller holds mu.
func (m *Mirror) handOver(successor *memberCopy) {
	former := m.copyIn(successor.slot)
	// An active member was flushed whenever the second bitmap was swept. For any other, that
	// bitmap must first take in what it has missed, and be stored.
	recordedRole := metadata.Donor
	if former.role = metadata.Donor; former.state != Active {
		m.bitmaps[extraBitmap].Include(m.bitmaps[pairBitmap])
		recordedRole, former.unrecordedDonor = metadata.Former, true
	}
	successor.seat.Succeed(former.seat, recordedRole)
	successor.role = metadata.InSlot
	m.copies[successor.slot%m.Width], m.extra = successor, former
	if former.state.Online() {
		m.drop(former, Removed, "replaced by "+successor.name)
	}
	m.listOnline()
	m.Logger.Info("a new member has taken over its slot", "slot", successor.slot, "disk", successor.name, "former", former.name)
}

// Reattach gives an active copy, whose disk was pulled, the device as which that came back.
// It takes over the device if it reports true.
func (ms Members) Reattach(c CopyInfo, disk Disk) bool {
	if !c.Drive.Reattach(disk.Device) {
		return false
	}
	ms.m.mu.Lock()
	defer ms.m.mu.Unlock()
	if current := ms.m.copyIn(c.Slot); current.drive == c.Drive {
		current.name = disk.Name
	}
	return true
}

// RecordDonor follows a hand-over from a member that was not active, so that it is still a
// donor after a restart.
func (ms Members) RecordDonor() error {
	m := ms.m
	m.mu.Lock()
	former := m.extra
	due := former != nil && former.unrecordedDonor
	m.mu.Unlock()
	if !due {
		return nil
	}
	if err := m.StoreBitmaps(); err != nil {
		return err
	}
	m.mu.Lock()
	if former.unrecordedDonor = false; m.extra == former && former.role == metadata.Donor {
		former.seat.SetRole(metadata.Donor)
	}
	m.mu.Unlock()
	return m.Metadata.Commit()
}
