package array

import (
	"time"

	"ssrd/cache"
	"ssrd/raid"
)

const (
	// A read longer than this, or than the reads' budget, is served a slice at a time.
	maxSlicePages = 8 << 20 / cache.PageBytes
	maxReadPages  = 128 << 20 / cache.PageBytes
	maxLanePages  = 4 << 20 / cache.PageBytes
	// The random working set is protected from prefetch while it was hit this recently.
	workingSetMemory = 30 * time.Second
)

// budget shares out the frames that can be pinned, so that a read that has been let
// in always finds frames.
type budget struct {
	totalPages    int
	fixedSplit    bool
	prefetchPages int // the most that prefetch may hold, unread or in flight
	readPages     int // the most that client reads may pin in the main lane
	lanePages     int // and in each of the other lanes
	slicePages    int
	loanPages     int // the most of readPages that borrowers may keep; a slice still fits
	// The reserve is frames beyond the cache's size, which take no memory until they are used.
	// It covers the lanes other than the main one, and abandonLimitPages.
	reservePages, abandonLimitPages int

	prefetchInFlight int
	readsInFlight    int // in all lanes
	lentPages        int
	abandonedPages   int // which a disk may still write to
	reserveInUse     int
	reusedPages      int
	lastReuse        time.Duration
}

func newBudget(o Options, geometry raid.Geometry) budget {
	b := budget{totalPages: int(o.CacheBytes / cache.PageBytes), fixedSplit: o.PrefetchCacheBytes != 0}
	b.prefetchPages = b.totalPages * 3 / 4
	if b.fixedSplit {
		b.prefetchPages = int(o.PrefetchCacheBytes / cache.PageBytes)
	}
	b.readPages = min(b.totalPages-b.prefetchPages, maxReadPages)
	b.slicePages = min(b.readPages, maxSlicePages)
	b.loanPages = min(b.readPages/4, b.readPages-b.slicePages)
	b.lanePages = min(max(b.readPages/(geometry.Columns+1), 1), maxLanePages)
	b.abandonLimitPages = 2 * (b.readPages + min(b.prefetchPages, maxSlicePages)) // all that two hung disks can hold
	b.reservePages = b.abandonLimitPages + (geometry.Columns+1)*b.lanePages
	return b
}

// newLanes has none for the columns yet.
func (b *budget) newLanes() lanes {
	return lanes{main: lane{limitPages: b.readPages}, hits: lane{limitPages: b.lanePages}}
}

// hasFramesForRead is false only when abandoned reads, or the lanes of added columns, have used up the reserve. It
// leaves room for the hit lane, which does not ask.
func (b *budget) hasFramesForRead(pageCount int) bool {
	return b.readsInFlight+b.prefetchInFlight+b.abandonedPages+pageCount <= b.totalPages+b.reservePages-b.lanePages
}

// hasFramesForPrefetch leaves half of the room for abandoned frames to client reads.
func (b *budget) hasFramesForPrefetch(pageCount int) bool {
	overdrawn := max(b.abandonedPages-b.abandonLimitPages/2, 0)
	return b.prefetchInFlight+pageCount <= b.prefetchPages-overdrawn && b.hasFramesForRead(pageCount)
}

// adjustReserve returns how many more frames of the reserve the cache needs now, or
// fewer if negative. They replace abandoned frames, and cover pins beyond the cache's size.
func (b *budget) adjustReserve() (changePages int) {
	was := b.reserveInUse
	b.reserveInUse = b.abandonedPages + max(b.readsInFlight+b.prefetchInFlight-b.totalPages, 0)
	return b.reserveInUse - was
}

// roomPages is how much unread prefetch there may be now. It leaves the random
// working set alone, unless that would take more than three quarters of the cache.
func (b *budget) roomPages(now time.Duration) int {
	if b.fixedSplit || now-b.lastReuse > workingSetMemory {
		return b.prefetchPages
	}
	return min(b.prefetchPages, max(b.totalPages-b.reusedPages-b.totalPages/16, b.totalPages/4))
}
