package mirror

import (
	"ssrd/raid/internal/blockset"
	"ssrd/raid/internal/membership"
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
	*membership.View
	Health Health
	// Lost lists blocks that have no good copy, in column offsets. LostBytes counts them all.
	Lost      blockset.Set
	LostBytes int64
	// AdoptedBlocks matched no checksum after a crash, and were taken on trust.
	AdoptedBlocks int64
	// StaleBytes have checksums that cannot be relied on yet.
	StaleBytes int64
}

// Snapshot does no I/O.
func (m *Mirror) Snapshot() Snapshot {
	view := m.view()
	s := Snapshot{View: view, Lost: m.damage.blocks(), StaleBytes: view.Unsynced[membership.StaleBitmap].Bytes}
	if view.Unsynced[membership.PairBitmap].Bytes+s.StaleBytes > 0 {
		s.Health = Resyncing
	}
	serving := false
	for _, c := range view.Copies {
		switch {
		case c.State == membership.Active:
			serving = serving || !Failing(c)
		case c.State.Online():
			s.Health = max(s.Health, Recovering)
		case c != view.Extra:
			s.Health = max(s.Health, Degraded)
		}
	}
	for _, c := range view.Online {
		s.Lost = c.Lost.Union(s.Lost)
	}
	if m.Table != nil {
		totals := m.Table.Totals()
		s.Lost, s.LostBytes = s.Lost.Union(totals.Lost), totals.LostBytes
	}
	s.LostBytes, s.AdoptedBlocks = max(s.LostBytes, s.Lost.Bytes()), m.adoptedBlocks.Load()
	if !serving {
		s.Health = Broken
	}
	return s
}

// Failing reports whether a copy is active, and hangs, has lost writes or failed its last request.
func Failing(c *membership.Copy) bool {
	return c.State == membership.Active && (c.Link.Failing() || c.Link.Lost() != nil)
}

// Released reports whether no old write can still land on a copy that is out.
func Released(c *membership.Copy) bool { return c.Link == nil || c.Link.IsReleased() }
