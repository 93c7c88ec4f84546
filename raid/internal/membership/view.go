package membership

import (
	"slices"

	"ssrd/raid/internal/bitmap"
	"ssrd/raid/internal/metadata"
	"ssrd/raid/internal/superblock"
)

// View is a column at one moment. It never changes, so it is read without a lock.
type View struct {
	// Copies are Slots, and then the third.
	Copies, Slots []*Copy
	// Extra is the third copy, or nil.
	Extra *Copy
	// Online get every write. They begin with Active, which is never empty.
	Online, Active []*Copy
	// Unsynced has the regions that each bitmap calls for a sync of.
	Unsynced [superblock.BitmapCount]bitmap.Unsynced
	// Served lists the bitmaps whose copies are all online. Only those can be synced or swept: while
	// a copy is out, its bits say what it has missed.
	Served []Bitmap
}

// View returns the column as it is now.
func (c *Column) View() *View {
	v := new(View)
	var catchingUp []*Copy
	var missed [superblock.BitmapCount]bool
	missed[ExtraBitmap] = c.extra == nil
	for _, original := range c.all() {
		frozen := new(*original)
		if v.Copies = append(v.Copies, frozen); original == c.extra {
			v.Extra = frozen
		}
		switch {
		case frozen.State == Active:
			v.Active = append(v.Active, frozen)
		case frozen.State.Online():
			catchingUp = append(catchingUp, frozen)
		default:
			missed[frozen.Bitmap()] = true
		}
	}
	v.Slots, v.Online = v.Copies[:len(c.slots)], slices.Concat(v.Active, catchingUp)
	for which, b := range c.Bitmaps {
		if b == nil {
			continue
		}
		if v.Unsynced[which] = b.Unsynced(); !missed[which] {
			v.Served = append(v.Served, Bitmap(which))
		}
	}
	return v
}

// InSlot returns the copy in one of the column's slots.
func (v *View) InSlot(slot int) *Copy { return v.Slots[slot%len(v.Slots)] }

// Find returns the copy that has a link, online or not, or nil.
func (v *View) Find(link *Link) *Copy {
	for _, c := range v.Copies {
		if c.Link == link {
			return c
		}
	}
	return nil
}

// IsOnline reports whether writes go through a link.
func (v *View) IsOnline(link *Link) bool {
	c := v.Find(link)
	return c != nil && c.State.Online()
}

// IsActive reports whether a link leads to an active copy.
func (v *View) IsActive(link *Link) bool {
	c := v.Find(link)
	return c != nil && c.State == Active
}

// IsLast reports whether a link leads to the only active copy.
func (v *View) IsLast(link *Link) bool { return len(v.Active) == 1 && v.Active[0].Link == link }

// SameOnline reports whether writes go through the same links as in another view.
func (v *View) SameOnline(other *View) bool {
	return slices.EqualFunc(v.Online, other.Online, func(x, y *Copy) bool { return x.Link == y.Link })
}

// Cancelled reports whether a copy of an earlier view was a successor, and has been given up.
func (v *View) Cancelled(earlier *Copy) bool {
	return earlier.Role == metadata.Successor && !slices.ContainsFunc(v.Copies, func(c *Copy) bool { return c.seat == earlier.seat })
}

// InSync reports whether a bitmap has nothing to sync in a range.
func (v *View) InSync(which Bitmap, offset, length int64) bool {
	return !v.Unsynced[which].Overlaps(offset, length)
}

// UnsyncedBytes is how much can be synced now, by the bitmap that has the most.
func (v *View) UnsyncedBytes() (most int64) {
	for _, which := range v.Served {
		most = max(most, v.Unsynced[which].Bytes)
	}
	return most
}

// AnyLost reports whether an online copy lacks a block of a range.
func (v *View) AnyLost(offset, length int64) bool {
	return slices.ContainsFunc(v.Online, func(c *Copy) bool { return c.Lost.Overlaps(offset, length) })
}

// OthersRuledOut reports whether the superblocks keep a later start from believing a copy that is
// not active in this view.
func (v *View) OthersRuledOut() bool {
	return !slices.ContainsFunc(v.Copies, func(c *Copy) bool { return c.State != Active && !c.seat.RuledOut() })
}
