package array

import (
	"fmt"
	"slices"
	"syscall"
	"time"

	"ssrd/cache"
	"ssrd/internal/base/list"
	"ssrd/internal/base/rangelock"
	"ssrd/raid"
)

// A stall begins when the main lane's queue has stood still for one stallPeriod in which no
// fetch ended. While fetches do end, the disks are more likely busy than hung, so it takes longer.
const (
	stallPeriod      = 250 * time.Millisecond
	busyStallPeriods = 8
)

// lane is a share of the frames that client reads may pin, and the reads that wait for it.
type lane struct {
	limitPages, pinnedPages int
	waiting                 list.List[read] // in arrival order
}

// lanes keep reads that are stuck on one member from holding up the others.
//
// Reads normally use the main lane, strictly in turn: letting hits pass would let some
// streams evict the prefetch of those that wait. If its queue stops moving, the array is
// stalled until the slices that were then in flight have ended. Meanwhile hits have a lane
// of their own, and misses go a chunk at a time through the lane of their column, so those
// that need a hung member fill only that member's lane.
type lanes struct {
	main, hits  lane
	columns     []*lane
	chunkPages  int64
	columnsWait bool // some column's queue may hold reads

	admitted     uint64 // slices, to the main lane
	fetched      uint64 // fetches that have ended
	stillPeriods int    // in a row, in which nothing was admitted
	watching     bool   // a timer will look for a stall
	stalls       uint64
	stuckPages   int // of slices admitted before the last stall; it ends at zero
}

// widen gives each column a lane.
func (l *lanes) widen(geometry raid.Geometry) {
	for len(l.columns) < geometry.Columns {
		l.columns = append(l.columns, &lane{limitPages: l.hits.limitPages})
	}
	if l.chunkPages = geometry.ChunkBytes / cache.PageBytes; geometry.Columns == 1 {
		l.chunkPages = maxLanePages // there is no need to cut reads shorter
	}
}

func (l *lanes) stalled() bool { return l.stuckPages > 0 }

// noteFilled is told when a slice waits for the disks no longer.
func (l *lanes) noteFilled(r *read) {
	if r.lane == &l.main && r.stallsBefore != l.stalls {
		l.stuckPages -= len(r.frames)
	}
}

func (l *lanes) spansColumns(ft *fetch) bool {
	first, count := pagesOf(ft.request.Offset, ft.request.Length)
	return len(l.columns) > 1 && first%l.chunkPages+count > l.chunkPages
}

// admission decides when a slice of a read may pin its frames: after the writes that it overlaps,
// and once its lane has room.
type admission struct {
	guard      *guard
	gate       *gate
	cache      *cache.Cache
	budget     *budget
	writeLocks *rangelock.Table
	fetcher    *fetcher
	lanes
}

func (a *admission) queueSlice(r *read) {
	_, pages := pagesOf(r.offset, int64(len(r.rest)))
	count := int(min(pages, int64(a.budget.slicePages)))
	r.frames = slices.Grow(r.frames[:0], count)[:count]
	a.enqueue(r)
}

func (a *admission) enqueue(r *read) {
	r.lane = a.chooseLane(r)
	r.lane.waiting.Push(&r.node, r)
}

// chooseLane may shorten the slice to suit the lane.
func (a *admission) chooseLane(r *read) *lane {
	if !a.stalled() {
		return &a.main
	}
	if start := r.frames[:min(len(r.frames), a.hits.limitPages)]; a.allFilled(r.firstPage(), start) {
		r.frames = start
		return &a.hits
	}
	column := a.columns[r.firstPage()/a.chunkPages%int64(len(a.columns))]
	r.frames = r.frames[:min(len(r.frames), column.limitPages, int(a.chunkPages-r.firstPage()%a.chunkPages))]
	if a.allFilled(r.firstPage(), r.frames) {
		return &a.hits
	}
	a.columnsWait = true
	return column
}

// allFilled tells whether pages can be copied at once. It uses frames as scratch.
func (a *admission) allFilled(firstPage int64, frames []cache.Frame) bool {
	a.cache.Find(firstPage, frames)
	return !slices.ContainsFunc(frames, func(frame cache.Frame) bool {
		return frame == cache.NoFrame || a.fetcher.filling(frame) != nil
	})
}

