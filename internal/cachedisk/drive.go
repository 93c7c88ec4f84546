package cachedisk

import (
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
)

// faultPolicy is what the drives of one Cache share.
type faultPolicy struct {
	hangTimeout time.Duration
	// onTrouble is called when a disk fails or becomes worn, and must not block.
	onTrouble func()
	copies    logCopies
}

// unattended is for disks whose faults need no answer but an error.
func unattended() *faultPolicy {
	return &faultPolicy{hangTimeout: defaultHangTimeout, onTrouble: func() {}}
}

// cacheDrive owns the drive of an open cache disk, and says what its faults mean. A disk that has
// failed takes no more writes in this run. It is still read, since the checksums in memory show
// whether it is right. So when the last copy of the log is back from an outage, the drain saves
// each record that has survived.
type cacheDrive struct {
	drive  *drive.Drive
	policy *faultPolicy
	closed chan struct{}

	fault      atomic.Pointer[error] // the first
	wrongReads atomic.Int64
	needsKick  atomic.Bool
	// cutOff is set once a read has failed for an outage, which says nothing of its sectors.
	cutOff atomic.Bool
	// source is set once a start reads the log from it, and hung once it has hung.
	source, hung atomic.Bool

	mu     sync.Mutex
	header header.Header
}

func newCacheDrive(device blockdev.Device, policy *faultPolicy) *cacheDrive {
	c := &cacheDrive{policy: policy, closed: make(chan struct{})}
	c.drive = drive.New(device, new(atomic.Int32), c)
	c.drive.Distrust() // a process that was killed may have left writes in the disk's cache
	return c
}

// Info describes the device.
func (c *cacheDrive) Info() blockdev.Info { return c.drive.Info }

// transfer is a request on its way through the drive.
type transfer struct {
	io    drive.IO
	owner *cacheDrive
	then  blockdev.Completion
}

// Submit starts a request, which may complete inside Submit, and may end with a
// *blockdev.AbandonedError. A write or flush that fails has failed the disk.
func (c *cacheDrive) Submit(r *blockdev.Request) {
	if err := c.failure(); err != nil && r.Op != blockdev.OpRead {
		r.Completion.Done(err)
		return
	} else if err != nil && (c.drive.HoldsAbandoned() || c.hung.Load() && c.policy.copies.current() == nil) {
		c.cutOff.Store(true)
		r.Completion.Done(fmt.Errorf("%w: %w", blockdev.ErrDisconnected, err))
		return
	}
	t := &transfer{owner: c, then: r.Completion}
	t.io.Request, t.io.Then = *r, t
	c.drive.Submit(&t.io)
	c.needsKick.Store(true)
}

// Done takes the drive's answer.
func (t *transfer) Done(err error) {
	switch isRead := t.io.Request.Op == blockdev.OpRead; {
	case isRead && drive.IsOutage(err):
		t.owner.cutOff.Store(true)
	case isRead && err != nil:
		t.owner.noteWear()
	case !isRead && err == nil:
		err = t.owner.failure() // it may lie behind records that were lost
	}
	t.then.Done(err)
}

// Kick starts what was submitted.
func (c *cacheDrive) Kick() {
	if c.needsKick.Load() && c.needsKick.Swap(false) {
		c.drive.Kick()
	}
}

// HeaderWrite changes the disk's header, and returns the request that stores it durably.
// Only one such request may be in flight on a disk.
func (c *cacheDrive) HeaderWrite(change func(*header.Header)) blockdev.Request {
	c.mu.Lock()
	defer c.mu.Unlock()
	change(&c.header)
	c.header.Sequence++
	return blockdev.Request{Op: blockdev.OpWrite, FUA: true, Offset: header.Offset, Length: header.Bytes, Buffers: [][]byte{c.header.Encode()}}
}

// Fault implements drive.Owner.
func (c *cacheDrive) Fault(_ *drive.Drive, err error) { c.Fail(err) }

// HoldLimit implements drive.Owner. Only the last copy of the log is waited for.
func (c *cacheDrive) HoldLimit(d *drive.Drive, cause error) time.Duration {
	last := c.policy.copies.dropUnlessLast(c)
	if !last || d.Removed() != nil { // a disk that was pulled is taken back only to be read
		c.Fail(cause)
	}
	if !last {
		return 0
	}
	return c.policy.hangTimeout
}

// watch fails the disk if it hangs, and returns when it is closed. Requests then wait only if the
// disk may have the only copy of some data. A start asks a disk that has hung for nothing more, since
// each read could take another timeout. The drain does, so such a disk is kept.
func (c *cacheDrive) watch() {
	c.drive.Watch(c.policy.hangTimeout, c.closed, func(d *drive.Drive) {
		c.hung.Store(true)
		c.Fail(fmt.Errorf("no answer for %v: %w", c.policy.hangTimeout, syscall.EIO))
		log := c.policy.copies.current()
		if log == nil && !c.source.Load() {
			d.Retire() // nothing on it is worth another timeout
		}
		needed := log != nil && c.policy.copies.dropUnlessLast(c) && log.Stats().DirtyBytes > 0
		if !d.Abort() && !needed {
			d.Abandon()
		}
	}, func() { c.HoldLimit(c.drive, blockdev.ErrDisconnected) }) // as a request would, so that any but the last copy is dropped
}

// Fail stops writes to the disk.
func (c *cacheDrive) Fail(cause error) {
	if c.fault.CompareAndSwap(nil, &cause) {
		c.policy.copies.dropUnlessLast(c)
		c.policy.onTrouble()
	}
}

// failure is why the disk takes no more writes, or nil.
func (c *cacheDrive) failure() error {
	if fault := c.fault.Load(); fault != nil {
		return *fault
	}
	return nil
}

// Failed reports whether the disk takes no more writes. It takes no lock.
func (c *cacheDrive) Failed() bool { return c.fault.Load() != nil }

// NoteBadRead counts a read that gave wrong bytes.
func (c *cacheDrive) NoteBadRead() {
	c.wrongReads.Add(1)
	c.noteWear()
}

func (c *cacheDrive) noteWear() {
	if c.drive.NoteBadRead() {
		c.policy.onTrouble()
	}
}

// Sound reports whether the disk has neither failed nor worn out. It takes no lock.
func (c *cacheDrive) Sound() bool { return c.fault.Load() == nil && !c.drive.Worn() }

// Troubled reports whether the log should be read from another disk first.
func (c *cacheDrive) Troubled() bool {
	if c.failure() != nil {
		return !c.policy.copies.dropUnlessLast(c)
	}
	return c.drive.Worn()
}

// Close releases the device, and ends watch.
func (c *cacheDrive) Close() error {
	close(c.closed)
	return c.drive.Close()
}
