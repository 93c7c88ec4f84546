package mirror

import (
	"errors"
	"fmt"

	"ssrd/raid/internal/superblock"
)

// PrepareGrowth moves the checksum table to where a larger geometry has it. Until the growth
// is finished, both places are kept current.
func (m *Mirror) PrepareGrowth(to superblock.Geometry) error {
	if m.table == nil || to.Table == m.Metadata.Geometry().Table {
		return nil
	}
	return m.table.BeginMove(to.Table, m.Open)
}

// MoveBackups puts each backup superblock at the end of its disk, whose size is by slot.
func (m *Mirror) MoveBackups(g superblock.Geometry, memberBytes map[int]int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, c := range m.copies {
		c.seat.MoveBackup(g.BackupOffset(memberBytes[c.slot]))
	}
}

// BeginGrowth stores bitmaps that call for a resync of the new space. Writes must be paused
// and swept, so that the bitmaps are right under either geometry. On success the caller
// records the new geometry, or not, and then calls decided.
func (m *Mirror) BeginGrowth(to superblock.Geometry) (decided func(grown bool), err error) {
	from := m.Metadata.Geometry()
	added := to.ColumnBytes() - from.ColumnBytes()
	lock := m.lock(from.ColumnBytes(), max(added, 1)) // keeps a resync out until then
	m.mu.Lock()
	old := m.bitmaps
	err = m.checkCanGrow(from)
	for which, b := range old {
		if b != nil && err == nil {
			m.bitmaps[which] = newBitmap(to)
		}
	}
	if b := m.bitmaps[pairBitmap]; err == nil && b != nil && added > 0 {
		b.Spoil(from.ColumnBytes(), added)
	}
	m.mu.Unlock()
	decided = func(grown bool) {
		m.mu.Lock()
		if grown {
			m.growing.Store(true)
			m.forgotten = nil // their maps are in the old geometry
		} else {
			m.bitmaps = old
		}
		m.mu.Unlock()
		m.unlock(lock)
	}
	if err == nil {
		err = m.storeBitmaps(false)
	}
	if err != nil {
		decided(false)
		return nil, err
	}
	return decided, nil
}

// checkCanGrow needs every copy active and every bit clear. The caller holds mu.
func (m *Mirror) checkCanGrow(g superblock.Geometry) error {
	for _, c := range m.all() {
		if c.state != Active {
			return fmt.Errorf("%s (slot %d) is %v", c.name, c.slot, c.state)
		}
	}
	for _, b := range m.bitmaps {
		if b != nil && !b.Clean(0, g.ColumnBytes()) {
			return errors.New("the members are not in sync")
		}
	}
	return nil
}

// FinishGrowth returns once the superblocks have the geometry that the bitmaps are in. No
// bit may be stored before that, nor the old table overwritten.
func (m *Mirror) FinishGrowth() error {
	if !m.growing.Load() {
		return nil
	}
	if err := m.Metadata.Commit(); err != nil {
		return err
	}
	if g := m.Metadata.Geometry(); m.table != nil {
		m.table.EndMove(g.Table, g.ColumnBytes())
	}
	m.growing.Store(false)
	return nil
}
