package background

import (
	"cmp"
	"fmt"
	"time"

	"ssrd/raid/internal/blockset"
)

const (
	// largestBatchBytes are copied before they are read back. That is several times a hard disk's cache.
	largestBatchBytes = 1 << 30
	// longestBatchTime bounds the work that a restart repeats.
	longestBatchTime = 4 * time.Second
)

// region is one whose sync has begun.
type region struct {
	blockset.Range
	outcome
	// flushed is false if the source has the remains of a failed write, which it may yet lose.
	flushed bool
}

// regionSync goes once over a mirror's unsynced regions. The source may be dying, so all that reads
// well is copied first, and a failure stops nothing else.
type regionSync struct {
	*walker
	// batch waits to be read back. Batches start small and double, since a target that is dropped
	// loses the one under way, and may stall again soon.
	batch                  []*region
	batchBytes, limitBytes int64
	batchBegan             time.Time
	lastFailure            error
}

// run returns err if the work is over, and otherwise the last failure of a region.
func (s *regionSync) run() (failure, err error) {
	for _, r := range s.pass.Revisits() {
		if _, err := s.walk(r, false); err != nil {
			return nil, err
		}
	}
	var rough []*region
	for from := int64(0); err == nil; {
		offset, length, found := s.pass.NextRegion(from)
		if !found {
			break
		}
		r := &region{Range: blockset.Range{Offset: offset, Length: length}}
		if from, err = r.End(), s.skim(r); len(r.postponed) > 0 {
			rough = append(rough, r)
		}
	}
	err = cmp.Or(err, s.confirm())
	for _, r := range rough {
		if err == nil {
			err = s.finish(r)
		}
	}
	return s.lastFailure, cmp.Or(err, s.check())
}

// skim copies what reads well.
func (s *regionSync) skim(r *region) (err error) {
	began := time.Now()
	r.flushed = s.pass.FlushResidue()
	tableErr := s.pass.MergeStaleTables(r.Offset, r.Length)
	if r.outcome, err = s.walk(r.Range, true); err != nil {
		return err
	}
	if r.failure == nil && tableErr != nil {
		r.failure = fmt.Errorf("in the checksum table: %w", tableErr)
	}
	if len(r.receipts) == 0 {
		return s.end(r)
	}
	if len(s.batch) == 0 {
		s.batchBegan = began
	}
	if s.batch, s.batchBytes = append(s.batch, r), s.batchBytes+r.Length; s.batchBytes < s.limitBytes && time.Since(s.batchBegan) < longestBatchTime {
		return nil
	}
	s.limitBytes = min(2*s.batchBytes, largestBatchBytes)
	if err := s.confirm(); err != nil || s.mirror.Snapshot().UnsyncedBytes() == 0 {
		return err
	}
	_ = s.mirror.Sweeper.Sweep(false, s.mirror.Open) // the next sweep tries again
	return nil
}

// confirm reads the batch back.
func (s *regionSync) confirm() error {
	batch := s.batch
	if s.batch, s.batchBytes = nil, 0; len(batch) == 0 || s.check() != nil {
		return s.check()
	}
	flushErr := s.mirror.Flush()
	for _, r := range batch {
		doubtful, err := s.readBack(r.receipts)
		if r.receipts, r.failure = nil, cmp.Or(r.failure, flushErr); err == nil {
			err = s.walkWithCare(r, doubtful)
		}
		if err = cmp.Or(err, s.end(r)); err != nil {
			return err
		}
	}
	return nil
}

// finish returns to the parts of a region that did not read well.
func (s *regionSync) finish(r *region) error {
	if err := s.walkWithCare(r, r.postponed); err != nil {
		return err
	}
	r.postponed = nil
	return s.end(r)
}

func (s *regionSync) walkWithCare(r *region, parts []blockset.Range) error {
	for _, part := range parts {
		done, err := s.walk(part, false)
		if r.failure = cmp.Or(r.failure, done.failure); err != nil || done.stopped {
			return err
		}
	}
	return nil
}

// end counts a region as synced, if nothing is left to do in it.
func (s *regionSync) end(r *region) error {
	if r.failure != nil {
		s.lastFailure = r.failure
	} else if r.flushed && len(r.postponed) == 0 {
		return s.pass.EndRegion(r.Offset)
	}
	return s.check()
}
