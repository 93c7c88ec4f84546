package array

import (
	"errors"
	"slices"
	"syscall"
	"time"

	"ssrd/cache"
	"ssrd/internal/disk/blockdev"
)

// A disk can take many seconds to give up on a bad sector, so prefetch stays away from
// the latest ranges that failed. It tries again after a while: they may have been rewritten.
const (
	maxUnreadableRanges = 256
	unreadableMemory    = 10 * time.Minute
)

type unreadableRange struct {
	byteRange
	failedAt time.Duration
}

// fetchFailed fails only the read whose own miss it was. The bad sector may be none
// that the other waiters asked for, so they try again.
func (a *Array) fetchFailed(ft *fetch, err error) {
	a.cache.Invalidate(pagesOf(ft.request.Offset, ft.request.Length))
	// A miss that was queued with prefetch can be called off with it, or fail for its sake. Its
	// reader tries again too.
	if ft.reader != nil && !ft.joined && !errors.Is(err, syscall.ECANCELED) {
		ft.reader.err = err
	}
	if errors.Is(err, syscall.ECANCELED) || errors.Is(err, blockdev.ErrDisconnected) || errors.Is(err, blockdev.ErrWritesLost) {
		return // these say nothing about the range
	}
	if len(a.unreadable) == maxUnreadableRanges {
		a.unreadable = a.unreadable[1:]
	}
	a.unreadable = append(a.unreadable, unreadableRange{byteRange{ft.request.Offset, ft.request.Length}, a.clock.Now()})
}

func (a *Array) failedLately(start, end int64) bool {
	for len(a.unreadable) > 0 && a.clock.Now()-a.unreadable[0].failedAt > unreadableMemory {
		a.unreadable = a.unreadable[1:]
	}
	return slices.ContainsFunc(a.unreadable, func(r unreadableRange) bool { return r.offset < end && start < r.offset+r.length })
}

// fetchAbandoned is how the volume has a late read sent to the other mirror. The fetch's
// waiters try again by themselves. Prefetch that nobody has asked for yet is sent again here.
func (a *Array) fetchAbandoned(ft *fetch, released <-chan struct{}, f *deferredWork) {
	frames := slices.Clone(ft.frames)
	a.cache.Pin(frames)
	a.budget.abandonedPages += len(frames)
	ft.request.Buffers = nil // the disk may still look at the list
	go func() {
		<-released
		a.takeBack(frames)
	}()

	// Claiming keeps the pages from counting as wasted, and shows which are still unread.
	a.frames = append(a.frames[:0], frames...)
	for i, frame := range frames {
		if a.cache.Claim(frame) != 0 {
			a.frames[i] = cache.NoFrame
		}
	}
	firstPage, pageCount := pagesOf(ft.request.Offset, ft.request.Length)
	a.cache.Invalidate(firstPage, pageCount)
	order := prefetchOrder{owner: ft.owner, kind: ft.kind, urgency: urgentWhenWanted, roomPages: a.budget.prefetchPages}
	for from, to := nextGap(a.frames, 0); from < to; from, to = nextGap(a.frames, to) {
		counters := &a.sources[ft.owner].counters
		issuedBefore := counters.IssuedBytes
		if !a.closed {
			a.prefetchGap(firstPage+int64(from), to-from, order, f)
		}
		counters.WastedBytes += int64(to-from)*cache.PageBytes - (counters.IssuedBytes - issuedBefore)
		counters.IssuedBytes = issuedBefore // they were counted the first time
	}
	f.endBatch()
}

// takeBack is called when a disk can no longer write to abandoned frames.
func (a *Array) takeBack(frames []cache.Frame) {
	f := a.lock()
	a.cache.Unpin(frames)
	if a.budget.abandonedPages -= len(frames); a.budget.abandonedPages == 0 && a.drained {
		_ = a.cache.Close() // Close has returned, so there is nobody to tell
	}
	a.admitReads(f)
	f.unlockAndKick()
}
