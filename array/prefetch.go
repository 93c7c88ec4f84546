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

// predict shows the planner a read that is new.
func (a *Array) predict(r *read, found lookup, ahead *prediction) {
	now := a.clock.Now()
	ahead.read = predict.Read{Offset: r.offset, Length: int64(len(r.rest)), Now: now, MissBytes: found.missBytes, Late: found.latePrefetch}
	if ahead.roomPages = a.budget.roomPages(now); a.planner.recogniser != nil {
		a.planner.recognise(ahead, max(a.cache.Usage().Unread, a.budget.prefetchInFlight))
	}
	if ahead.Abandoned.Length > 0 {
		a.cache.Abandon(pagesOf(ahead.Abandoned.Offset, ahead.Abandoned.Length))
	}
}

// carryOut fetches each plan as a batch. ahead is the read that led to them, if SSR's is among them.
func (a *Array) carryOut(plans []plan, ahead *prediction, f *deferredWork) {
	for _, p := range plans {
		first, bySSR := len(f.prefetch), p.owner == ssrOwner
		if bySSR && ahead.startsExtent {
			f.demoteMiss(ahead.read)
		}
		if !a.fetcher.prefetch(p, f) && bySSR {
			a.planner.recogniser.Refused()
		}
		f.joinMiss(first)
		f.endBatch()
	}
}

// prefetch fetches the absent pages of a range, in pieces, and reports whether there
// was room for all. It leaves out pieces that are being written, or have failed lately.
func (t *fetcher) prefetch(p plan, f *deferredWork) bool {
	offset, length := max(p.offset, 0), p.length+min(p.offset, 0)
	if length = min(length, t.gate.sizeBytes.Load()-offset); length <= 0 || t.gate.closed {
		return true
	}
	page, count := pagesOf(offset, length)
	piecePages := int64(t.piecePages)
	for end := page + min(count, int64(p.roomPages)); page < end; {
		pieceEnd := min((page/piecePages+1)*piecePages, end)
		t.frames = slices.Grow(t.frames[:0], t.piecePages)[:pieceEnd-page]
		t.cache.Find(page, t.frames)
		for from, to := nextGap(t.frames, 0); from < to; from, to = nextGap(t.frames, to) {
			if !t.prefetchGap(page+int64(from), to-from, p, f) {
				return false
			}
		}
		page = pieceEnd
	}
	return count <= int64(p.roomPages)
}

// prefetchGap reports whether there was room.
func (t *fetcher) prefetchGap(firstPage int64, pageCount int, p plan, f *deferredWork) bool {
	start, end := firstPage*cache.PageBytes, (firstPage+int64(pageCount))*cache.PageBytes
	if t.writeLocks.Overlaps(start, end) || t.failedLately(start, end) {
		return true
	}
	if len(t.byNumber)-len(t.free) > maxFetches || !t.budget.hasFramesForPrefetch(pageCount) || !t.cache.TrimUnread(p.roomPages-pageCount) {
		return false
	}
	t.budget.prefetchInFlight += pageCount
	fetch := t.newFetch(firstPage, pageCount, p.kind, p.owner)
	fetch.urgency, fetch.extentOf, fetch.issuedAt = p.urgency, p.extentOf, t.planner.now
	t.planner.sources[p.owner].counters.IssuedBytes += fetch.request.Length
	f.prefetch = append(f.prefetch, &fetch.request)
	return true
}

// withdraw calls off the rest of a piece's extents, if its stream has fallen silent and left a range
// unwanted. A read that comes for a withdrawn piece meanwhile fetches it for itself.
func (t *fetcher) withdraw(piece *fetch, unwanted ssr.Range, f *deferredWork) {
	if unwanted.Length == 0 {
		return
	}
	t.cache.Abandon(pagesOf(unwanted.Offset, unwanted.Length))
	for _, ft := range t.byNumber[1:] {
		if ft != piece && ft.extentOf == piece.extentOf && len(ft.waiters) == 0 {
			f.withdraw = append(f.withdraw, byteRange{ft.request.Offset, ft.request.Length})
		}
	}
}
