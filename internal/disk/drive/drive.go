// Package drive is one open member as the volume uses it. To the device and its
// queue it adds what fault handling needs: it knows every request in flight, so it
// can notice a hang and give them up; it never lets a later flush hide a failed
// one; and it reports a failed change before anyone else hears of it.
//
// A Drive's life is one-way. Once retired it takes no more work, and a disk that
// comes back gets a new Drive.
package drive

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"ssrd/internal/base/list"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/ioqueue"
)

// ErrRetired fails requests to a member that has been taken out of service.
var ErrRetired = fmt.Errorf("member is out of service: %w", syscall.EIO)

// ErrCancelled ends prefetch that never reached the device. It is no fault.
var ErrCancelled = fmt.Errorf("prefetch was called off: %w", syscall.ECANCELED)

// IO is one request to a Drive. It can be reused once it has completed, unless it
// ended with a *blockdev.AbandonedError.
type IO struct {
	// Request has a member offset. Its Completion is set by Submit.
	Request blockdev.Request
	// Then gets the result, possibly inside Submit.
	Then blockdev.Completion
	// Hedge lets GiveUpLateReads end a read, whose Then must be Hedgeable.
	Hedge bool

	metadata   bool // it does not count as the member's traffic
	retries    int
	submitted  time.Time
	queued     atomic.Int64 // nanoseconds from submitted until a prefetch reached the device
	background bool
	// speculative is set if CancelPrefetch may end it.
	speculative bool
	drive       *Drive
	startTick   atomic.Uint64 // zero while it waits in the queue
	// The rest is guarded by drive.mu.
	node      list.Node[IO]
	abandoned bool
	givenUp   chan struct{} // of a late read; closed when the device lets go of it
}

// Started is for the queue to call.
func (io *IO) Started() {
	if io.startTick.Swap(io.drive.tick.Load()) == 0 && io.Hedge && io.background {
		io.queued.Store(int64(time.Since(io.submitted)))
	}
}

// Done is for the device to call.
func (io *IO) Done(err error) {
	d := io.drive
	if err != nil && !io.speculative && errors.Is(err, ErrCancelled) {
		d.requeue(io)
		return
	}
	if err != nil && !IsOutage(err) {
		if removed := d.Removed(); removed != nil {
			err = fmt.Errorf("%w: %w", blockdev.ErrDisconnected, removed)
		}
	}
	if err == nil || !d.retry(io, err) {
		d.finish(io, err)
	}
}

// Owner decides what a drive's faults mean. Its methods must not block.
type Owner interface {
	// Fault hears of each failed change or flush before its submitter does.
	Fault(d *Drive, err error)
	// HoldLimit is how long a request may wait for a member that is disconnected.
	HoldLimit(d *Drive, cause error) time.Duration
}

// Drive is safe for concurrent use.
type Drive struct {
	Info blockdev.Info
	wear

	link      link
	queue     *ioqueue.Queue
	busy      *atomic.Int32
	owner     Owner
	lateReads atomic.Int32
	retired   atomic.Bool // changed under mu
	failing   atomic.Bool
	tick      atomic.Uint64 // of the watchdog, from 1
	released  chan struct{}
	close     func() error
	flusher   flusher

	mu       sync.Mutex
	inFlight list.List[IO] // oldest first
	held     int           // requests that the queue or device holds, abandoned ones too
	// These tell GiveUpLateReads when the drive last finished a request.
	completions, seenCompletions uint64
	progressAt                   time.Time
	progressTick                 uint64
	// outageSeenAt is when a request last met the outage, or zero once the member has answered.
	outageBeganAt, outageSeenAt time.Time
	counters                    Counters
	// changes counts the completed changes that needed a flush, and flushed those
	// that have had one.
	changes, flushed uint64
	// A failed change may sit in the disk's cache, so it needs a flush too. These are
	// counted apart, since no client was promised them.
	failures, failuresFlushed uint64
	lost                      error
}

