package array

import (
	"iter"
	"syscall"

	"ssrd/cache"
	"ssrd/internal/base/list"
	"ssrd/internal/base/rangelock"
	"ssrd/ssr"
)

// maxKeptFrames bounds the list of frames that an idle read or fetch keeps.
const maxKeptFrames = 512

// read is a client's read. It is served one slice at a time, and each slice goes
// through these steps: wait for earlier writes, wait for room in a lane, pin its frames,
// wait for their fetches, copy.
type read struct {
	array *Array
	done  Completion
	// borrower is the same object as done, or nil if the read must be copied.
	borrower Borrower
	loan     loan
	rest     []byte // not yet served
	offset   int64  // of rest
	// observed is set once the predictors have seen it.
	observed, scan bool
	// inStream is set if SSR claims it.
	inStream bool
	stream   ssr.Handle
	// Pages before firstUncounted are in the statistics, which each enters only once
	// however often it is tried.
	firstUncounted int64

	frames  []cache.Frame // of the slice
	pending int           // fetches that it waits for
	retry   bool          // a fetch failed that was not its own, so it must try for itself
	err     error
	// lock holds its place among the writes that it overlaps, while locked is set.
	lock   rangelock.Lock
	locked bool

	lane         *lane           // that the slice waits for, or has its frames from
	node         list.Node[read] // in the lane's queue
	stallsBefore uint64          // when the slice was admitted
}

// StartRead fills p from offset. p belongs to the Array until done is called.
func (a *Array) StartRead(p []byte, offset int64, done Completion) {
	a.startRead(p, offset, done, nil)
}

func (a *Array) startRead(p []byte, offset int64, done Completion, borrower Borrower) {
	f := a.lock()
	err := a.begin(offset, int64(len(p)), syscall.EINVAL)
	if err != nil || len(p) == 0 {
		if err == nil {
			a.end()
		}
		f.unlock()
		done.Done(err)
		return
	}
	r := reuse(&a.freeReads)
	r.array, r.done, r.borrower, r.rest, r.offset = a, done, borrower, p, offset
	a.reads.Count++
	a.queueSlice(r)
	a.admitReads(f)
	f.unlock()
}

func (r *read) firstPage() int64 { return r.offset / cache.PageBytes }

func (r *read) sliceBytes() int64 {
	return min(int64(len(r.rest)), int64(len(r.frames))*cache.PageBytes-r.offset%cache.PageBytes)
}

// pinSlice gives each page of the slice a frame that is full or being filled.
func (a *Array) pinSlice(r *read, f *deferredWork) {
	a.cache.Find(r.firstPage(), r.frames)
	a.cache.Pin(r.frames)
	found := a.countHits(r)
	var ahead prediction
	if !r.observed {
		r.observed = true
		ahead = a.recognise(r, found)
		r.scan, r.inStream, r.stream = ahead.Scan, ahead.RunBytes > 0, ahead.Handle
	}
	if found.missBytes < r.sliceBytes() {
		a.touch(r, found)
	}
	if found.lateBytes > 0 {
		a.joinFetches(r, ahead.RunBytes > 0, f)
	}
	if found.missBytes > 0 {
		a.fetchMissing(r, f)
	}
	// Prefetch comes last, so that it cannot take the read's own pages.
	a.prefetchAfter(ahead, f)
	if r.pending == 0 {
		f.ready = append(f.ready, r)
	}
}

// lookup is what the cache held of a slice.
type lookup struct {
	missBytes, lateBytes int64
	latePrefetch         bool
	prefetched           bool
}

// countHits counts the slice's hits, and credits those who prefetched them.
func (a *Array) countHits(r *read) lookup {
	var found lookup
	for i := range a.sources {
		a.sources[i].claimedBytes = 0
	}
	remaining := r.sliceBytes()
	inPage := cache.PageBytes - r.offset%cache.PageBytes
	counted := int(max(r.firstUncounted-r.firstPage(), 0))
	for i, frame := range r.frames {
		bytes := min(inPage, remaining)
		remaining, inPage = remaining-bytes, cache.PageBytes
		if i >= counted {
			a.reads.Pages++
			a.reads.Bytes += bytes
		}
		if frame == cache.NoFrame {
			found.missBytes += bytes
			continue
		}
		owner := a.cache.Claim(frame)
		source := &a.sources[owner] // the entry of owner zero is never reported
		source.claimedBytes += bytes
		source.counters.UsedBytes += cache.PageBytes
		found.prefetched = found.prefetched || owner != 0
		fetch := a.fetches.filling(frame)
		if fetch != nil {
			found.lateBytes += bytes
			source.counters.LateBytes += bytes
			found.latePrefetch = found.latePrefetch || fetch.reader == nil
		}
		if i >= counted {
			a.reads.HitPages++
			a.reads.HitBytes += bytes
			if fetch != nil {
				a.lateBytes += bytes
			}
		}
	}
	r.firstUncounted = max(r.firstUncounted, r.firstPage()+int64(len(r.frames)))
	return found
}

