package array

import (
	"slices"

	"ssrd/cache"
	"ssrd/internal/predict"
	"ssrd/raid"
	"ssrd/ssr"
)

// Prefetch stops at maxFetches in flight, since each takes a KiB of heap however short.
const maxFetches = 2 * maxHints

// memberPieceBytes takes a hard disk under 3 ms.
const memberPieceBytes = 512 << 10

// piecePages is the length of volume that puts memberPieceBytes on each member that
// it touches.
func piecePages(geometry raid.Geometry) int {
	if geometry.ChunkBytes >= memberPieceBytes {
		return memberPieceBytes / cache.PageBytes
	}
	return min(geometry.Columns*memberPieceBytes/cache.PageBytes, maxSlicePages)
}

// prediction is a read as the predictors see it, with SSR's verdict. It is zero for
// a read that they have seen before.
type prediction struct {
	read      predict.Read
	roomPages int
	// startsExtent is set if the read missed, and busy disks are to fetch an extent that continues it.
	startsExtent bool
	ssr.Decision
}

func (a *Array) recognise(r *read, found lookup) prediction {
	now := a.clock.Now()
	p := prediction{
		read:      predict.Read{Offset: r.offset, Length: int64(len(r.rest)), Now: now, MissBytes: found.missBytes, Late: found.latePrefetch},
		roomPages: a.budget.roomPages(now),
	}
	if a.recogniser == nil {
		return p
	}
	a.pace.update(now, a.backend)
	observed := ssr.Read{
		Offset: p.read.Offset, Length: p.read.Length, Now: now,
		RoomBytes:  int64(p.roomPages) * cache.PageBytes,
		Prefetched: a.sources[ssrOwner].claimedBytes > 0,
		Late:       found.latePrefetch,
		Missed:     found.missBytes > 0,
		SeekBytes:  a.pace.seekBytes,
		FetchTime:  a.pace.longestFetch,
	}
	if observed.SeekBytes > 0 {
		observed.UnreadBytes = int64(max(a.cache.Usage().Unread, a.budget.prefetchInFlight)) * cache.PageBytes
		observed.DisksIdle = a.backend.Utilisation() < 1
	}
	p.Decision = a.recogniser.Observe(observed)
	p.startsExtent = observed.Missed && observed.SeekBytes > 0 && !observed.DisksIdle &&
		p.Prefetch.Offset == p.read.End() && p.Prefetch.Length >= observed.SeekBytes/2
	if p.Abandoned.Length > 0 {
		a.cache.Abandon(pagesOf(p.Abandoned.Offset, p.Abandoned.Length))
	}
	return p
}

// prefetchAfter issues SSR's prefetch, and offers the others what SSR does not claim.
func (a *Array) prefetchAfter(p prediction, f *deferredWork) {
	if p.read.Length == 0 {
		return
	}
	for owner := firstPredictorOwner; int(owner) < len(a.sources); owner++ {
		a.sources[owner].report(p.read)
	}
	if p.RunBytes > 0 {
		order := prefetchOrder{owner: ssrOwner, kind: cache.Unread, urgency: urgentWhenWanted, roomPages: p.roomPages}
		if p.Prefetch.Length > memberPieceBytes {
			order.urgency = urgentForOthers
		}
		if p.IsExtent {
			order.extentOf = p.Handle
		}
		first := len(f.prefetch)
		if p.startsExtent {
			f.demoteMiss(p.read)
		}
		if !a.prefetch(p.Prefetch.Offset, p.Prefetch.Length, order, f) {
			a.recogniser.Refused()
		}
		f.joinMiss(first)
		f.endBatch()
		if a.ssrClaims(p.read) {
			return
		}
	}
	for owner := firstPredictorOwner; int(owner) < len(a.sources); owner++ {
		source := &a.sources[owner]
		p.read.PrefetchedBytes = source.claimedBytes
		var claimed bool
		a.plan, claimed = source.predictor.Observe(p.read, a.plan[:0])
		a.prefetchPlan(owner, p.roomPages, f)
		if claimed {
			return
		}
	}
}

