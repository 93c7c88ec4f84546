package membership

import (
	"cmp"
	"slices"

	"ssrd/raid/internal/bitmap"
	"ssrd/raid/internal/metadata"
	"ssrd/raid/internal/superblock"
)

// maxFormers bounds the former members whose names, and whose regions, are kept in memory.
const maxFormers = 8

// Formers are the members that have left a column, and may hold a block that no other has.
type Formers struct {
	// Limit, unless it is zero, stands in for maxFormers.
	Limit int
	// Names are the oldest first.
	Names   []string
	tracked []tracked
}

// tracked is a former member for which the disks have no bitmap any more. What it misses is
// followed in memory, so it stays a donor until the volume closes or grows.
type tracked struct {
	record  superblock.Slot
	unnamed bool // it was absent at the start
	missed  *bitmap.Map
}

// Name adds a former member, whose blocks count where they match their checksums.
func (f *Formers) Name(name string) {
	if name != "" && !slices.Contains(f.Names, name) {
		f.Names = append(f.Names[max(0, len(f.Names)+1-cmp.Or(f.Limit, maxFormers)):], name)
	}
}

// AnyUnnamed reports whether a former member may be any of the disks that were absent at the start.
func (f *Formers) AnyUnnamed() bool {
	return slices.ContainsFunc(f.tracked, func(t tracked) bool { return t.unnamed })
}

// track takes over from a copy's bitmap, before that gets another meaning.
func (f *Formers) track(c *Copy, bitmaps Bitmaps) {
	f.Name(c.Name)
	if b := bitmaps[c.Bitmap()]; b != nil && c.Role != metadata.Former {
		f.tracked = append(f.tracked[max(0, len(f.tracked)+1-cmp.Or(f.Limit, maxFormers)):], tracked{c.Record(), c.Link == nil, b.Missed()})
	}
}

func (f *Formers) untrack(member superblock.UUID) {
	f.tracked = slices.DeleteFunc(f.tracked, func(t tracked) bool { return t.record.Member == member })
}

// MissedBy returns the bitmap of what a member that is out has missed, or nil if there is none.
func (c *Column) MissedBy(member superblock.UUID) (superblock.Slot, *bitmap.Map) {
	for _, out := range c.all() {
		if record := out.Record(); record.Member == member && !out.State.Online() && out.Role != metadata.Former {
			return record, c.Bitmaps[out.Bitmap()]
		}
	}
	for _, t := range c.Formers.tracked {
		if t.record.Member == member {
			return t.record, t.missed
		}
	}
	return superblock.Slot{}, nil
}
