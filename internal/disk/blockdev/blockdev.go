// Package blockdev is the one block-device interface in ssrd. Real members,
// test disks and model disks all implement it.
//
// It is asynchronous, so that requests reach the kernel in batches and so that
// the serving code can run in virtual time on a single goroutine.
package blockdev

import (
	"errors"
	"fmt"
)

// BlockBytes is the largest sector size that a device may have.
const BlockBytes = 4096

// Op says what a Request does.
type Op uint8

// The operations of a device.
const (
	OpRead Op = iota
	OpWrite
	// OpFlush makes durable every change that completed before it was submitted.
	OpFlush
	// OpZero makes a range read as zeros.
	OpZero
	// OpTrim is advice that a range is unused. Its content becomes undefined.
	OpTrim
)

// ErrSlowZero refuses a Fast OpZero that would be no quicker than writing.
// Nothing has changed, and the device is healthy.
var ErrSlowZero = fmt.Errorf("cannot zero faster than by writing: %w", errors.ErrUnsupported)

// Completion receives the result of a request. Done must not block: it runs on
// a goroutine that completes other requests too. It may submit new ones.
type Completion interface {
	Done(err error)
}

// CompletionFunc adapts a function to Completion.
type CompletionFunc func(err error)

// Done calls f.
func (f CompletionFunc) Done(err error) { f(err) }

// Request is one operation. It and its buffers belong to the device from Submit
// until Done is called; the device changes neither its fields nor the Buffers
// slice. Offsets, lengths and buffers need no alignment, but aligned ones are
// faster.
type Request struct {
	Op     Op
	FUA    bool // the change is durable before it completes
	NoHole bool // OpZero keeps the range allocated
	Fast   bool // OpZero fails with ErrSlowZero rather than write
	Stream bool // OpRead is part of a sequential stream, so a cache should not keep it
	// Metadata is no client's. A read does not make writes give way, and a write gives way to no read.
	Metadata bool
	// Provisional marks a write that its submitter can repeat. A disk's absence may then drop it
	// without failing any flush but the submitter's next Provisional one: see ErrWritesDropped.
	Provisional bool
	Offset      int64
	Length      int64
	// Buffers are filled or written in order. Their lengths add up to Length.
	Buffers    [][]byte
	Completion Completion
}

// Info holds the facts about a device. Only a Grower changes one, the size, while it is open.
type Info struct {
	Name        string // path or URI, for messages
	SizeBytes   int64
	SectorBytes int
	// FastZero is set when a Fast OpZero of whole blocks is expected to work.
	FastZero bool
	// Buffered is set when I/O goes through the kernel's page cache.
	Buffered bool
	// Discards is set when OpTrim reaches the disk, and is not just dropped.
	Discards bool
	// Rotational is set when the disk says that it has to seek.
	Rotational bool
	// Image is set for a regular file. Other tools take its sectors to have 512 bytes, whatever SectorBytes is.
	Image bool
}

// Device is safe for concurrent use. Requests in flight are not ordered.
//
// A caller never has two changes in flight that touch the same BlockBytes
// block, so a device may read, modify and write a sector without a lock.
type Device interface {
	Info() Info
	// Submit queues a request without blocking. Its Completion is called exactly
	// once, and never from inside Submit or Kick. The caller bounds how many are
	// in flight.
	Submit(r *Request)
	// Kick starts what was submitted. Until then a request may wait for others
	// to join its batch. It is cheap when nothing waits.
	Kick()
	// Close releases the device. Requests in flight fail or finish; Close does
	// not wait for ones that hang.
	Close() error
}

// Extent is a run of bytes that are all a hole, all allocated zeros, or all possibly data.
type Extent struct {
	Length int64
	Hole   bool // unallocated, and reads as zeros
	Zero   bool // allocated, and reads as zeros; never set together with Hole
}

// Mapper is a Device that knows where its holes are.
type Mapper interface {
	// Extents blocks, and describes a non-empty prefix of the range. It reflects
	// every change that has completed. When in doubt it reports data.
	Extents(offset, length int64) ([]Extent, error)
}

// Aborter is a Device that can give up on requests that hang.
type Aborter interface {
	// Abort promptly fails every request in flight. Changes that were not flushed
	// may be lost, so the next OpFlush fails if there were any.
	Abort()
}

// AbandonedError completes a read that a hung disk still holds. The disk may
// write to the buffers until Released is closed, so they must not be reused
// before then. The same read with other buffers goes to another disk.
type AbandonedError struct {
	Released <-chan struct{}
}

func (*AbandonedError) Error() string { return "read abandoned on a disk that hangs" }

// ErrNoGoodCopy is wrapped by the failure to read, or to change part of, a block that is
// damaged on every disk. Writing the whole block heals it.
var ErrNoGoodCopy = errors.New("no good copy")

// Grower is a Device whose disk can become larger while it is open.
type Grower interface {
	// Grow measures the disk again, and first extends a file to wantBytes if it is
	// shorter. It blocks. Afterwards Info has the new size, which is never smaller.
	Grow(wantBytes int64) (sizeBytes int64, err error)
}

// Uncacher is a Device that may be Buffered.
type Uncacher interface {
	// Uncache drops the flushed pages of a range from the kernel's cache.
	Uncache(offset, length int64)
}
