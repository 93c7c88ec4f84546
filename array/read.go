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
	f := a.guard.lock()
	if err := a.gate.check(offset, int64(len(p)), syscall.EINVAL); err != nil || len(p) == 0 {
		f.unlock()
		done.Done(err)
		return
	}
	a.gate.unfinished++
	r := reuse(&a.freeReads)
	r.array, r.done, r.borrower, r.rest, r.offset = a, done, borrower, p, offset
	a.reads.Count++
	a.admission.queueSlice(r)
	a.admission.advance(f)
	f.unlock()
}

func (r *read) firstPage() int64 { return r.offset / cache.PageBytes }

func (r *read) sliceBytes() int64 {
	return min(int64(len(r.rest)), int64(len(r.frames))*cache.PageBytes-r.offset%cache.PageBytes)
}

// pinSlice gives each page of the slice a frame that is full or being filled.
func (r *read) pinSlice(f *deferredWork) {
	a := r.array
	a.cache.Find(r.firstPage(), r.frames)
	a.cache.Pin(r.frames)
	found := a.countHits(r)
	var ahead prediction
	isNew := !r.observed
	if isNew {
		a.predict(r, found, &ahead)
		r.observed, r.scan, r.inStream, r.stream = true, ahead.Scan, ahead.RunBytes > 0, ahead.Handle
	}
	if found.missBytes < r.sliceBytes() {
		a.touch(r, found)
	}
	if found.lateBytes > 0 {
		a.fetcher.join(r, ahead.RunBytes > 0, f)
	}
	if found.missBytes > 0 {
		a.fetcher.fetchMissing(r, f)
	}
	if isNew { // prefetch comes last, so that it cannot take the read's own pages
		a.carryOut(a.planner.after(&ahead), &ahead, f)
	}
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
	for i := range a.planner.sources {
		a.planner.sources[i].claimedBytes = 0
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
		source := &a.planner.sources[owner] // the entry of owner zero is never reported
		source.claimedBytes += bytes
		source.counters.UsedBytes += cache.PageBytes
		found.prefetched = found.prefetched || owner != 0
		fetch := a.fetcher.filling(frame)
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

	a.guard.Lock()
	a.admission.noteFilled(r)
	a.admission.release(r)
	done, err, finished := r.done, r.err, r.err != nil || len(r.rest) == 0
	if finished {
		a.retire(r)
	} else {
		a.admission.queueSlice(r)
	}
	a.admission.advance(f)
	a.guard.Unlock()
	if finished {
		done.Done(err)
	}
}

func (a *Array) retire(r *read) {
	if r.stream != (ssr.Handle{}) {
		a.planner.recogniser.Answered(r.stream, a.clock.Now())
	}
	*r = read{frames: emptyForReuse(r.frames), loan: r.loan}
	a.freeReads = append(a.freeReads, r)
	a.gate.end()
}

func (r *read) copySlice() {
	length := r.sliceBytes()
	if r.array.fetcher.simulatedBuffer == nil {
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
