package ioqueue

import (
	"time"

	"ssrd/internal/base/list"
	"ssrd/internal/disk/blockdev"
)

// entry stands in for a caller's request, so that the queue sees it complete.
type entry struct {
	queue      *Queue
	request    blockdev.Request
	completion blockdev.Completion
	node       list.Node[entry] // in a waitList, in Queue.atDevice or in Queue.spare
	background bool
	seeks      bool // it lies far from the request before it
	queuedAt   time.Duration
	startedAt  time.Duration
	overdueAt  time.Duration
}

// Done implements blockdev.Completion.
func (e *entry) Done(err error) { e.queue.finish(e, err) }

func (e *entry) end() int64 { return e.request.Offset + e.request.Length }

func (e *entry) isPrefetch() bool { return e.background && e.request.Op == blockdev.OpRead }

// transfers reports whether the request moves data, and so takes a time that can be foreseen.
func (e *entry) transfers() bool {
	return e.request.Op == blockdev.OpRead || e.request.Op == blockdev.OpWrite
}

func (q *Queue) newEntry(r *blockdev.Request) *entry {
	q.unfinished.Add(1)
	e := q.spare.Last()
	if e == nil {
		e = &entry{queue: q}
	} else {
		q.spare.Remove(&e.node)
	}
	e.request, e.completion = *r, r.Completion
	e.request.Completion = e
	return e
}

// recycle keeps e for reuse, and returns the completion that is still owed a call.
func (q *Queue) recycle(e *entry) blockdev.Completion {
	q.unfinished.Add(-1)
	completion := e.completion
	e.request.Buffers, e.completion = nil, nil
	q.spare.Push(&e.node, e)
	return completion
}

// load is the work in a set of requests.
type load struct {
	requests, seeks int
	bytes           int64
}

func (l *load) add(e *entry, sign int) {
	l.requests += sign
	if e.seeks {
		l.seeks += sign
	}
	if e.transfers() {
		l.bytes += int64(sign) * e.request.Length
	}
}

// waitList is a FIFO whose entries can also be found by offset.
type waitList struct {
	load
	entries    list.List[entry]
	byOffset   map[int64]*entry // of two at one offset, the newer; nil if none is looked for
	tailOffset int64            // where the newest entry ends
}

func (l *waitList) push(e *entry, t timing) {
	e.seeks = t.move(e.request.Offset-l.tailOffset) >= t.seek
	l.tailOffset = e.end()
	l.entries.Push(&e.node, e)
	if l.byOffset != nil {
		l.byOffset[e.request.Offset] = e
	}
	l.add(e, 1)
}

func (l *waitList) remove(e *entry) {
	l.entries.Remove(&e.node)
	if l.byOffset[e.request.Offset] == e {
		delete(l.byOffset, e.request.Offset)
	}
	l.add(e, -1)
}
