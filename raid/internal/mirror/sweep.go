package mirror

import (
	"slices"

	"ssrd/raid/internal/membership"
)

// Sweeper clears a mirror's idle bits, once what they guard is durable.
type Sweeper struct {
	mirror *Mirror
	// turn is held across I/O. A second sweep would hide recent writes from the first.
	turn    chan struct{}
	traffic Traffic
}

// Traffic follows the clients' requests to a mirror. It is for one goroutine.
type Traffic struct{ seen uint64 }

// Requests counts those since the last call.
func (t *Traffic) Requests(m *Mirror) uint64 {
	before := t.seen
	t.seen = m.requests.Load()
	return t.seen - before
}

// Sweep clears the bits of idle regions, or with eager of all that have no write in flight.
// Checksums are written for as long as goOn.
func (s *Sweeper) Sweep(eager bool, goOn func() bool) error {
	s.turn <- struct{}{}
	defer func() { <-s.turn }()
	m := s.mirror
	quiet := s.traffic.Requests(m) == 0
	var sweep membership.Sweep
	m.Members.apply(func(c *membership.Column) { sweep = c.BeginSweep(eager) })
	m.noteIfNoneStale()
	var tableErr error
	if len(sweep.Idle[membership.StaleBitmap]) > 0 {
		due := eager || quiet || m.logs() || m.Table.Upkeep.Due()
		if due {
			tableErr = m.Table.Upkeep.Secure(goOn)
		}
		if !due || tableErr != nil {
			sweep.Idle[membership.StaleBitmap] = nil
		}
	}
	if len(slices.Concat(sweep.Idle[:]...)) == 0 {
		return tableErr
	}
	if complete, err := m.broadcast(sweep.View.Online, startFlush); !complete {
		return err
	}
	m.Members.apply(func(c *membership.Column) { c.EndSweep(sweep) })
	if err := m.Members.StoreBitmaps(); err != nil {
		return err
	}
	return tableErr
}

// Empty is an eager Sweep that also leaves all checksums in the table.
func (s *Sweeper) Empty(goOn func() bool) error {
	if err := s.Sweep(true, goOn); err != nil || s.mirror.Table == nil {
		return err
	}
	return s.mirror.Table.Upkeep.Lap(goOn)
}
