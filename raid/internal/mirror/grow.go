package mirror

import (
	"sync/atomic"

	"ssrd/raid/internal/membership"
	"ssrd/raid/internal/superblock"
)

// Growth takes a mirror to a larger geometry.
type Growth struct {
	mirror *Mirror
	// unrecorded is set while the bitmaps are in a geometry that the superblocks may lack.
	unrecorded atomic.Bool
}

// MoveBackups puts each backup superblock at the end of its disk, whose size is by slot.
func (g *Growth) MoveBackups(to superblock.Geometry, memberBytes map[int]int64) {
	g.mirror.Members.apply(func(c *membership.Column) { c.MoveBackups(to, memberBytes) })
}

// MoveTable copies the checksum table to where a larger geometry has it. Until the growth is
// finished, both places are kept current.
func (g *Growth) MoveTable(to superblock.Geometry) error {
	m := g.mirror
	if m.Table == nil || to.Table == m.Metadata.Geometry().Table {
		return nil
	}
	return m.Table.Upkeep.BeginMove(to, m.Open)
}

// Begin stores bitmaps that call for a resync of the new space. Writes must be paused and swept.
// On success the caller records the new geometry, or not, and then calls decided.
func (g *Growth) Begin(to superblock.Geometry) (decided func(grown bool), err error) {
	m := g.mirror
	oldBytes := m.Metadata.Geometry().ColumnBytes()
	lock := m.ranges.lock(oldBytes, max(to.ColumnBytes()-oldBytes, 1)) // keeps a resync out until then
	var old membership.Bitmaps
	m.Members.apply(func(c *membership.Column) { old, err = c.BeginGrowth(to) })
	decided = func(grown bool) {
		g.unrecorded.Store(grown)
		m.Members.apply(func(c *membership.Column) { c.EndGrowth(grown, old) })
		m.ranges.unlock(lock)
	}
	if err == nil {
		err = m.Members.storeBitmaps()
	}
	if err != nil {
		decided(false)
		return nil, err
	}
	return decided, nil
}

// Finish returns once the superblocks have the geometry that the bitmaps are in. No bit may be
// stored before that, nor the old table overwritten.
func (g *Growth) Finish() error {
	m := g.mirror
	if !g.unrecorded.Load() {
		return nil
	}
	if err := m.Metadata.Commit(); err != nil {
		return err
	}
	if m.Table != nil {
		m.Table.Upkeep.EndMove(m.Metadata.Geometry())
	}
	g.unrecorded.Store(false)
	return nil
}