// demoteMiss makes the fetch for the end of a read the start of the next batch. As demand
// it would cost two more seeks, one to it and one back, and its stream would then wait for
// the batch all the same.
func (f *deferredWork) demoteMiss(read predict.Read) {
	if len(f.demand) == 0 {
		return
	}
	last := f.demand[len(f.demand)-1]
	if miss, ok := last.Completion.(*fetch); ok && last.Offset < read.End() && read.End() <= last.Offset+last.Length {
		miss.urgency = urgentForOthers
		f.demand, f.prefetch = f.demand[:len(f.demand)-1], append(f.prefetch, last)
	}
}

// ssrClaims a stream's read, unless it missed, or would have but for another
// predictor. Short and uneven runs have many such reads, which others can learn.
func (a *Array) ssrClaims(read predict.Read) bool {
	helped := slices.ContainsFunc(a.sources[firstPredictorOwner:], func(s source) bool { return s.claimedBytes > 0 })
	return read.MissBytes == 0 && !helped
}

// collectPlans issues what predictors have worked out since the last read.
func (a *Array) collectPlans() {
	f := a.lock()
	for owner, source := range a.sources {
		if collector, ok := source.predictor.(predict.Collector); ok {
			a.plan = collector.Collect(a.plan[:0])
			a.prefetchPlan(cache.Owner(owner), a.budget.roomPages(a.clock.Now()), f)
		}
	}
	f.unlockAndKick()
}

func (a *Array) prefetchPlan(owner cache.Owner, roomPages int, f *deferredWork) {
	order := prefetchOrder{owner: owner, kind: cache.Unread, urgency: urgentWhenWanted, roomPages: roomPages}
	for _, planned := range a.plan {
		a.prefetch(planned.Offset, planned.Length, order, f)
		f.endBatch()
	}
}

type prefetchOrder struct {
	owner     cache.Owner
	kind      cache.Kind
	urgency   urgency
	extentOf  ssr.Handle
	roomPages int
}

// prefetch fetches the absent pages of a range, in pieces, and reports whether there
// was room for all. It leaves out pieces that are being written, or have failed lately.
func (a *Array) prefetch(offset, length int64, order prefetchOrder, f *deferredWork) bool {
	if offset < 0 {
		offset, length = 0, length+offset
	}
	if length = min(length, a.sizeBytes.Load()-offset); length <= 0 || a.closed {
		return true
	}
	page, count := pagesOf(offset, length)
	piecePages := int64(a.piecePages)
	for end := page + min(count, int64(order.roomPages)); page < end; {
		pieceEnd := min((page/piecePages+1)*piecePages, end)
		a.frames = slices.Grow(a.frames[:0], a.piecePages)[:pieceEnd-page]
		a.cache.Find(page, a.frames)
		for from, to := nextGap(a.frames, 0); from < to; from, to = nextGap(a.frames, to) {
			if !a.prefetchGap(page+int64(from), to-from, order, f) {
				return false
			}
		}
		page = pieceEnd
	}
	return count <= int64(order.roomPages)
}

// prefetchGap reports whether there was room.
func (a *Array) prefetchGap(firstPage int64, pageCount int, order prefetchOrder, f *deferredWork) bool {
	start, end := firstPage*cache.PageBytes, (firstPage+int64(pageCount))*cache.PageBytes
	if a.writeLocks.Overlaps(start, end) || a.failedLately(start, end) {
		return true
	}
	if a.fetches.inFlight() >= maxFetches || !a.budget.hasFramesForPrefetch(pageCount) || !a.cache.TrimUnread(order.roomPages-pageCount) {
		return false
	}
	a.budget.prefetchInFlight += pageCount
	fetch := a.newFetch(firstPage, pageCount, order.kind, order.owner)
	fetch.urgency, fetch.extentOf, fetch.issuedAt = order.urgency, order.extentOf, a.pace.now
	a.sources[order.owner].counters.IssuedBytes += fetch.request.Length
	f.prefetch = append(f.prefetch, &fetch.request)
	return true
}
