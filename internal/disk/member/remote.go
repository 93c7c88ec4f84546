package member

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"ssrd/internal/disk/blockdev"
	"ssrd/nbd"
)

// remote is an NBD export. It outlives its connections.
type remote struct {
	info      blockdev.Info // but for the size
	sizeBytes atomic.Int64
	export    nbd.ExportInfo // of the first connection
	options   Options
	lock      io.Closer // nil if none was taken
	workers   *workers
	bounces   *bounces
	calls     sync.Pool
	label     label
	cancel    context.CancelFunc
	stopped   chan struct{}
	growing   chan struct{} // holds a token while Grow runs
	linkState atomic.Int32

	mu      sync.Mutex
	changed sync.Cond // of paused, reporting, inFlight and closed
	session *session  // the latest, which may have ended
	ledger  ledger
	// New requests wait while Grow has paused the device, and while a flush's
	// Completion is being told of a loss.
	paused    bool
	reporting int
	inFlight  int // admitted requests
	// flushFailure stays for good, as on a local disk: the server's kernel, too,
	// reports lost writes only once.
	flushFailure error
	closed       bool
}

func openRemote(uri string, place footprint, o Options) (blockdev.Device, error) {
	d := &remote{
		info: blockdev.Info{Name: uri}, options: o, bounces: newBounces(),
		stopped: make(chan struct{}), growing: make(chan struct{}, 1),
	}
	d.changed.L = &d.mu
	if !o.Shared && o.Dial == nil {
		if err := patiently(func() (err error) { d.lock, err = lockExport(uri, place); return err }); err != nil {
			return nil, err
		}
	}
	ctx, cancel := context.WithCancel(context.Background())
	client, err := d.connect(ctx, d.adopt)
	if err != nil {
		cancel()
		return nil, errors.Join(err, d.unlock())
	}
	d.session, d.cancel = d.newSession(client), cancel
	d.workers = newWorkers(d.work)
	go d.stayConnected(ctx, d.session)
	return d, nil
}

func (d *remote) Info() blockdev.Info {
	info := d.info
	info.SizeBytes = d.sizeBytes.Load()
	return info
}

// admission is what a request was given when it was let in.
type admission struct {
	session *session // nil if the request was refused
	covers  span     // the changes that a flush answers for
}

func (d *remote) Submit(r *blockdev.Request) {
	d.mu.Lock()
	if d.holdsRequests() || !d.session.takesWhole(r) {
		d.mu.Unlock()
		d.workers.submit(r)
		return
	}
	a, err := d.admit(r)
	d.mu.Unlock()
	if err != nil {
		go d.finish(r, a, err)
		return
	}
	a.session.start(r, a)
}

// Kick has nothing to do: the client gathers what is queued whenever it sends.
func (d *remote) Kick() {}

// holdsRequests needs d.mu.
func (d *remote) holdsRequests() bool { return !d.closed && (d.paused || d.reporting > 0) }

// admit needs d.mu.
func (d *remote) admit(r *blockdev.Request) (admission, error) {
	a := admission{covers: d.ledger.unflushed()}
	switch err := validate(r, d.sizeBytes.Load(), d.options.ReadOnly); {
	case err != nil:
		return a, err
	case d.closed:
		return a, os.ErrClosed
	case d.ledger.hasUnreportedLoss():
		return a, blockdev.ErrWritesLost
	case d.flushFailure != nil && needsFlush(r):
		return a, d.flushFailure
	}
	d.inFlight++
	a.session = d.session
	return a, nil
}

func (d *remote) awaitAdmission(r *blockdev.Request) (admission, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for d.holdsRequests() {
		d.changed.Wait()
	}
	return d.admit(r)
}

// work keeps to one session, so that a flush cannot vouch for another's write.
func (d *remote) work(r *blockdev.Request) {
	a, err := d.awaitAdmission(r)
	if err == nil {
		err = a.session.run(r)
	}
	d.finish(r, a, err)
}

// finish completes a request. Once a flush has reported a loss, requests are let in
// again, but only after its Completion has returned.
func (d *remote) finish(r *blockdev.Request, a admission, err error) {
	d.mu.Lock()
	err = d.conclude(r, a, err)
	reports := err != nil && r.Op == blockdev.OpFlush && errors.Is(err, blockdev.ErrWritesLost)
	if reports {
		d.ledger.noteReported(a.covers)
		d.reporting++
	}
	d.mu.Unlock()
	r.Completion.Done(describe(d.info.Name, r, err))
	if reports {
		d.mu.Lock()
		d.reporting--
		d.changed.Broadcast()
		d.mu.Unlock()
	}
}

// conclude ends an admission, and says what a broken link means for the request. It needs d.mu.
func (d *remote) conclude(r *blockdev.Request, a admission, err error) error {
	if a.session == nil {
		return err
	}
	if d.inFlight--; d.inFlight == 0 && d.paused {
		d.changed.Broadcast()
	}
	if !isLinkDown(err) {
		return err
	}
	d.noteLinkDown(a.session)
	switch {
	case d.closed:
		return fmt.Errorf("%w: %w", os.ErrClosed, err)
	case d.ledger.hasUnreportedLoss(), r.Op == blockdev.OpFlush && a.covers.last > max(a.covers.after, a.session.flushed):
		return fmt.Errorf("%w (%w)", blockdev.ErrWritesLost, err)
	}
	return fmt.Errorf("%w (%w)", blockdev.ErrDisconnected, err)
}

func isLinkDown(err error) bool {
	return err != nil && (errors.Is(err, nbd.ErrDisconnected) || errors.Is(err, unix.ESHUTDOWN))
}

// noteLinkDown is called by whoever first sees a session fail, and needs d.mu. An earlier
// session's loss was noted before it was replaced.
func (d *remote) noteLinkDown(s *session) {
	if s == d.session {
		d.ledger.noteLoss()
	}
}

func (d *remote) Abort() {
	d.mu.Lock()
	s := d.session
	d.resume()
	d.mu.Unlock()
	s.client.Abort(errors.New("the server took too long to answer"))
}

// Close must not be called from a Completion, since it waits for them.
func (d *remote) Close() error {
	d.mu.Lock()
	wasClosed := d.closed
	d.closed = true
	d.resume()
	d.mu.Unlock()
	if wasClosed {
		return nil
	}
	d.cancel()
	<-d.stopped
	d.workers.close()
	return d.unlock()
}

func (d *remote) unlock() error {
	if d.lock == nil {
		return nil
	}
	return d.lock.Close()
}