// Counters are totals since the member was opened.
type Counters struct {
	ReadBytes, WrittenBytes, Errors int64
}

// New takes over a device. busy counts the drives that have work.
func New(device blockdev.Device, busy *atomic.Int32, owner Owner) *Drive {
	d := &Drive{Info: device.Info(), busy: busy, owner: owner, released: make(chan struct{}), progressAt: time.Now()}
	d.link.current.Store(&device)
	d.close = sync.OnceValue(func() error { return d.link.device().Close() })
	var submitter blockdev.Submitter = &d.link
	if model, ok := device.(clocked); ok {
		submitter = clockedLink{&d.link, model}
	}
	d.queue = ioqueue.New(submitter)
	d.flusher.drive = d
	d.tick.Store(1)
	return d
}

// Submit sends demand work. It needs a Kick.
func (d *Drive) Submit(io *IO) {
	switch {
	case io.Request.Op == blockdev.OpFlush:
		d.flusher.join(io.Then)
	case d.track(io, false):
		d.queue.Submit(&io.Request)
	}
}

// Prefetch queues a read that demand may pass, and that may be cancelled. It needs a Kick.
func (d *Drive) Prefetch(io *IO) { d.submitBackground(io, true) }

func (d *Drive) submitBackground(io *IO, speculative bool) {
	if io.speculative = speculative; d.track(io, true) {
		d.queue.Prefetch(&io.Request)
	}
}

// requeue puts back a repair or a write of checksums, which waited in the same queue as the
// prefetch that was cancelled.
func (d *Drive) requeue(io *IO) {
	if d.Retired() {
		d.finish(io, ErrRetired)
		return
	}
	d.queue.Prefetch(&io.Request)
	d.queue.Kick()
}

// SeekBytes is what the member could transfer in the time of one seek, or zero.
func (d *Drive) SeekBytes() int64 { return d.queue.SeekBytes() }

// Kick starts what was submitted.
func (d *Drive) Kick() { d.queue.Kick() }

// Expedite turns the waiting prefetch at memberOffset into demand.
func (d *Drive) Expedite(memberOffset int64) { d.queue.Expedite(memberOffset) }

// Withdraw is CancelPrefetch for the one read at memberOffset.
func (d *Drive) Withdraw(memberOffset int64) {
	d.queue.Withdraw(memberOffset, func(c blockdev.Completion) bool {
		io, ok := c.(*IO)
		return ok && io.speculative
	}, ErrCancelled)
}

// CancelPrefetch ends, with ErrCancelled, what was given to Prefetch and still waits.
func (d *Drive) CancelPrefetch() { d.queue.FailWaiting(ErrCancelled) }

// Cost is lower for the mirror that would answer sooner.
func (d *Drive) Cost(memberOffset, lengthBytes int64, prefetch bool) int64 {
	return d.queue.Cost(memberOffset, lengthBytes, prefetch)
}

// send starts a request at once, even a flush.
func (d *Drive) send(io *IO) {
	if d.track(io, false) {
		d.queue.Submit(&io.Request)
		d.queue.Kick()
	}
}

func (d *Drive) track(io *IO, background bool) bool {
	io.drive, io.Request.Completion, io.background = d, io, background
	io.retries, io.submitted = 0, time.Now()
	io.queued.Store(0)
	d.mu.Lock()
	if d.retired.Load() {
		d.mu.Unlock()
		io.Then.Done(ErrRetired)
		return false
	}
	io.startTick.Store(0)
	if d.inFlight.Len() == 0 {
		d.progressTick = d.tick.Load()
		d.busy.Add(1)
	}
	d.inFlight.Push(&io.node, io)
	d.held++
	d.mu.Unlock()
	return true
}

func (d *Drive) unlink(io *IO) {
	if d.inFlight.Remove(&io.node); d.inFlight.Len() == 0 {
		d.busy.Add(-1)
	}
}

