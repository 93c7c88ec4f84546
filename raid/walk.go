package raid

import (
	"errors"
	"fmt"
	"time"

	"ssrd/raid/internal/drive"
)

const (
	// While clients use a pair, background work rests yieldFactor times as long as it
	// works, but at most longestYield at a time so that it always ends.
	yieldFactor  = 4
	longestYield = 500 * time.Millisecond
)

var errInterrupted = errors.New("a member of the pair failed")

// walker takes a mender over ranges of a pair in the background.
type walker struct {
	mender
	task    *task
	targets [2]target
	// holes caches each member's last answer. Both get every change, so where both
	// were seen as holes during one walk they are equal.
	holes        [2]extentCursor
	seenRequests uint64
	// unreadable is the last error of a window that could not be read.
	unreadable error
}

// newWalker needs a whole pair. The caller holds mu.
func (v *Volume) newWalker(c *column, t *task) *walker {
	w := &walker{mender: mender{volume: v, column: c, scratch: new(scratch), background: true}, task: t, seenRequests: c.requests}
	w.targets, _ = c.targets()
	return w
}

// walk mends a range. It reports whether all of it could be read.
func (w *walker) walk(offset, length int64) (complete bool, err error) {
	complete, w.holes = true, [2]extentCursor{}
	for end := offset + length; offset < end; {
		step, hole := w.plan(offset, end)
		began := time.Now()
		var failure error
		if hole {
			// A client's mend may have made one of the holes, and not yet flushed it.
			w.volume.unlock(w.volume.lockColumn(w.column, offset, step))
		} else {
			_, failure = w.mend(offset, step)
		}
		if failure != nil {
			l, column := w.volume.layout, w.column.index
			complete, w.unreadable = false, fmt.Errorf("between volume offsets %d and %d: %w",
				l.VolumeOffset(column, offset), l.VolumeOffset(column, offset+step-1)+1, failure)
		}
		contended, err := w.report(step, failure != nil)
		// A region is synced whole or not at all, so there is no use in straining the disk.
		if err != nil || !complete && w.task.Kind != TaskScrub {
			return false, err
		}
		if !hole {
			w.rest(step, time.Since(began), contended)
		}
		offset += step
	}
	return complete, nil
}

// plan chooses the next step: a run of holes in both members, or a window.
func (w *walker) plan(offset, end int64) (length int64, hole bool) {
	first, firstIsHole := w.holes[0].at(w.volume, w.targets[0].drive, offset, end)
	second, secondIsHole := w.holes[1].at(w.volume, w.targets[1].drive, offset, end)
	if both := roundDown(min(first, second, end-offset)); firstIsHole && secondIsHole && both > 0 {
		return both, true
	}
	length = min(w.volume.config.windowBytes, end-offset)
	// Reading the target first would halve a hard disk's speed. It pays only where that
	// keeps holes: if both members have data throughout, there are none to keep.
	w.overwrite = !firstIsHole && !secondIsHole && min(first, second) >= length
	return length, false
}

// report publishes progress, and tells whether clients have used the pair meanwhile.
func (w *walker) report(length int64, unreadable bool) (contended bool, err error) {
	v, t := w.volume, w.task
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := w.check(); err != nil {
		return false, err
	}
	t.DoneBytes += length
	if unreadable {
		t.UnreadableBytes += length
	}
	t.MismatchBytes, t.RepairedBytes = t.MismatchBytes+w.mismatchBytes, t.RepairedBytes+w.repairedBytes
	w.mismatchBytes, w.repairedBytes = 0, 0
	contended, w.seenRequests = w.seenRequests != w.column.requests, w.column.requests
	return contended, nil
}

// check says why the walk must stop. The caller holds mu.
func (w *walker) check() error {
	switch {
	case w.volume.closed:
		return errClosed
	case !w.targets[0].online() || !w.targets[1].online():
		return errInterrupted
	}
	return nil
}

func (w *walker) rest(length int64, took time.Duration, contended bool) {
	var pause time.Duration
	if contended {
		pause = min(yieldFactor*took, longestYield)
	}
	if rate := w.volume.config.RebuildBytesPerSecond; rate > 0 {
		pause = max(pause, time.Duration(length*int64(time.Second)/rate)-took)
	}
	if pause > 0 {
		w.volume.sleep(pause)
	}
}

// sleep reports false if the volume began to close first.
func (v *Volume) sleep(duration time.Duration) bool {
	timer := time.NewTimer(duration)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-v.stop:
		return false
	}
}

// at returns what is left of the extent at a column offset, asking d when it must.
func (c *extentCursor) at(v *Volume, d *drive.Drive, offset, end int64) (length int64, hole bool) {
	if length, hole = c.seek(offset); length == 0 {
		*c = extentCursor{offset, d.Extents(v.dataOffset+offset, end-offset, v.config.HangTimeout)}
		length, hole = c.seek(offset)
	}
	return length, hole
}
