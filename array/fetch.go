package array

import (
	"errors"
	"slices"
	"time"

	"ssrd/cache"
	"ssrd/internal/base/clock"
	"ssrd/internal/base/rangelock"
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
	fetcher  *fetcher
	number   int32
	request  blockdev.Request
	frames   []cache.Frame
	reader   *read // whose miss it is; nil for prefetch
	waiters  []*read
	kind     cache.Kind
	owner    cache.Owner
	urgency  urgency
	extentOf ssr.Handle    // the stream, if this is a piece of an extent
	issuedAt time.Duration // of a prefetch, by planner.now
	joined   bool          // it is a miss, read together with prefetch
	overdue  bool          // it had waiters at the last look
}

// fetcher makes the reads of the volume, and knows which frames they are still filling.
type fetcher struct {
	cache      *cache.Cache
	budget     *budget
	gate       *gate
	writeLocks *rangelock.Table
	planner    *planner // whose counters it keeps
	clock      clock.Clock
	done       func(*fetch, error)
	// piecePages is the longest fetch of a prefetch: short enough on each member for
	// a demand read to pass it.
	piecePages int
	// simulatedBuffer stands in for every buffer when only addresses are kept, else it is nil.
	simulatedBuffer []byte

	numberByFrame []int32  // not pointers, which the garbage collector would scan
	byNumber      []*fetch // entry zero is nil
	free          []*fetch
	unreadable    []unreadableRange // oldest first
	frames        []cache.Frame     // scratch
}

func (t *fetcher) filling(frame cache.Frame) *fetch { return t.byNumber[t.numberByFrame[frame]] }

// newFetch inserts absent pages, which the caller has already counted in the budget. The
// caller submits its request.
func (t *fetcher) newFetch(firstPage int64, pageCount int, kind cache.Kind, owner cache.Owner) *fetch {
	ft := reuse(&t.free)
	if ft.fetcher == nil {
		ft.fetcher, ft.number = t, int32(len(t.byNumber))
		t.byNumber = append(t.byNumber, ft)
	}
	ft.frames, ft.kind, ft.owner = slices.Grow(ft.frames, pageCount)[:pageCount], kind, owner
	t.cache.SetAside(t.budget.adjustReserve())
	if !t.cache.Insert(firstPage, ft.frames, kind, owner) {
		panic("array: more frames are pinned than the budget allows")
	}
	for _, frame := range ft.frames {
		t.numberByFrame[frame] = ft.number
	}
	ft.request = blockdev.Request{
		Op:         blockdev.OpRead,
		Offset:     firstPage * cache.PageBytes,
		Length:     int64(pageCount) * cache.PageBytes,
		Buffers:    t.buffersOf(ft.frames, ft.request.Buffers),
		Completion: ft,
	}
	t.gate.unfinished++
	return ft
}

func (t *fetcher) buffersOf(frames []cache.Frame, buffers [][]byte) [][]byte {
	if t.simulatedBuffer != nil {
		return append(buffers, t.simulatedBuffer[:len(frames)*cache.PageBytes])
	}
	for len(frames) > 0 {
		run := contiguous(frames)
		buffers = append(buffers, t.cache.Bytes(frames[0], run))
		frames = frames[run:]
	}
	return buffers
}

// join makes the read wait for pages that are on their way.
func (t *fetcher) join(r *read, inStream bool, f *deferredWork) {
	var previous *fetch
	for _, frame := range r.frames {
		fetch := t.filling(frame)
		if fetch == nil || fetch == previous {
			continue
		}
		previous = fetch
		fetch.waiters = append(fetch.waiters, r)
		r.pending++
		if fetch.urgency == urgentWhenWanted || fetch.urgency == urgentForOthers && !inStream {
			fetch.expedite(f)
		}
	}
}

func (t *fetcher) fetchMissing(r *read, f *deferredWork) {
	kind := cache.Buffered
	if r.scan {
		kind = cache.Spent
	}
	for start, end := nextGap(r.frames, 0); start < end; start, end = nextGap(r.frames, end) {
		fetch := t.newFetch(r.firstPage()+int64(start), end-start, kind, 0)
		copy(r.frames[start:], fetch.frames)
		t.cache.Pin(fetch.frames)
		fetch.reader, fetch.request.Stream = r, r.inStream
		fetch.waiters = append(fetch.waiters, r)
		r.pending++
		f.demand = append(f.demand, &fetch.request)
	}
}

func (t *fetcher) recycle(ft *fetch) {
	t.cache.Unpin(ft.frames)
	t.gate.end()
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
func (ft *fetch) Done(err error) { ft.fetcher.done(ft, err) }

func (a *Array) fetchDone(ft *fetch, err error) {
	f := a.guard.lock()
	a.admission.fetched++
	for _, frame := range ft.frames {
		a.fetcher.numberByFrame[frame] = 0
	}
	for _, r := range ft.waiters {
		r.retry = r.retry || err != nil
		if r.pending--; r.pending == 0 {
			f.ready = append(f.ready, r)
		}
	}
	if ft.reader == nil {
		a.budget.prefetchInFlight -= len(ft.frames)
		a.planner.fetched(ft.issuedAt)
	}
	if abandoned, ok := errors.AsType[*blockdev.AbandonedError](err); ok {
		frames := a.fetcher.abandon(ft, f)
		go a.takeBack(frames, abandoned.Released)
	} else if err != nil {
		a.fetcher.fail(ft, err)
	} else if ft.extentOf != (ssr.Handle{}) {
		a.fetcher.withdraw(ft, a.planner.recogniser.Arrived(ft.extentOf, ft.request.Length, a.clock.Now()), f)
	}
	a.fetcher.recycle(ft)
	if a.budget.abandonedPages > 0 { // reads may be waiting for any frames at all
		a.admission.advance(f)
	}
	f.unlockAndKick()
}
