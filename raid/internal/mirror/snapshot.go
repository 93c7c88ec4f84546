package mirror

import (
	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/blockset"
	"ssrd/raid/internal/metadata"
	"ssrd/raid/internal/superblock"
)

// Health sums up a mirror. Of two values, the larger is the one to report.
type Health uint8

// The kinds of health.
const (
	Clean      Health = iota
	Resyncing         // all copies are active, but may differ
	Degraded          // a copy is out
	Recovering        // a copy is being rebuilt
	Broken            // every active copy is failing
)

// Snapshot is a mirror at one moment.
type Snapshot struct {
	Health Health
	Copies []CopyInfo // in the order of their slots
	// Extra is the successor or former member, or nil.
	Extra *CopyInfo
	// Lost has no good copy, in column offsets.
	Lost blockset.Set
	// StaleBytes have checksums that cannot be relied on yet.
	StaleBytes int64
}

// CopyInfo is a copy at one moment.
type CopyInfo struct {
	Slot   int
	Name   string
	State  State
	Record superblock.Slot
	// Problem says why the copy is out, or how an active one is failing.
	Problem             string
	Failing, Slow, Worn bool
	Role                metadata.Role
	// Lacks is set if it has blocks marked as lost.
	Lacks bool
	Tally
	// Drive is the member as last opened, or nil.
	Drive *drive.Drive
	drive.Counters
}

// Released reports whether no old write can still land on a copy that is out.
func (c CopyInfo) Released() bool { return c.Drive == nil || c.Drive.IsReleased() }

// Snapshot does no I/O.
func (m *Mirror) Snapshot() Snapshot {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := Snapshot{Lost: m.damaged, StaleBytes: m.bitmaps.unsyncedBytes(staleBitmap)}
	if m.bitmaps.unsyncedBytes(pairBitmap)+s.StaleBytes > 0 {
		s.Health = Resyncing
	}
	if m.extra != nil {
		if s.Extra = new(m.extra.info()); m.extra.state.Online() {
			s.Health = Recovering
		}
	}
	for _, t := range m.online {
		for _, r := range t.copy.lost {
			s.Lost = s.Lost.With(r.Offset, r.Length)
		}
	}
	serving := false
	for _, c := range m.copies {
		s.Copies = append(s.Copies, c.info())
		switch {
		case c.state == Active:
			serving = serving || !c.failing()
		case c.state.Online():
			s.Health = max(s.Health, Recovering)
		default:
			s.Health = max(s.Health, Degraded)
		}
	}
	if !serving {
		s.Health = Broken
	}
	return s
}

func (c *memberCopy) info() CopyInfo {
	info := CopyInfo{Slot: c.slot, Name: c.name, State: c.state, Record: c.seat.Record(), Failing: c.failing(), Drive: c.drive}
	info.Role, info.Slow, info.Worn, info.Lacks, info.Tally = c.role, c.slow, c.worn, len(c.lost) > 0, c.Tally
	if c.drive != nil {
		info.Counters = c.drive.Counters()
	}
	if !c.state.Online() || info.Failing {
		info.Problem = c.problem
	}
	return info
}
