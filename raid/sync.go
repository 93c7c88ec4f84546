package raid

import (
	"fmt"
	"time"

	"ssrd/raid/internal/superblock"
)

// syncRetryDelay follows a sync that failed while both members stayed in. A client's
// write may have replaced the unreadable block by then.
const syncRetryDelay = time.Minute

// startSync begins a rebuild or resync if the pair needs one. The caller holds mu.
func (v *Volume) startSync(c *column) {
	if !v.persistent || v.closed || !c.whole() || c.sync != nil {
		return
	}
	targets, _ := c.targets()
	kind, to := TaskResync, targets[1].slot
	if to.record.State == superblock.Rebuilding {
		kind = TaskRebuild
	} else if c.bitmap.UnsyncedBytes() == 0 {
		return
	}
	t := v.newTask(kind, to.index, c.bitmap.UnsyncedBytes())
	v.config.Logger.Info("background work started", "kind", kind, "slot", to.index, "disk", to.name, "bytes", t.TotalBytes)
	c.sync = t
	w := v.newWalker(c, t)
	v.spawn(func() {
		err := w.sync()
		v.mu.Lock()
		defer v.mu.Unlock()
		if c.sync == t {
			v.endSync(c, err)
		}
	})
}

// endSync ends a pair's sync, if it has one. The caller holds mu.
func (v *Volume) endSync(c *column, err error) {
	if c.sync == nil {
		return
	}
	v.endTask(c.sync, err)
	if c.sync = nil; err != nil {
		c.syncAt = time.Now().Add(syncRetryDelay)
	}
}

func (w *walker) sync() error {
	v := w.volume
	// Changes that began before the target came online do not reach it.
	v.awaitChanges()
	for {
		if err := w.syncRegions(); err != nil {
			return err
		}
		if w.unreadable != nil {
			return fmt.Errorf("the mirror stays incomplete, because its source is unreadable %w", w.unreadable)
		}
		// This also shows that the source has lost nothing that was copied from it.
		if err := v.flushColumn(w.column); err != nil {
			return err
		}
		if err := v.record(); err != nil {
			return err
		}
		if done, err := w.finish(); err != nil {
			return err
		} else if done {
			return v.record()
		}
	}
}

func (w *walker) syncRegions() error {
	v, regions := w.volume, w.column.bitmap
	var offset, length int64
	for complete := false; ; {
		v.mu.Lock()
		err, found := w.check(), false
		if err == nil {
			if complete {
				regions.EndSync(offset)
			}
			offset, length, found = regions.BeginSync(offset + length)
		}
		v.mu.Unlock()
		if !found {
			return err
		}
		settled := w.settle()
		if complete, err = w.walk(offset, length); err != nil {
			return err
		}
		complete = complete && settled
	}
}

// settle flushes the remains of failed writes. If they were compared or copied and
// then lost, a clean region would be unequal. When it fails the region is still
// worth copying, in case the source dies, but stays unsynced.
func (w *walker) settle() bool {
	settled := true
	for _, t := range w.targets {
		if t.drive.HasResidue() && t.drive.Flush() != nil {
			settled = false
		}
	}
	return settled
}

// finish makes a rebuilt member Active. It reports false if there is more to do.
func (w *walker) finish() (bool, error) {
	v := w.volume
	v.mu.Lock()
	defer v.mu.Unlock()
	// With no round in flight, the next generation is sure to carry the news.
	if err := w.check(); err != nil || w.column.bitmap.UnsyncedBytes() > 0 || v.unrecorded.Load() {
		return false, err
	}
	if record := &w.targets[1].slot.record; record.State == superblock.Rebuilding {
		record.State, record.Behind, record.Joined = superblock.Active, false, v.table.generation+1
		w.targets[1].slot.storedBehind = false
		v.tableChanged()
	}
	return true, nil
}
