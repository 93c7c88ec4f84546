package drive

import (
	"errors"
	"fmt"
	"sync/atomic"
	"syscall"
	"time"

	"ssrd/internal/base/list"
	"ssrd/internal/disk/blockdev"
)

// ErrRetired fails requests to a disk that has been taken out of service.
var ErrRetired = fmt.Errorf("member is out of service: %w", syscall.EIO)

// ErrNotKept is for an owner that has read back other bytes than it wrote.
var ErrNotKept = fmt.Errorf("the disk does not keep what is written to it: %w", syscall.EIO)

// ErrCancelled ends prefetch that never reached the device. It is no fault.
var ErrCancelled = fmt.Errorf("prefetch was called off: %w", syscall.ECANCELED)

// IsOutage reports whether an error concerns the whole disk, and not some of its sectors.
func IsOutage(err error) bool {
	return err != nil && (errors.Is(err, blockdev.ErrDisconnected) || errors.Is(err, blockdev.ErrWritesLost) ||
		errors.Is(err, ErrRetired) || errors.Is(err, ErrCancelled) || Abandonment(err) != nil)
}

// Abandonment returns the error with which a request was given up while its disk still
// holds it, or nil if err is of another kind.
func Abandonment(err error) *blockdev.AbandonedError {
	if err == nil {
		return nil
	}
	abandoned, _ := errors.AsType[*blockdev.AbandonedError](err)
	return abandoned
}

// IO is one request to a Drive. It can be reused once it has completed, unless it
// ended with a *blockdev.AbandonedError.
type IO struct {
	// Request has an offset on the disk. Its Completion is set by Submit.
	Request blockdev.Request
	// Then gets the result, possibly inside Submit.
	Then blockdev.Completion
	// Fallback, if set, could serve this read too. The read is then abandoned if it is late,
	// so that its submitter asks again, and Then must be Hedgeable.
	Fallback *Drive

	background bool
	// speculative is set if CancelPrefetch may end it.
	speculative bool
	// flushAfter is set while a change with FUA is at the device without it.
	flushAfter bool
	retries    int
	submitted  time.Time
	queued     atomic.Int64  // nanoseconds from submitted until a prefetch reached the device
	startTick  atomic.Uint64 // zero while it waits in the queue
	drive      *Drive
	device     *blockdev.Device // that it last reached
	// The rest is guarded by drive.mu.
	node      list.Node[IO]
	absences  uint64 // the ledger's, when it was last sent
	abandoned bool
	givenUp   chan struct{} // of a late read; closed when the device lets go of it
}

// Started is for the queue to call.
func (io *IO) Started() {
	io.device = io.drive.link.current.Load()
	if io.startTick.Swap(io.drive.watchdog.tick.Load()) == 0 && io.Fallback != nil && io.background {
		io.queued.Store(int64(time.Since(io.submitted)))
	}
}

// Done is for the device to call.
func (io *IO) Done(err error) {
	d := io.drive
	if err != nil && !IsOutage(err) {
		if removed := d.Removed(); removed != nil {
			err = fmt.Errorf("%w: %w", blockdev.ErrDisconnected, removed)
		} else if io.device != d.link.current.Load() { // the disk has come back since
			err = fmt.Errorf("%w: %w", blockdev.ErrDisconnected, err)
		}
	}
	if IsOutage(err) && io.Request.Op != blockdev.OpRead && io.Request.Op != blockdev.OpFlush {
		d.NoteStrayWrites()
	}
	if err == nil || !d.retrier.retry(io, err) {
		d.finish(io, err)
	}
}