// advance starts the waiting reads that fit. Hits go first, since one whose pages
// have left the cache moves to another lane.
func (a *admission) advance(f *deferredWork) {
	if a.hits.waiting.Len() > 0 {
		a.admit(&a.hits, f)
	}
	if a.admit(&a.main, f); a.main.waiting.Len() > 0 && !a.watching {
		a.watchForStall()
	}
	if a.columnsWait {
		a.columnsWait = false
		for _, column := range a.columns {
			a.admit(column, f)
			a.columnsWait = a.columnsWait || column.waiting.Len() > 0
		}
	}
}

// admit serves one queue. A read that must wait for a write leaves it meanwhile, so
// that it holds up no other.
func (a *admission) admit(l *lane, f *deferredWork) {
	isHitLane := l == &a.hits
	for r := l.waiting.First(); r != nil; r = l.waiting.First() {
		start := r.firstPage() * cache.PageBytes
		end := start + int64(len(r.frames))*cache.PageBytes
		hasFrames := isHitLane || a.budget.hasFramesForRead(len(r.frames))
		switch {
		case !r.locked && a.writeLocks.Overlaps(start, end):
			l.waiting.Pop()
			r.lock, r.locked = rangelock.Lock{Start: start, End: end, Holder: r}, true
			a.writeLocks.Acquire(&r.lock)
		case l.pinnedPages+len(r.frames) > l.limitPages, !hasFrames && !a.gate.closed:
			return
		case !hasFrames: // hung disks may never give them back, and Close must end
			a.refuse(l.waiting.Pop(), f)
		case isHitLane && !a.allFilled(r.firstPage(), r.frames):
			a.enqueue(l.waiting.Pop())
		default:
			a.startSlice(l.waiting.Pop(), f)
		}
	}
}

func (a *admission) startSlice(r *read, f *deferredWork) {
	r.lane.pinnedPages += len(r.frames)
	a.budget.readsInFlight += len(r.frames)
	// Later writes start only after the mutex is released, so after the pinning.
	a.unlockRange(r, f)
	if r.lane == &a.main {
		a.admitted++
		r.stallsBefore = a.stalls
	} else {
		r.borrower = nil // a loan would hold the lane for too long
		a.leaveWideFetches(r)
	}
	r.pinSlice(f)
}

func (a *admission) refuse(r *read, f *deferredWork) {
	a.unlockRange(r, f)
	r.frames, r.err = r.frames[:0], fmt.Errorf("the array is closing, and disks that hang hold all of the cache: %w", syscall.ESHUTDOWN)
	f.ready = append(f.ready, r)
}

func (a *admission) unlockRange(r *read, f *deferredWork) {
	if r.locked {
		r.locked, f.granted = false, a.writeLocks.Release(&r.lock, f.granted)
	}
}

// leaveWideFetches makes the slice fetch for itself the pages that are on their way
// together with another column's, since that column may be the one that hangs.
func (a *admission) leaveWideFetches(r *read) {
	a.cache.Find(r.firstPage(), r.frames)
	for i, frame := range r.frames {
		if ft := a.fetcher.filling(frame); ft != nil && a.spansColumns(ft) {
			a.cache.Invalidate(r.firstPage()+int64(i), 1)
		}
	}
}

func (a *admission) watchForStall() {
	a.watching = true
	admitted, fetched := a.admitted, a.fetched
	a.guard.after(stallPeriod, func(f *deferredWork) {
		a.watching = false
		if a.stillPeriods++; a.admitted != admitted || a.main.waiting.Len() == 0 {
			a.stillPeriods = 0
		} else if a.fetched == fetched || a.stillPeriods >= busyStallPeriods {
			a.beginStall()
		}
		a.advance(f)
	})
}

func (a *admission) beginStall() {
	a.stalls++
	a.stillPeriods = 0
	a.stuckPages = a.main.pinnedPages - a.budget.lentPages
	for range a.main.waiting.Len() {
		a.enqueue(a.main.waiting.Pop())
	}
}

// Granted is called when the writes that the read waited for are done.
func (r *read) Granted() {
	a := &r.array.admission
	a.guard.do(func(f *deferredWork) {
		a.enqueue(r)
		a.advance(f)
	})
}

// release gives back what a slice was admitted with.
func (a *admission) release(r *read) {
	a.cache.Unpin(r.frames)
	r.lane.pinnedPages -= len(r.frames)
	a.budget.readsInFlight -= len(r.frames)
}
