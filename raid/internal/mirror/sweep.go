package mirror

import (
	"slices"
	"sync"

	"ssrd/raid/internal/blockset"
	"ssrd/raid/internal/membership"
)

// Sweeper clears a mirror's idle bits, once what they guard is durable.
type Sweeper struct {
	mirror *Mirror
	// turn is held across I/O. A second sweep would hide recent writes from the first.
	turn         chan struct{}
	seenRequests uint64

	mu sync.Mutex
	// unreconciled was rebuilt, but its checksums have not been copied yet.
	unreconciled []blockset.Range
}

func (s *Sweeper) takeTurn() (done func()) {
	s.turn <- struct{}{}
	return func() { <-s.turn }
}

// Sweep clears the bits of idle regions, or with eager of all that have no write in flight.
// Checksums are written for as long as goOn.
func (s *Sweeper) Sweep(eager bool, goOn func() bool) error {
	defer s.takeTurn()()
	m, before := s.mirror, s.seenRequests
	s.seenRequests = m.requests.Load()
	var sweep membership.Sweep
	m.Members.apply(func(c *membership.Column) { sweep = c.BeginSweep(eager) })
	var tableErr error
	if m.Table != nil {
		if err := s.reconcile(goOn); err != nil {
			return err
		}
		due := eager || s.seenRequests == before || m.Table.Due()
		if due {
			tableErr = m.Table.Flush(goOn)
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

// noteRebuilt puts off copying the checksums of regions, which would cost a seek each time. They
// are copied before the regions' bits are cleared.
func (s *Sweeper) noteRebuilt(regions ...blockset.Range) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range regions {
		if last := len(s.unreconciled) - 1; last >= 0 && s.unreconciled[last].End() == r.Offset {
			s.unreconciled[last].Length += r.Length
		} else if !slices.Contains(s.unreconciled, r) {
			s.unreconciled = append(s.unreconciled, r)
		}
	}
}

// reconcile copies the checksums of what was rebuilt. The caller has the turn.
func (s *Sweeper) reconcile(goOn func() bool) error {
	s.mu.Lock()
	due := s.unreconciled
	s.unreconciled = nil
	s.mu.Unlock()
	for i, r := range due {
		if err := s.mirror.Table.Reconcile(r.Offset, r.Length, goOn); err != nil {
			s.noteRebuilt(due[i:]...)
			return err
		}
	}
	return nil
}
