package mirror

import (
	"slices"

	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/checksum"
	"ssrd/raid/internal/membership"
	"ssrd/raid/internal/superblock"
)

func (m *Mirror) newTable(g superblock.Geometry) *checksum.Table {
	return checksum.New(checksum.Config{
		Geometry: g, Generation: m.Metadata.Generation() + 1, ReadOnly: m.ReadOnly, HangTimeout: m.HangTimeout, Limits: m.Checksums,
		Distrust: m.Members.distrust,
		Members: func() (drives []*drive.Drive, active int) {
			view := m.view()
			for _, c := range view.Online {
				drives = append(drives, c.Link.Drive)
			}
			return drives, len(view.Active)
		},
	})
}

// historyOf goes by a column's own active members, since another column's may have seen more.
func historyOf(g superblock.Geometry, members []membership.Member) checksum.History {
	all := func(holds func(*superblock.Superblock) bool) bool {
		return !slices.ContainsFunc(members, func(m membership.Member) bool {
			return m.Record.State == superblock.Active && m.Disk.Superblock != nil && !holds(m.Disk.Superblock)
		})
	}
	switch {
	case members[0].Added, all((*superblock.Superblock).Unfinished):
		return checksum.NewTable
	case all(func(s *superblock.Superblock) bool { return s.Table != g.Table }):
		return checksum.NewLog
	case all(func(s *superblock.Superblock) bool { run, _ := s.Lineage.Latest(); return run.Stopped }):
		return checksum.Stopped
	}
	return checksum.Crashed
}

// Start readies a mirror for requests. All that it is about to rely on is made durable first.
func (m *Mirror) Start() error {
	if m.Table != nil {
		whole, err := m.Table.Upkeep.Open(m.history)
		if err != nil {
			return err
		}
		if !whole {
			m.Logger.Error("the log of checksums is damaged, so the whole column is unverified until its resync", "slot", m.Column*m.Width)
			m.Members.apply(func(c *membership.Column) { c.Bitmaps[membership.StaleBitmap].SpoilAll() })
		}
		m.noteIfNoneStale()
	}
	if m.ReadOnly {
		return nil
	}
	if err := m.Flush(); err != nil {
		return err
	}
	if err := m.Members.StoreBitmaps(); err != nil || !m.logs() {
		return err
	}
	return m.Table.Upkeep.Secure(m.Open)
}

func (m *Mirror) noteIfNoneStale() {
	if m.Table != nil && m.view().Unsynced[membership.StaleBitmap].Bytes == 0 {
		m.Table.Upkeep.NoteNoneStale()
	}
}
