package membership

import (
	"errors"
	"fmt"

	"ssrd/raid/internal/superblock"
)

// BeginRegion returns the first region at or after from that can be synced and needs it.
func (c *Column) BeginRegion(from int64) (offset, length int64, found bool) {
	view := c.View()
	for _, which := range view.Served {
		if start, size, ok := c.Bitmaps[which].NextUnsynced(from); ok && (!found || start < offset) {
			offset, length, found = start, size, true
		}
	}
	for _, which := range view.Served {
		if found {
			c.Bitmaps[which].BeginSync(offset)
		}
	}
	return offset, length, found
}

// EndRegion records that the online copies, which are the same as at BeginRegion, were made
// equal there.
func (c *Column) EndRegion(offset int64) {
	for _, which := range c.View().Served {
		c.Bitmaps[which].EndSync(offset)
	}
}

// Sweep is a set of idle bits, to be cleared once the online copies have been flushed.
type Sweep struct {
	// Idle lists regions, by bitmap.
	Idle    [superblock.BitmapCount][]int
	View    *View
	bitmaps Bitmaps
}

// BeginSweep finds the regions that have been idle since the last sweep, or with eager all that
// have no write in flight. Bits stay until the superblocks name whom they speak of.
func (c *Column) BeginSweep(eager bool) Sweep {
	s := Sweep{View: c.View(), bitmaps: c.Bitmaps}
	for _, which := range s.View.Served {
		if !c.records.Pending() {
			s.Idle[which] = c.Bitmaps[which].BeginSweep(eager)
		}
	}
	return s
}

// EndSweep clears the bits that have stayed idle, unless a copy has come or gone meanwhile.
func (c *Column) EndSweep(s Sweep) {
	for which, b := range s.bitmaps {
		if b != nil && c.View().SameOnline(s.View) {
			b.EndSweep(s.Idle[which])
		}
	}
}

// MoveBackups puts each backup superblock at the end of its disk, whose size is by slot.
func (c *Column) MoveBackups(g superblock.Geometry, memberBytes map[int]int64) {
	for _, moved := range c.slots {
		moved.seat.MoveBackup(g, memberBytes[moved.Slot])
	}
}

// BeginGrowth changes to bitmaps that call for a resync of the new space. It needs every copy
// active and every bit clear, so that they are right under either geometry.
func (c *Column) BeginGrowth(to superblock.Geometry) (old Bitmaps, err error) {
	old, oldBytes := c.Bitmaps, c.records.Geometry().ColumnBytes()
	for _, each := range c.all() {
		if each.State != Active {
			return old, fmt.Errorf("%s (slot %d) is %v", each.Name, each.Slot, each.State)
		}
	}
	var grown Bitmaps
	for which, b := range old {
		if b == nil {
			continue
		}
		if !b.Clean(0, oldBytes) {
			return old, errors.New("the members are not in sync")
		}
		grown[which] = newBitmap(to)
	}
	if added := to.ColumnBytes() - oldBytes; grown[PairBitmap] != nil && added > 0 {
		grown[PairBitmap].Spoil(oldBytes, added)
	}
	c.Bitmaps = grown
	return old, nil
}

// EndGrowth keeps the new bitmaps, or goes back to the old.
func (c *Column) EndGrowth(grown bool, old Bitmaps) {
	if grown {
		c.Formers.tracked = nil // their maps are in the old geometry
	} else {
		c.Bitmaps = old
	}
}
