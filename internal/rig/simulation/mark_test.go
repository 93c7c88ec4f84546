package simulation

import (
	"errors"
	"fmt"
	"slices"

	"ssrd/raid"
)

var (
	marksSet   = situation("cache marks set")
	cutsInMark = situation("cuts in setting a cache mark")
)

// markHistory says which cache marks a start may find.
type markHistory struct {
	// possible has the mark that was last confirmed, or that a start last went ahead with, and
	// then those that were tried since.
	possible  []raid.CacheMark
	lastEpoch uint64
}

func (h *markHistory) settle(mark raid.CacheMark) { h.possible = []raid.CacheMark{mark} }

func (h *markHistory) mayHaveLog(log bool) bool {
	return slices.ContainsFunc(h.possible, func(mark raid.CacheMark) bool { return mark.Log == log })
}

func (w *world) setMark() {
	w.marks.lastEpoch++
	v, mark := w.volume, raid.CacheMark{Set: [16]byte{1}, Epoch: w.marks.lastEpoch, Disks: 3, Log: w.oneIn(2)}
	if w.oneIn(8) {
		mark = raid.CacheMark{}
	}
	r := w.asFlush(fmt.Sprintf("mark %+v, and its ", mark))
	w.logf("operator: %v", r)
	w.marks.possible = append(w.marks.possible, mark)
	w.call(func() error { return v.SetCacheMark(mark) }, func(err error) {
		switch w.logf("operator: %v: %v", r, err); {
		case err == nil:
			w.tally[marksSet]++
			w.marks.settle(mark)
		case w.killed:
			w.tally[cutsInMark]++
		default:
			w.excuseAtVolume(r, err)
		}
	})
}

// admitMark prepares a start, which now and then knows of no cache disks, and returns what to do
// with its result.
func (w *world) admitMark(config *raid.Config) (started func(error)) {
	if w.marks == nil {
		return func(error) {}
	}
	if !w.marks.mayHaveLog(true) && w.oneIn(4) {
		return w.dropMark()
	}
	var found []raid.CacheMark
	config.AdmitCache = func(_ [16]byte, mark raid.CacheMark) error {
		found = append(found, mark)
		return nil
	}
	return func(err error) {
		switch {
		case len(found) > 1 || len(found) == 0 && err == nil:
			w.fail(fmt.Errorf("a start asked %d times about its cache disks", len(found)))
		case len(found) == 1 && !slices.Contains(w.marks.possible, found[0]):
			w.fail(fmt.Errorf("a start found the mark %+v, want one of %+v", found[0], w.marks.possible))
		case err == nil:
			w.marks.settle(found[0])
		}
	}
}

// dropMark precedes an opening with no AdmitCache, and returns what to do with its result.
func (w *world) dropMark() (opened func(error)) {
	if w.marks == nil {
		return func(error) {}
	}
	mayBeRefused, mayGoOn := w.marks.mayHaveLog(true), w.marks.mayHaveLog(false)
	if mayGoOn {
		w.marks.possible = append(w.marks.possible, raid.CacheMark{})
	}
	return func(err error) {
		switch {
		case err == nil && !mayGoOn:
			w.fail(errors.New("the array was opened without its write log"))
		case err == nil:
			w.marks.settle(raid.CacheMark{})
		case errors.Is(err, raid.ErrWriteLog) && !mayBeRefused:
			w.fail(fmt.Errorf("there is no write log, yet: %w", err))
		}
	}
}
