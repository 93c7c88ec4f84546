package array

import (
	"errors"
	"slices"
	"time"

	"ssrd/cache"
	"ssrd/internal/disk/blockdev"
	"ssrd/ssr"
)

// urgency says when a prefetch that a read waits for may move ahead of other prefetch
// in a member's queue.
type urgency uint8

const (
	neverUrgent urgency = iota // a client's own miss, or already moved ahead
	// urgentWhenOverdue is for a sweep of hints, which is fast only in order.
	urgentWhenOverdue
	urgentWhenWanted
	// urgentForOthers is a piece of a long extent. Its own stream is always waiting
	// when the disks are the limit, and passing would only cut the extents up.
	urgentForOthers
)

// fetch is one read of the volume into consecutive pages of the cache. It holds a
// pin on its frames.
type fetch struct {
	array    *Array
	number   int32
	request  blockdev.Request
	frames   []cache.Frame
	reader   *read // whose miss it is; nil for prefetch
	waiters  []*read
	kind     cache.Kind
	owner    cache.Owner
	urgency  urgency
	extentOf ssr.Handle    // the stream, if this is a piece of an extent
	issuedAt time.Duration // of a prefetch, by pace.now
	joined   bool          // it is a miss, read together with prefetch
	overdue  bool          // it had waiters at the last look
}

// fetchTable knows which frames are still being filled, and by which fetch.
type fetchTable struct {
	numberByFrame []int32  // not pointers, which the garbage collector would scan
	byNumber      []*fetch // entry zero is nil
	free          []*fetch
}

func newFetchTable(frames int) fetchTable {
	return fetchTable{numberByFrame: make([]int32, frames+1), byNumber: make([]*fetch, 1)}
}

func (t *fetchTable) inFlight() int { return len(t.byNumber) - 1 - len(t.free) }

func (t *fetchTable) filling(frame cache.Frame) *fetch { return t.byNumber[t.numberByFrame[frame]] }

// newFetch inserts absent pages, which the caller has already counted in the budget. The
// caller submits its request.
func (a *Array) newFetch(firstPage int64, pageCount int, kind cache.Kind, owner cache.Owner) *fetch {
	t := &a.fetches
	ft := reuse(&t.free)
	if ft.array == nil {
		ft.array, ft.number = a, int32(len(t.byNumber))
		t.byNumber = append(t.byNumber, ft)
	}
	ft.frames = slices.Grow(ft.frames, pageCount)[:pageCount]
	ft.kind, ft.owner = kind, owner
	a.cache.SetAside(a.budget.adjustReserve())
	if !a.cache.Insert(firstPage, ft.frames, kind, owner) {
		panic("array: more frames are pinned than the budget allows")
	}
	for _, frame := range ft.frames {
		t.numberByFrame[frame] = ft.number
	}
	ft.request = blockdev.Request{
		Op:         blockdev.OpRead,
		Offset:     firstPage * cache.PageBytes,
		Length:     int64(pageCount) * cache.PageBytes,
		Buffers:    a.buffersOf(ft.frames, ft.request.Buffers),
		Completion: ft,
	}
	a.unfinished++
	return ft
}

func (a *Array) buffersOf(frames []cache.Frame, buffers [][]byte) [][]byte {
	if a.simulatedBuffer != nil {
		return append(buffers, a.simulatedBuffer[:len(frames)*cache.PageBytes])
	}
	for len(frames) > 0 {
		run := contiguous(frames)
		buffers = append(buffers, a.cache.Bytes(frames[0], run))
		frames = frames[run:]
	}
	return buffers
}

func (t *fetchTable) recycle(ft *fetch) {
	ft.frames, ft.waiters = emptyForReuse(ft.frames), emptyForReuse(ft.waiters)
	ft.request.Buffers = emptyForReuse(ft.request.Buffers)
	ft.reader, ft.urgency, ft.overdue, ft.joined, ft.extentOf = nil, neverUrgent, false, false, ssr.Handle{}
	t.free = append(t.free, ft)
}

func (ft *fetch) expedite(f *deferredWork) {
	ft.urgency = neverUrgent
	f.expedite = append(f.expedite, byteRange{ft.request.Offset, ft.request.Length})
}

// Done takes the volume's answer.
func (ft *fetch) Done(err error) {
	a := ft.array
	f := a.lock()
	a.lanes.fetched++
	for _, frame := range ft.frames {
		a.fetches.numberByFrame[frame] = 0
	}
	for _, r := range ft.waiters {
		r.retry = r.retry || err != nil
		if r.pending--; r.pending == 0 {
			f.ready = append(f.ready, r)
		}
	}
	if ft.reader == nil {
		a.budget.prefetchInFlight -= len(ft.frames)
		a.pace.fetched(ft.issuedAt)
	}
	if abandoned, ok := errors.AsType[*blockdev.AbandonedError](err); ok {
		a.fetchAbandoned(ft, abandoned.Released, f)
	} else if err != nil {
		a.fetchFailed(ft, err)
	} else if ft.extentOf != (ssr.Handle{}) {
		a.pieceArrived(ft, f)
	}
	a.cache.Unpin(ft.frames)
	a.fetches.recycle(ft)
	a.end()
	if a.budget.abandonedPages > 0 { // reads may be waiting for any frames at all
		a.admitReads(f)
	}
	f.unlockAndKick()
}
