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

// fail fails only the read whose own miss it was. The bad sector may be none
// that the other waiters asked for, so they try again.
func (t *fetcher) fail(ft *fetch, err error) {
	t.cache.Invalidate(pagesOf(ft.request.Offset, ft.request.Length))
	// A miss that was queued with prefetch can be called off with it, or fail for its sake. Its
	// reader tries again too.
	if ft.reader != nil && !ft.joined && !errors.Is(err, syscall.ECANCELED) {
		ft.reader.err = err
	}
	if errors.Is(err, syscall.ECANCELED) || errors.Is(err, blockdev.ErrDisconnected) || errors.Is(err, blockdev.ErrWritesLost) {
		return // these say nothing about the range
	}
	if len(t.unreadable) == maxUnreadableRanges {
		t.unreadable = t.unreadable[1:]
	}
	t.unreadable = append(t.unreadable, unreadableRange{byteRange{ft.request.Offset, ft.request.Length}, t.clock.Now()})
}

func (t *fetcher) failedLately(start, end int64) bool {
	for len(t.unreadable) > 0 && t.clock.Now()-t.unreadable[0].failedAt > unreadableMemory {
		t.unreadable = t.unreadable[1:]
	}
	return slices.ContainsFunc(t.unreadable, func(r unreadableRange) bool { return r.offset < end && start < r.offset+r.length })
}

// abandon is how the volume has a late read sent to the other mirror. The fetch's
// waiters try again by themselves. Prefetch that nobody has asked for yet is sent again here. It returns
// the frames that the disk may still write to.
func (t *fetcher) abandon(ft *fetch, f *deferredWork) []cache.Frame {
	frames := slices.Clone(ft.frames)
	t.cache.Pin(frames)
	t.budget.abandonedPages += len(frames)
	ft.request.Buffers = nil // the disk may still look at the list

	// Claiming keeps the pages from counting as wasted, and shows which are still unread.
	t.frames = append(t.frames[:0], frames...)
	for i, frame := range frames {
		if t.cache.Claim(frame) != 0 {
			t.frames[i] = cache.NoFrame
		}
	}
	firstPage, pageCount := pagesOf(ft.request.Offset, ft.request.Length)
	t.cache.Invalidate(firstPage, pageCount)
	again := plan{owner: ft.owner, kind: ft.kind, urgency: urgentWhenWanted, roomPages: t.budget.prefetchPages}
	for from, to := nextGap(t.frames, 0); from < to; from, to = nextGap(t.frames, to) {
		counters := &t.planner.sources[ft.owner].counters
		issuedBefore := counters.IssuedBytes
		if !t.gate.closed {
			t.prefetchGap(firstPage+int64(from), to-from, again, f)
		}
		counters.WastedBytes += int64(to-from)*cache.PageBytes - (counters.IssuedBytes - issuedBefore)
		counters.IssuedBytes = issuedBefore // they were counted the first time
	}
	f.endBatch()
	return frames
}

// takeBack waits until a disk can no longer write to abandoned frames.
func (a *Array) takeBack(frames []cache.Frame, released <-chan struct{}) {
	<-released
	f := a.guard.lock()
	a.cache.Unpin(frames)
	if a.budget.abandonedPages -= len(frames); a.budget.abandonedPages == 0 && a.gate.drained {
		_ = a.cache.Close() // Close has returned, so there is nobody to tell
	}
	a.admission.advance(f)
	f.unlockAndKick()
}
