package blockdev

import (
	"fmt"
	"syscall"
)

// ErrDisconnected fails a request while a device's link is down. The device is trying
// to reconnect, and the same request may be sent again. A flush ends with it only if
// no completed change was waiting for one.
var ErrDisconnected = fmt.Errorf("disconnected: %w", syscall.EIO)

// ErrWritesLost says that a link was lost while completed changes were not yet flushed.
// The device fails every request with it, up to and including the next OpFlush, so that
// no read shows old bytes before the caller knows of the loss.
var ErrWritesLost = fmt.Errorf("the connection was lost with writes not yet flushed: %w", syscall.EIO)

// ErrWritesDropped says that a disk was away, and that only Provisional writes were waiting for a
// flush. A volume tells one Provisional flush, whose submitter must repeat all such writes since
// the last that succeeded. So there can be only one submitter, with one flush at a time.
var ErrWritesDropped = fmt.Errorf("a disk was away, so unflushed writes will be repeated: %w", syscall.EIO)

// Removable is a Device that can tell that its disk has gone.
type Removable interface {
	// Removed says why the disk is gone, or returns nil. It does no I/O, so it neither
	// blocks nor wakes a disk that sleeps.
	Removed() error
}

// Reconnecting is a Device that mends a broken link by itself.
type Reconnecting interface {
	// LinkState does no I/O.
	LinkState() LinkState
}

// LinkState says whether a Reconnecting device can reach its disk.
type LinkState int32

const (
	// LinkUp lasts until a break has been noticed.
	LinkUp LinkState = iota
	// LinkBroken may be no more than a server that restarts.
	LinkBroken
	// LinkLost follows a failed try to reconnect, later than such a restart takes.
	LinkLost
)

// AbandonedUntil is the error of a read that several disks hold, each until its channel is closed.
func AbandonedUntil(released []<-chan struct{}) *AbandonedError {
	if len(released) == 1 {
		return &AbandonedError{Released: released[0]}
	}
	all := make(chan struct{})
	go func() {
		for _, channel := range released {
			<-channel
		}
		close(all)
	}()
	return &AbandonedError{Released: all}
}
