package array

import (
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/predict"
)

// groupBytes is what the volume may widen a read to, in order to verify it.
const groupBytes = 64 << 10

// joinedFetch reads a miss and the prefetch that continues it as one request. If they meet
// inside a group, each alone would be widened into the other. The disk would then have to
// go back for the second, and may put that off until the rest of the extent is done.
type joinedFetch struct {
	request    blockdev.Request
	miss, next *fetch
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

// joinMiss joins the first two requests of the batch that is being made, if a miss needs that.
func (f *deferredWork) joinMiss(first int) {
	if len(f.prefetch) < first+2 {
		return
	}
	miss, next := f.prefetch[first].Completion.(*fetch), f.prefetch[first+1].Completion.(*fetch)
	if end := miss.request.Offset + miss.request.Length; miss.reader == nil || end != next.request.Offset || end%groupBytes == 0 {
		return
	}
	j := &joinedFetch{request: miss.request, miss: miss, next: next}
	j.request.Length += next.request.Length
	j.request.Buffers, j.request.Completion = slices.Concat(miss.request.Buffers, next.request.Buffers), j
	miss.joined = true
	f.prefetch = slices.Replace(f.prefetch, first, first+2, &j.request)
}

// Done takes the volume's answer.
func (j *joinedFetch) Done(err error) {
	j.next.Done(err)
	j.miss.Done(err)
}
