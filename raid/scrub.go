package raid

import (
	"errors"
	"fmt"
)

// Scrub starts comparing the mirrors, and returns the ID under which Status reports
// it. Unreadable blocks are rewritten from the mirror in any case. With repair, the
// lower slot of a pair also overwrites blocks that differ: there are no checksums to
// say which is right.
func (v *Volume) Scrub(repair bool) (taskID int, err error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := v.checkScrub(repair); err != nil {
		return 0, err
	}
	columnBytes := v.shape.ColumnBytes()
	t := v.newTask(TaskScrub, -1, columnBytes*int64(len(v.columns)))
	walkers := make([]*walker, len(v.columns))
	for i, c := range v.columns {
		walkers[i] = v.newWalker(c, t)
		walkers[i].repair = repair
	}
	v.spawn(func() {
		err := v.eachColumn(func(c *column) error {
			w := walkers[c.index]
			if _, err := w.walk(0, columnBytes); err != nil {
				return fmt.Errorf("slots %d and %d: %w", c.slots[0].index, c.slots[1].index, err)
			}
			return nil
		})
		v.mu.Lock()
		defer v.mu.Unlock()
		v.endTask(t, err)
	})
	return t.ID, nil
}

func (v *Volume) checkScrub(repair bool) error {
	switch {
	case v.closed:
		return errClosed
	case v.shape.Mirrors == 1:
		return errors.New("RAID 0 has no mirrors to compare")
	case repair && v.config.ReadOnly:
		return errReadOnly
	}
	for _, t := range v.tasks {
		if t.Kind == TaskScrub && t.State == TaskRunning {
			return errors.New("a scrub is already running; ssrd status shows its progress")
		}
	}
	for _, s := range v.members {
		if !s.trusted {
			return fmt.Errorf("slot %d is %s, so its pair cannot be compared; scrub once it is rebuilt", s.index, s.state())
		}
		if v.config.ReadOnly && !s.column.inSync(0, v.shape.ColumnBytes()) {
			return errors.New("the mirrors need a resync first; serve without --read-only until it is done")
		}
	}
	return nil
}