func (a *Array) touch(r *read, found lookup) {
	pages := int64(len(r.frames))
	if r.scan && (r.offset+r.sliceBytes())%cache.PageBytes != 0 {
		pages-- // the stream's next read needs the rest of its last page
	}
	a.cache.Touch(r.firstPage(), pages, r.scan)
	if !r.scan && !found.prefetched {
		a.budget.reusedPages, a.budget.lastReuse = a.cache.Usage().Reused, a.clock.Now()
	}
}

// joinFetches makes the read wait for pages that are on their way.
func (a *Array) joinFetches(r *read, inStream bool, f *deferredWork) {
	var previous *fetch
	for _, frame := range r.frames {
		fetch := a.fetches.filling(frame)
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

func (a *Array) fetchMissing(r *read, f *deferredWork) {
	kind := cache.Buffered
	if r.scan {
		kind = cache.Spent
	}
	for start, end := nextGap(r.frames, 0); start < end; start, end = nextGap(r.frames, end) {
		fetch := a.newFetch(r.firstPage()+int64(start), end-start, kind, 0)
		copy(r.frames[start:], fetch.frames)
		a.cache.Pin(fetch.frames)
		fetch.reader, fetch.request.Stream = r, r.inStream
		fetch.waiters = append(fetch.waiters, r)
		r.pending++
		f.demand = append(f.demand, &fetch.request)
	}
}

// nextGap finds the first run of missing pages from index from. It is empty when
// there is none.
func nextGap(frames []cache.Frame, from int) (start, end int) {
	for start = from; start < len(frames) && frames[start] != cache.NoFrame; start++ {
	}
	for end = start; end < len(frames) && frames[end] == cache.NoFrame; end++ {
	}
	return start, end
}

// finishSlice copies the slice out and moves on. It is called without the mutex.
func (r *read) finishSlice(f *deferredWork) {
	a := r.array
	if r.err == nil && !r.retry {
		if r.lend() {
			return
		}
		r.copySlice()
	}
	r.retry = false

	a.mu.Lock()
	a.lanes.noteFilled(r)
	a.unpinSlice(r)
	done, err := r.done, r.err
	finished := err != nil || len(r.rest) == 0
	if finished {
		a.retire(r)
	} else {
		a.queueSlice(r)
	}
	a.admitReads(f)
	a.mu.Unlock()
	if finished {
		done.Done(err)
	}
}

func (a *Array) unpinSlice(r *read) {
	a.cache.Unpin(r.frames)
	r.lane.pinnedPages -= len(r.frames)
	a.budget.readsInFlight -= len(r.frames)
}

func (a *Array) retire(r *read) {
	if r.stream != (ssr.Handle{}) {
		a.recogniser.Answered(r.stream, a.clock.Now())
	}
	*r = read{frames: emptyForReuse(r.frames), loan: r.loan}
	a.freeReads = append(a.freeReads, r)
	a.end()
}

func (r *read) copySlice() {
	length := r.sliceBytes()
	if r.array.simulatedBuffer == nil {
		to := r.rest
		for part := range r.sliceParts() {
			to = to[copy(to, part):]
		}
	}
	r.rest, r.offset = r.rest[length:], r.offset+length
}

// sliceParts yields the slice's bytes where they lie in the cache, in order.
func (r *read) sliceParts() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		remaining, skip := int(r.sliceBytes()), r.offset%cache.PageBytes
		for frames := r.frames; len(frames) > 0; skip = 0 {
			run := contiguous(frames)
			part := r.array.cache.Bytes(frames[0], run)[skip:]
			part = part[:min(len(part), remaining)]
			if !yield(part) {
				return
			}
			frames, remaining = frames[run:], remaining-len(part)
		}
	}
}

// contiguous counts the leading frames that are neighbours in memory.
func contiguous(frames []cache.Frame) int {
	run := 1
	for run < len(frames) && frames[run] == frames[0]+cache.Frame(run) {
		run++
	}
	return run
}

func emptyForReuse[T any](scratch []T) []T {
	if cap(scratch) > maxKeptFrames {
		return nil
	}
	return scratch[:0]
}
