package array

import (
	"cmp"
	"slices"
	"syscall"
	"time"

	"ssrd/cache"
)

const (
	maxHints = 16384
	// Hints are gathered until none has come for hintPause, so that a whole window of
	// them is sorted together, but for no more than maxHintPauses.
	hintPause     = 2 * time.Millisecond
	maxHintPauses = 25
	// A gap this short costs a disk less to read than to take another request.
	maxGapBytes = 32 << 10
	// A sweep changes to the less busy mirror after this much of each member.
	sweepStretchBytes = 8 << 20
	// A sweep can take minutes. A read waits behind one for one to two of these.
	overduePeriod = time.Second
)

// hints gathers clients' hints, and fetches them in sweeps.
type hints struct {
	guard        *guard
	budget       *budget
	fetcher      *fetcher
	stretchBytes int64 // sweepStretchBytes, on the volume
	watching     bool  // a timer will look for overdue fetches

	// These are about the hints that wait for the next sweep.
	ranges               []byteRange
	bytes                int64
	countAtPause, pauses int
}

// StartHint says that a range will be read soon. It completes at once. Hints are
// fetched in address order, and those beyond the prefetch cache's room are dropped.
func (a *Array) StartHint(offset, length int64, done Completion) {
	a.guard.Lock()
	err := a.gate.check(offset, length, syscall.EINVAL)
	if err == nil {
		a.hints.add(offset, length)
	}
	a.guard.Unlock()
	done.Done(err)
}

func (h *hints) add(offset, length int64) {
	length = min(length, int64(h.budget.prefetchPages)*cache.PageBytes-h.bytes)
	if length <= 0 || len(h.ranges) == maxHints {
		return
	}
	if len(h.ranges) == 0 {
		h.guard.after(hintPause, h.sweepWhenQuiet)
	}
	h.ranges = append(h.ranges, byteRange{offset, length})
	h.bytes += length
}

func (h *hints) sweepWhenQuiet(f *deferredWork) {
	if h.pauses++; len(h.ranges) > h.countAtPause && h.pauses < maxHintPauses {
		h.countAtPause = len(h.ranges)
		h.guard.after(hintPause, h.sweepWhenQuiet)
	} else {
		h.sweep(h.ranges, f)
		h.ranges, h.bytes, h.countAtPause, h.pauses = h.ranges[:0], 0, 0, 0
	}
}

// sweep fetches ranges in volume order, which is ascending order on every member.
func (h *hints) sweep(ranges []byteRange, f *deferredWork) {
	slices.SortFunc(ranges, func(x, y byteRange) int { return cmp.Compare(x.offset, y.offset) })
	hinted := plan{owner: hintOwner, kind: cache.Unread, urgency: urgentWhenOverdue, roomPages: h.budget.roomPages(h.guard.clock.Now())}
	filler := hinted
	stretchStart, previousEnd := ranges[0].offset, ranges[0].offset
	for _, r := range ranges {
		if r.offset-stretchStart >= h.stretchBytes {
			f.endBatch()
			stretchStart = r.offset
		}
		// Only whole pages are filler: a page that a hint touches must stay until read.
		gapStart := (previousEnd + cache.PageBytes - 1) &^ (cache.PageBytes - 1)
		if gap := r.offset&^(cache.PageBytes-1) - gapStart; gap <= maxGapBytes {
			filler.byteRange, filler.kind = byteRange{gapStart, gap}, cache.Spent
			h.fetcher.prefetch(filler, f)
		}
		hinted.byteRange, previousEnd = r, max(previousEnd, r.offset+r.length)
		h.fetcher.prefetch(hinted, f)
	}
	f.endBatch()
	if !h.watching {
		h.watching = true
		h.guard.after(overduePeriod, h.expediteOverdue)
	}
}

// expediteOverdue runs for as long as a sweep does. Streams queue behind it too.
func (h *hints) expediteOverdue(f *deferredWork) {
	h.watching = false
	for _, ft := range h.fetcher.byNumber[1:] {
		h.watching = h.watching || ft.urgency == urgentWhenOverdue
		if ft.overdue && ft.urgency != neverUrgent {
			ft.expedite(f)
		}
		ft.overdue = len(ft.waiters) > 0
	}
	if h.watching {
		h.guard.after(overduePeriod, h.expediteOverdue)
	}
}
