package mirror

import (
	"cmp"
	"sync/atomic"

	"ssrd/internal/base/rangelock"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/checksum"
	"ssrd/raid/internal/membership"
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
	bitmaps membership.Bitmaps // as they were when it began
	// replaced are the sums that its blocks had, if any of those was lost.
	replaced []checksum.Sum
}

// transfer is a Request on one copy.
type transfer struct {
	request *Request
	link    *membership.Link
	io      drive.IO
	err     error
}

// Reusable reports whether the Request and its list of buffers may be used again. They
// may not if a disk that was given up still holds them.
func (r *Request) Reusable() bool { return !r.abandoned.Load() }

// address prepares a transfer to each copy.
func (r *Request) address(copies ...*membership.Copy) {
	if cap(r.transfers) < len(copies) || r.abandoned.Load() {
		r.transfers = make([]transfer, len(copies))
	}
	r.transfers = r.transfers[:len(copies)]
	for i, to := range copies {
		t := &r.transfers[i]
		t.request, t.link, t.err = r, to.Link, nil
		t.io.Request, t.io.Then, t.io.Fallback = r.Request, t, nil
		t.io.Request.FUA = r.FUA && !r.mirror.logs() // a flush then follows the log instead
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
			t.link.Prefetch(&t.io)
		} else {
			t.link.Submit(&t.io)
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
	if r.mirror = m; m.Table != nil && m.Table.Upkeep.Unlogged() {
		go func() {
			m.logSums()
			r.sendAndKick()
		}()
		return
	}
	r.address(m.view().Online...)
	r.send(false)
}

func (r *Request) finishFlush() {
	var err error
	for i := range r.transfers {
		err = cmp.Or(err, r.mirror.verdict(r.transfers[i].link, r.transfers[i].err))
	}
	r.Completion.Done(err)
}

// verdict turns the result of a write or flush on one copy into the result for the mirror: a copy
// that was dropped no longer counts.
func (m *Mirror) verdict(link *membership.Link, err error) error {
	if err == nil || !m.view().IsActive(link) {
		return nil
	}
	return link.Explain(err)
}

// Flush flushes every online copy, and waits.
func (m *Mirror) Flush() error {
	_, err := m.broadcast(m.view().Online, startFlush)
	return err
}

func startFlush(d *drive.Drive) <-chan error {
	return d.Start(blockdev.Request{Op: blockdev.OpFlush}, false)
}

// broadcast starts a write or flush on each copy, and waits. complete means that all
// succeeded. It is an error only if one that failed could not be dropped.
func (m *Mirror) broadcast(copies []*membership.Copy, start func(*drive.Drive) <-chan error) (complete bool, err error) {
	answers := make([]<-chan error, len(copies))
	for i, c := range copies {
		answers[i] = start(c.Link.Drive)
	}
	complete = true
	for i, c := range copies {
		if failure := <-answers[i]; failure != nil {
			complete, err = false, cmp.Or(err, m.verdict(c.Link, failure))
		}
	}
	return complete, err
}
