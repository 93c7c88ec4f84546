package simulation

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"ssrd/internal/cachedisk"
	"ssrd/raid"
)

var (
	liveChanges = situation("changes of cache disks while serving")
	liveSpares  = situation("spares added or removed while serving")
	// These are too rare to be required of a thousand seeds.
	liveAttachments event = "cache disks attached while serving"
	liveFailures    event = "cache disks failed by the operator"
	liveReturns     event = "cache disks taken back while serving"
	cutsInChange    event = "cuts in a change of cache disks"

	excuseRefusedChange = excuse("a refused change to a faulty cache disk")
)

// hasLiveChanges picks the seeds whose operator changes cache disks and spares while the array serves.
func hasLiveChanges(seed int) bool { return seed%8 == 7 }

// liveRun is what has been changed since the start.
type liveRun struct {
	cacheSwitch *cachedisk.Switch // nil in a seed without live changes
	// nextDisks and nextMode are what the operation in progress leads to, and changing is set once that has begun.
	nextDisks []*disk
	nextMode  cachedisk.Mode
	changing  bool
	// markUnknown is set while the members may have the mark of a change that has failed.
	markUnknown bool
}

// workWithLiveChanges may leave the last under way.
func (w *world) workWithLiveChanges(faultOdds int) {
	for changes := w.random.IntN(4); changes > 0 && w.failure == nil; changes-- {
		w.work(w.random.IntN(60), faultOdds)
		for patience := 400; w.calls > 0 && patience > 0; patience-- {
			w.work(1, faultOdds)
		}
		if w.calls == 0 {
			w.changeLive()
		}
	}
}

func (w *world) changeLive() {
	live := w.cacheSwitch
	switch n := w.random.IntN(10); {
	case live == nil || n == 0:
		w.changeSpares()
	case w.cache == nil || n < 6:
		w.changeCache()
	case n < 7:
		d := pick(w.random, w.copies.listed...)
		d.faulted, d.erred = true, true
		w.operateOnCache("fail "+d.name, liveFailures, func() (bool, error) { return true, live.Fail(context.Background(), d.name) })
	default:
		if d := pick(w.random, w.copies.listed...); w.faultyCache && !d.isAway() {
			w.pull(d, false)
			w.workFor(3 * time.Second)
		}
		for _, d := range w.copies.listed {
			if w.cure(d); d.isAway() {
				w.setAway(d, false)
			}
		}
		w.nextDisks, w.nextMode = w.copies.listed, w.mode
		w.operateOnCache("take back", liveReturns, func() (bool, error) { return live.TakeBack(context.Background()) })
	}
}

func (w *world) changeSpares() {
	v := w.volume
	switch {
	case w.mirrors == 1:
	case len(w.config.Spares) == 0 || w.oneIn(2):
		name := w.addClaimedDisk().name
		w.config.Spares = append(slices.Clone(w.config.Spares), name)
		w.command("add the spare "+name, liveSpares, func() error { return v.AddSpare(name) })
	default: // it stays listed, since it may be a member by now
		name := pick(w.random, w.config.Spares...)
		w.command("remove the spare "+name, liveSpares, func() error { v.RemoveSpare(name); return nil })
	}
}

func (w *world) changeCache() {
	l, live := &w.copies, w.cacheSwitch
	order := w.random.Perm(len(l.disks))
	next := []*disk{l.disks[order[0]], l.disks[order[1]]}[:1+min(1, w.random.IntN(4))]
	change := cachedisk.Change{Mode: pick(w.random, cachedisk.WriteBack, cachedisk.WriteBack, cachedisk.WriteThrough), Unmirrored: true}
	if w.cache != nil && len(l.listed) == 2 && !slices.Contains(l.listed, next[0]) {
		change.Old, change.Disks, next = l.listed[0].name, []string{next[0].name}, []*disk{next[0], l.listed[1]}
	} else {
		for _, d := range next {
			change.Disks = append(change.Disks, d.name)
		}
	}
	for _, d := range next {
		if slices.Contains(change.Disks, d.name) && (d.isAway() || w.cache == nil) {
			w.setAway(d, false)
		}
	}
	counted := liveChanges
	if w.nextDisks, w.nextMode = next, change.Mode; w.cache == nil {
		counted = liveAttachments
	}
	w.operateOnCache(fmt.Sprintf("change the cache to %v for %q, %s", change.Disks, change.Old, change.Mode), counted, func() (bool, error) {
		_, err := live.Change(context.Background(), change)
		return true, err
	})
}

// operateOnCache requires an operation to succeed unless a flush could fail, or a disk is faulty.
func (w *world) operateOnCache(text string, counted event, work func() (done bool, err error)) {
	w.logf("operator: %s", text)
	r, done := w.asFlush("the change's "), false
	w.detaching = true // the log needs a new mark all the same
	w.call(func() (err error) {
		done, err = work()
		return err
	}, func(err error) {
		w.logf("operator: %s: %v, %v", text, done, err)
		if w.detaching = false; w.killed {
			return
		}
		if w.changing {
			w.endChangeOfCache(err)
		}
		switch {
		case err == nil:
			w.tally.count(counted, done)
		case w.stopping:
			w.tally[excuseStopping]++
		case errors.Is(err, raid.ErrWriteLog):
			w.noteBadBlocksRefusal(err)
		case slices.ContainsFunc(w.nextDisks, isUnfit):
			w.tally[excuseRefusedChange]++
		default:
			w.excuseAtClient(r, err)
		}
	})
}

// beforeMark is called at the start too. Later, the old log is gone by then, and the next cache disks are about to be opened.
func (w *world) beforeMark(*raid.Volume) {
	w.report(func() {
		if !w.serving() || w.killed {
			return
		}
		l := &w.copies
		w.logf("the cache disks are released")
		if !w.markUnknown {
			l.dropped(w.now)
		}
		l.listed, w.mode, w.changing, w.watching, w.cacheOpenedAt = w.nextDisks, w.nextMode, true, false, w.now
		w.cacheStatus, w.pacedWrites = cachedisk.Status{}, 0
		for _, d := range l.disks {
			if !slices.Contains(l.listed, d) {
				w.setAway(d, true)
			}
		}
		w.hadLog = w.hadLog || w.mode == cachedisk.WriteBack
		w.noteNewMarkDue(l.mayExist || w.mode == cachedisk.WriteBack)
	})
}

func (w *world) endChangeOfCache(err error) {
	w.cache, w.cacheStatus, w.changing = w.cacheSwitch, w.cacheSwitch.Status(), false
	if w.markUnknown = err != nil && !slices.ContainsFunc(w.copies.disks, w.isInUse); !w.markUnknown {
		w.watching = true
		w.copies.started(w.isInUse, w.cacheOpenedAt)
	}
}
