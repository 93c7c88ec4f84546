package membership

import (
	"errors"
	"fmt"

	"ssrd/raid/internal/metadata"
	"ssrd/raid/internal/superblock"
)

var (
	// ErrSlotServed refuses a Rebuild because the slot has meanwhile got an active member.
	ErrSlotServed = errors.New("the slot has just been rebuilt; try again")
	errTakingOver = errors.New("a new member is just taking over its slot; see ssrd status, and try again")
)

// Effect is I/O that must have succeeded before the next step.
type Effect uint8

// The effects. Where a step has both, the bitmaps go first.
const (
	// StoreBitmaps makes the bitmaps durable on the online copies.
	StoreBitmaps Effect = 1 << iota
	// Commit makes the copies' records durable in the superblocks.
	Commit
)

// Step is one transition of a Change. Decide may be nil. An error ends the Change.
type Step struct {
	Decide func() error
	Then   Effect
}

// Change alters which disks make up a column. Only RecordDonor may overlap another.
type Change []Step

func step(decide func(), then Effect) Step {
	return Step{func() error { decide(); return nil }, then}
}

// install marks what a disk lacks, and then connects it. A bitmap must durably cover that before
// the disk gets a superblock.
func (c *Column) install(which Bitmap, disk Disk, mark func(), choose func() (*Copy, error)) Change {
	return Change{
		step(func() {
			if mark(); c.Bitmaps.UnsyncedBytes(which) > 0 {
				c.records.NoteWrite()
			}
		}, StoreBitmaps|Commit),
		{Decide: func() error {
			installed, err := choose()
			if err == nil {
				installed.State.move(Rebuilding)
				installed.connect(disk)
				c.Bitmaps[which].SpoilDirty() // writes have gone on without it
			}
			return err
		}},
	}
}

// Return lets a member that was out catch up: the slot's own, or else its successor.
func (c *Column) Return(slot int, successor bool, disk Disk) Change {
	which := PairBitmap
	if successor {
		which = ExtraBitmap
	}
	return c.install(which, disk, func() {
		c.Bitmaps[which].SpoilDirty()
		c.Bitmaps[which].Merge(disk.Bitmaps[which])
	}, func() (*Copy, error) {
		if successor {
			return c.extra, nil
		}
		// A successor takes the slot whenever it is complete, without waiting for this.
		own := *c.place(slot)
		if own.Record().Member != disk.Member {
			return nil, fmt.Errorf("%s has just taken over slot %d", own.Name, slot)
		}
		return own, nil
	})
}

// Rebuild puts a new member in a slot whose own is not active.
func (c *Column) Rebuild(slot int, disk Disk, unlisted bool) Change {
	vacate, fresh := c.vacate(slot, disk.Name, unlisted)
	return append(vacate, c.install(PairBitmap, disk, func() { c.Bitmaps[PairBitmap].SpoilAll() }, func() (*Copy, error) { return fresh, nil })...)
}

// vacate durably gives a slot whose member is not active to fresh, which no disk claims to be yet.
// Only then may the first bitmap change, since until then it is what says how little the old member
// lacks. That one stays on record as a donor, if the third place is free or its holder less recent.
func (c *Column) vacate(slot int, name string, unlisted bool) (change Change, fresh *Copy) {
	var old *Copy
	var keep bool
	place, fresh := c.place(slot), &Copy{Slot: slot, Name: name, Problem: "its rebuild has not begun"}
	return Change{
		step(func() {
			old = *place
			room := c.extra == nil && c.records.HasRoomForExtra() || c.extra != nil && c.extra.Role != metadata.Successor
			if keep = room && old.Record().Joined > 0; keep {
				c.forgetExtra()
			}
		}, Commit), // the second bitmap is about to take another meaning
		{func() error {
			if old.State == Active || old != *place {
				return ErrSlotServed
			}
			if old.State.Online() {
				old.drop(Failed, "replaced by "+name)
			}
			if c.records.NoteWrite(); keep {
				c.Bitmaps[ExtraBitmap] = c.Bitmaps[PairBitmap].Missed()
			}
			return nil
		}, StoreBitmaps | Commit},
		step(func() {
			if fresh.State, fresh.seat = old.State, old.seat; !keep {
				c.Formers.track(old, c.Bitmaps)
			}
			if old.seat = old.seat.Replace(unlisted, keep); keep {
				c.extra, old.Role = old, metadata.Donor
			}
			*place = fresh
		}, Commit),
	}, fresh
}