func (d *Drive) finish(io *IO, err error) {
	fault := err != nil && !errors.Is(err, blockdev.ErrSlowZero) && !errors.Is(err, ErrCancelled)
	d.mu.Lock()
	abandoned, givenUp := io.abandoned, io.givenUp
	if d.completions++; !IsOutage(err) {
		d.outageSeenAt = time.Time{}
	}
	if !abandoned {
		d.unlink(io)
		d.progressTick = d.tick.Load()
		if fault {
			err = fmt.Errorf("%s: %w", d.Info.Name, err)
			d.noteFault(&io.Request, err)
		} else if err == nil {
			d.noteSuccess(io)
		}
	}
	d.held--
	idle := d.held == 0 && d.retired.Load()
	d.mu.Unlock()
	if idle {
		go d.release()
	}
	if givenUp != nil {
		d.lateReads.Add(-1)
		close(givenUp)
		io.Then.(Hedgeable).DoneLate(err)
		return
	}
	if abandoned {
		return
	}
	if fault && io.Request.Op != blockdev.OpRead {
		d.owner.Fault(d, err)
	}
	io.Then.Done(err)
}

func (d *Drive) noteSuccess(io *IO) {
	r, traffic := &io.Request, io.Request.Length
	if io.metadata {
		traffic = 0
	}
	if d.failing.Load() {
		d.failing.Store(false)
	}
	switch r.Op {
	case blockdev.OpRead:
		d.counters.ReadBytes += traffic
	case blockdev.OpFlush:
	default:
		if r.Op == blockdev.OpWrite {
			d.counters.WrittenBytes += traffic
		}
		if !r.FUA {
			d.changes++
		}
	}
}

func (d *Drive) noteFault(r *blockdev.Request, err error) {
	d.counters.Errors++
	d.failing.Store(true)
	if r.Op != blockdev.OpRead && r.Op != blockdev.OpFlush {
		d.failures++
	}
	// FUA may be a write and an fsync, whose failure takes earlier writes with it.
	// A direct write that finds no room never got that far.
	noRoom := errors.Is(err, syscall.ENOSPC) && !d.Info.Buffered && r.Op != blockdev.OpFlush
	if d.lost == nil && d.changes > d.flushed && (r.Op == blockdev.OpFlush || r.FUA && !noRoom) {
		d.lost = fmt.Errorf("writes may have been lost: %w", err)
	}
}

// Counters returns the totals so far.
func (d *Drive) Counters() Counters {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.counters
}

// Lost returns the error, if any, with which completed writes may have been lost.
func (d *Drive) Lost() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.lost
}

// HasResidue reports whether part of a failed change may be readable, yet not durable.
func (d *Drive) HasResidue() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.failures != d.failuresFlushed
}

// Failing reports whether the latest request failed, or the drive hangs.
func (d *Drive) Failing() bool { return d.failing.Load() }

// MarkFailing makes Failing true until a request succeeds.
func (d *Drive) MarkFailing() { d.failing.Store(true) }

// Retired reports whether Retire has been called.
func (d *Drive) Retired() bool { return d.retired.Load() }

// Retire refuses new work, and closes the device once it holds no request. It
// neither blocks nor completes anything, so it may be called under a lock.
func (d *Drive) Retire() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.retired.Swap(true) {
		return
	}
	if d.held == 0 {
		go d.release()
		return
	}
	go func() {
		d.queue.FailWaiting(ErrRetired)
		d.queue.Kick()
	}()
}

func (d *Drive) release() {
	_ = d.close() // Close reports it
	close(d.released)
}

// Released is closed when a retired drive's device is idle and closed. Until then
// an old write may still land, so the disk must not be opened again.
func (d *Drive) Released() <-chan struct{} { return d.released }

// IsReleased reports whether Released is closed.
func (d *Drive) IsReleased() bool {
	select {
	case <-d.released:
		return true
	default:
		return false
	}
}

// Close retires the drive and closes its device without waiting for requests.
func (d *Drive) Close() error {
	d.Retire()
	d.Abandon()
	return d.close()
}
