package mirror

import (
	"cmp"
	"sync/atomic"

	"ssrd/internal/base/rangelock"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/checksum"
)

// Request is I/O on one mirror. It may complete inside the call that starts it, and
// needs a Kick. Its memory is meant to be used again.
type Request struct {
	blockdev.Request

	mirror    *Mirror
	transfers []transfer
	// pending counts unfinished transfers, plus one while they are being submitted.
	pending   atomic.Int32
	abandoned atomic.Bool
	sums      []checksum.Sum // of its blocks

	// These are for reads.
	prefetch, verified bool
	padding            []byte // is read too, around the caller's buffers
	padded             [][]byte

	// These are for writes.
	lock    rangelock.Lock
	bitmaps bitmaps // as they were when it began
}

// transfer is a Request on one copy.
type transfer struct {
	request *Request
	target
	io  drive.IO
	err error
}

// Reusable reports whether the Request and its list of buffers may be used again. They
// may not if a disk that was given up still holds them.
func (r *Request) Reusable() bool { return !r.abandoned.Load() }

// address prepares a transfer to each target.
func (r *Request) address(targets ...target) {
	if cap(r.transfers) < len(targets) || r.abandoned.Load() {
		r.transfers = make([]transfer, len(targets))
	}
	r.transfers = r.transfers[:len(targets)]
	for i, to := range targets {
		t := &r.transfers[i]
		t.request, t.target, t.err = r, to, nil
		t.io.Request, t.io.Then, t.io.Hedge = r.Request, t, false
		if r.Op != blockdev.OpFlush {
			t.io.Request.Offset += r.mirror.DataOffset
		}
	}
}

// send submits the transfers. The Request may be gone when it returns.
func (r *Request) send(prefetch bool) {
	r.pending.Store(int32(len(r.transfers)) + 1)
	for i := range r.transfers {
		if t := &r.transfers[i]; prefetch {
			t.drive.Prefetch(&t.io)
		} else {
			t.drive.Submit(&t.io)
		}
	}
	r.transferDone()
}

// Done takes a member's answer.
func (t *transfer) Done(err error) {
	if t.err = err; drive.Abandonment(err) != nil {
		t.request.abandoned.Store(true)
	}
	t.request.transferDone()
}

func (r *Request) transferDone() {
	if r.pending.Add(-1) > 0 {
		return
	}
	switch r.Op {
	case blockdev.OpRead:
		r.finishRead()
	case blockdev.OpFlush:
		r.finishFlush()
	default:
		r.finishWrite()
	}
}

// StartFlush flushes every online copy. Those with nothing to flush answer without I/O.
func (m *Mirror) StartFlush(r *Request) {
	r.mirror = m
	r.address(m.onlineTargets()...)
	r.send(false)
}

func (r *Request) finishFlush() {
	var err error
	r.mirror.mu.Lock()
	for i := range r.transfers {
		err = cmp.Or(err, r.transfers[i].verdict(r.transfers[i].err))
	}
	r.mirror.mu.Unlock()
	r.Completion.Done(err)
}

// Flush flushes every online copy, and waits.
func (m *Mirror) Flush() error {
	_, err := m.broadcast(m.onlineTargets(), startFlush)
	return err
}

func startFlush(d *drive.Drive) <-chan error {
	return d.Start(blockdev.Request{Op: blockdev.OpFlush}, false)
}

// broadcast starts a write or flush on each target, and waits. complete means that all
// succeeded. It is an error only if one that failed could not be dropped.
func (m *Mirror) broadcast(targets []target, start func(*drive.Drive) <-chan error) (complete bool, err error) {
	answers := make([]<-chan error, len(targets))
	for i, t := range targets {
		answers[i] = start(t.drive)
	}
	complete = true
	for i, t := range targets {
		if failure := <-answers[i]; failure != nil {
			m.mu.Lock()
			complete, err = false, cmp.Or(err, t.verdict(failure))
			m.mu.Unlock()
		}
	}
	return complete, err
}