// Swap adds a successor for a slot's member, which serves until the successor is complete.
func (c *Column) Swap(slot int, disk Disk, unlisted bool) Change {
	room := Step{Decide: func() error {
		if !c.records.HasRoomForExtra() {
			return fmt.Errorf("%d members are being replaced already; wait for one to finish", superblock.MaxExtras)
		}
		return nil
	}}
	return append(append(c.ForgetExtra(false), room), c.install(ExtraBitmap, disk, func() {
		c.Bitmaps[ExtraBitmap] = newBitmap(c.records.Geometry())
		c.Bitmaps[ExtraBitmap].SpoilAll()
	}, func() (*Copy, error) {
		record := superblock.Slot{Member: superblock.NewUUID(), State: superblock.Missing, Behind: true, Unlisted: unlisted}
		c.extra = &Copy{Slot: slot, Role: metadata.Successor, seat: c.records.AddSeat(slot, metadata.Successor, record)}
		return c.extra, nil
	})...)
}

// ForgetExtra takes the third copy off the record. With onlySuccessor, it fails if that has taken
// its slot meanwhile.
func (c *Column) ForgetExtra(onlySuccessor bool) Change {
	return Change{
		{Then: Commit}, // a former member must be marked Behind before it is left out
		{func() error {
			if e := c.extra; e != nil && (e.State == Confirming || e.Role != metadata.Successor && (onlySuccessor || !e.seat.RuledOut())) {
				return errTakingOver
			}
			c.forgetExtra()
			return nil
		}, Commit},
		step(func() { c.Bitmaps[ExtraBitmap] = nil }, 0),
	}
}

// forgetExtra leaves the second bitmap, which writes must set for as long as a superblock may
// name the copy.
func (c *Column) forgetExtra() {
	if c.extra == nil {
		return
	}
	if c.extra.State.Online() {
		c.extra.drop(Removed, "the replacement was cancelled")
	}
	c.Formers.track(c.extra, c.Bitmaps)
	c.extra.seat.Forget()
	c.extra = nil
}

// Reinstate gives a slot whose member is out back to its donor, which can then Return. If that
// member has served, it becomes the donor in turn.
func (c *Column) Reinstate(slot int) Change {
	donor := c.extra
	vacate, fresh := c.vacate(slot, donor.Name, false)
	return append(vacate,
		step(func() {
			_, missed := c.MissedBy(donor.Record().Member)
			c.Bitmaps[PairBitmap].Include(missed)
			c.Bitmaps[PairBitmap].Retain(missed)
		}, StoreBitmaps),
		step(func() {
			c.Formers.untrack(donor.Record().Member)
			fresh.seat.TakeOver(donor.seat)
			donor.seat, donor.Role, *c.place(slot) = fresh.seat, metadata.InSlot, donor
			if c.extra == donor {
				c.extra = nil
			}
		}, Commit),
		step(func() {
			if c.extra == nil {
				c.Bitmaps[ExtraBitmap] = nil
			}
		}, 0),
	)
}

// RecordDonor follows a hand-over from a member that was not active, so that it is still a donor
// after a restart. It is empty if there was none.
func (c *Column) RecordDonor() Change {
	former := c.extra
	if former == nil || !former.unrecordedDonor {
		return nil
	}
	return Change{
		{Then: StoreBitmaps},
		step(func() {
			if former.unrecordedDonor = false; c.extra == former && former.Role == metadata.Donor {
				former.seat.SetRole(metadata.Donor)
			}
		}, Commit),
	}
}
