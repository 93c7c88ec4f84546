// Package drive is one open disk, a member or a cache disk, with the rules for its faults:
//
//   - A write that fails is tried three times. A flush never is, and no later flush hides
//     one that failed (retry.go, flush.go).
//   - While a link is down, requests wait for as long as the Owner says (retry.go).
//   - A disk that finishes nothing for a timeout hangs, and its requests can be given up
//     (watchdog.go). What it was reading is shunned until it is rewritten (hang.go).
//   - A disk with many bad reads is worn (wear.go).
//   - The queue measures the disk's pace. From that follow the cost of a read (queue.go),
//     which reads are late (hedge.go), and which disks are slow or waking (peers.go).
//
// The Owner knows whether another disk can stand in, so it decides what a fault means. Once a
// Drive is retired it takes no more work, and a disk that comes back gets a new Drive.
package drive

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"ssrd/internal/base/list"
	"ssrd/internal/disk/activity"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/ioqueue"
)

// Owner decides what a drive's faults mean. Its methods must not block, and are called
// without the drive's lock.
type Owner interface {
	// Fault hears of each failed change or flush before its submitter does, and of a disk
	// that has been pulled.
	Fault(d *Drive, err error)
	// HoldLimit is how long a request that has met an outage may wait for the disk to return.
	HoldLimit(d *Drive, cause error) time.Duration
}

// Drive is safe for concurrent use.
type Drive struct {
	Info blockdev.Info
	wear
	standing

	link     link
	queue    *ioqueue.Queue
	busy     *atomic.Int32
	owner    Owner
	retired  atomic.Bool // changed under mu
	failing  atomic.Bool
	hangs    atomic.Pointer[hangs]
	strayAt  atomic.Pointer[time.Time]
	released chan struct{}
	close    func() error

	// Each of these says which of its fields mu guards.
	flusher  flusher
	retrier  retrier
	hedger   hedger
	watchdog watchdog

	mu       sync.Mutex
	inFlight list.List[IO] // oldest first
	held     int           // requests that the queue or device holds, abandoned ones too
	// letGo is closed when the device holds no more abandoned requests, and is nil while it has none.
	letGo    chan struct{}
	counters Counters
	meter    activity.Meter
	ledger   ledger
}

// Counters are totals since the disk was opened.
type Counters struct {
	ReadBytes, WrittenBytes, Errors int64
	// Activity includes metadata, which the bytes above leave out.
	Activity activity.Totals
}

// New takes over a device. busy counts the drives that have work.
func New(device blockdev.Device, busy *atomic.Int32, owner Owner) *Drive {
	d := &Drive{Info: device.Info(), busy: busy, owner: owner, released: make(chan struct{})}
	d.link.current.Store(&device)
	d.hangs.Store(new(hangs))
	d.close = sync.OnceValue(func() error { return d.link.device().Close() })
	var submitter blockdev.Submitter = &d.link
	if model, ok := device.(clocked); ok {
		submitter = clockedLink{&d.link, model}
	}
	d.queue = ioqueue.New(submitter)
	d.flusher.drive, d.retrier.drive, d.hedger.drive, d.watchdog.drive = d, d, d, d
	d.hedger.credit.Store(maxCredit)
	d.watchdog.tick.Store(1)
	return d
}

// track takes a request in, or fails it if the drive is retired or shuns it.
func (d *Drive) track(io *IO, background bool) bool {
	io.drive, io.Request.Completion, io.background = d, io, background
	io.retries, io.submitted = 0, time.Now()
	io.queued.Store(0)
	if !d.Retired() && d.hangs.Load().shuns(&io.Request, background) {
		io.Then.Done(fmt.Errorf("%s: %w", d.Info.Name, ErrShunned))
		return false
	}
	d.mu.Lock()
	if d.retired.Load() {
		d.mu.Unlock()
		io.Then.Done(ErrRetired)
		return false
	}
	io.startTick.Store(0)
	io.absences = d.ledger.absences
	if d.inFlight.Len() == 0 {
		d.watchdog.noteProgress()
		d.busy.Add(1)
	}
	d.inFlight.Push(&io.node, io)
	d.meter.Begin()
	d.held++
	if io.Fallback != nil {
		d.hedger.lookSoon()
	}
	d.mu.Unlock()
	return true
}

func (d *Drive) unlink(io *IO) {
	d.meter.End()
	if d.inFlight.Remove(&io.node); d.inFlight.Len() == 0 {
		d.busy.Add(-1)
	}
}

// finish ends a request that will not be tried again.
func (d *Drive) finish(io *IO, err error) {
	fault := err != nil && !errors.Is(err, blockdev.ErrSlowZero) && !errors.Is(err, ErrCancelled)
	if fault {
		err = fmt.Errorf("%s: %w", d.Info.Name, err)
	}
	d.mu.Lock()
	// The disk may have answered before an absence that was judged without this change.
	if io.absences != d.ledger.absences && err == nil && awaitsFlush(&io.Request) {
		d.mu.Unlock()
		d.retrier.resend(io, d.queue.Submit)
		return
	}
	abandoned, givenUp := io.abandoned, io.givenUp
	d.retrier.noteAnswer(err)
	if !abandoned {
		d.unlink(io)
		d.watchdog.noteProgress()
		if fault {
			d.noteFault(&io.Request, err)
		} else if err == nil {
			d.noteSuccess(io)
		}
	}
	if d.held--; d.letGo != nil && d.held == d.inFlight.Len() {
		close(d.letGo)
		d.letGo = nil
	}
	idle := d.held == 0 && d.retired.Load()
	d.mu.Unlock()
	if idle {
		go d.release()
	}
	switch {
	case givenUp != nil:
		d.hedger.lateReads.Add(-1)
		close(givenUp)
		io.Then.(Hedgeable).DoneLate(err)
	case abandoned:
	case fault && io.Request.Op != blockdev.OpRead:
		d.owner.Fault(d, err)
		io.Then.Done(err)
	case err == nil && io.flushAfter:
		d.flusher.harden(io)
	default:
		io.Then.Done(err)
	}
}

func (d *Drive) noteSuccess(io *IO) {
	if d.failing.Load() {
		d.failing.Store(false)
	}
	d.hedger.earn()
	r := &io.Request
	d.ledger.noteSuccess(r)
	d.meter.Count(r.Op, r.Length, time.Since(io.submitted))
	d.hangs.Load().acquit(r)
	switch {
	case r.Metadata:
	case r.Op == blockdev.OpRead:
		d.counters.ReadBytes += r.Length
	case r.Op == blockdev.OpWrite:
		d.counters.WrittenBytes += r.Length
	}
}

func (d *Drive) noteFault(r *blockdev.Request, err error) {
	d.counters.Errors++
	d.failing.Store(true)
	d.ledger.noteFailure(r, err, d.Info.Buffered)
}

// Counters returns the totals so far.
func (d *Drive) Counters() Counters {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.counters.Activity = d.meter.Totals()
	return d.counters
}

// Backlog is the number of requests that the drive holds.
func (d *Drive) Backlog() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.held
}

// Failing reports whether the latest request failed, or the disk hangs or is gone.
func (d *Drive) Failing() bool { return d.failing.Load() }
