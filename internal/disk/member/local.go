package member

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"ssrd/internal/disk/blockdev"
)

// local is a file or block device.
type local struct {
	file     *file
	readOnly bool
	aligner  aligner
	workers  *workers
	port     *port // nil without AIO

	closed atomic.Bool
	// users counts requests in flight, and one more until Close. The descriptor
	// stays open while there are any, or its number could come to mean another file.
	users atomic.Int64
}

func openLocal(path string, engine *engine, o Options) (blockdev.Device, error) {
	file, err := openFile(path, o)
	if err != nil {
		return nil, err
	}
	d := &local{file: file, readOnly: o.ReadOnly, aligner: aligner{file, file.grain, newBounces()}}
	d.users.Store(1)
	d.workers = newWorkers(func(r *blockdev.Request) { d.finish(r, d.run(r)) })
	if engine != nil && !file.info.Buffered && file.knowsNoWait() {
		d.port = engine.newPort(d)
	}
	return d, nil
}

func (d *local) Info() blockdev.Info {
	info := d.file.info
	info.SizeBytes = d.file.sizeBytes.Load()
	return info
}

func (d *local) Grow(wantBytes int64) (sizeBytes int64, err error) {
	err = os.ErrClosed
	if d.hold() {
		err = errors.Join(d.file.grow(wantBytes, d.readOnly), d.release())
	}
	if err != nil {
		err = fmt.Errorf("grow %s: %w", d.file.info.Name, err)
	}
	return d.file.sizeBytes.Load(), err
}

func (d *local) Removed() error {
	if !d.hold() {
		return nil
	}
	reason := d.file.removed()
	_ = d.release() // fails only after Close, when there is nobody to tell
	return reason
}

func (d *local) Submit(r *blockdev.Request) {
	switch {
	case !d.hold():
		go r.Completion.Done(describe(d.file.info.Name, r, os.ErrClosed))
	case d.suitsAIO(r):
		d.port.submit(r)
	default:
		d.workers.submit(r)
	}
}

// suitsAIO leaves FUA to the workers, so that every report of lost writes passes
// through the flushGroup.
func (d *local) suitsAIO(r *blockdev.Request) bool {
	isTransfer := r.Op == blockdev.OpRead || r.Op == blockdev.OpWrite && !r.FUA
	return d.port != nil && isTransfer && r.Length > 0 && len(r.Buffers) <= maxIovecs &&
		d.file.grain.fits(r) && validate(r, d.file.sizeBytes.Load(), d.readOnly) == nil
}

func (d *local) Kick() {
	if d.port != nil {
		d.port.kick()
	}
}

func (d *local) run(r *blockdev.Request) error {
	if d.closed.Load() {
		return os.ErrClosed
	}
	if err := validate(r, d.file.sizeBytes.Load(), d.readOnly); err != nil {
		return err
	}
	if err := d.aligner.run(r); err != nil || d.readOnly || !needsFlush(r) {
		return err
	}
	return d.file.flushes.flush()
}

func needsFlush(r *blockdev.Request) bool {
	return r.Op == blockdev.OpFlush || r.FUA && r.Op != blockdev.OpRead
}

// finish lets go first, so that a caller who then closes the device can reopen it.
func (d *local) finish(r *blockdev.Request, err error) {
	_ = d.release() // Close has returned already, so there is nobody to tell
	r.Completion.Done(describe(d.file.info.Name, r, err))
}

func (d *local) Extents(offset, length int64) ([]blockdev.Extent, error) {
	if err := validate(&blockdev.Request{Offset: offset, Length: length}, d.file.sizeBytes.Load(), true); err != nil {
		return nil, err
	}
	if !d.hold() {
		return nil, os.ErrClosed
	}
	extents := d.file.extents(offset, length)
	return extents, d.release()
}

func (d *local) Uncache(offset, length int64) {
	if d.hold() {
		_ = unix.Fadvise(d.file.fd, offset, length, unix.FADV_DONTNEED) // it is only advice
		_ = d.release()                                                 // Close has returned already
	}
}

func (d *local) hold() bool {
	for {
		users := d.users.Load()
		if users == 0 || d.closed.Load() {
			return false
		}
		if d.users.CompareAndSwap(users, users+1) {
			return true
		}
	}
}

func (d *local) release() error {
	if d.users.Add(-1) > 0 {
		return nil
	}
	if d.port != nil {
		d.port.engine.release()
	}
	return d.file.release()
}

func (d *local) Close() error {
	if d.closed.Swap(true) {
		return nil
	}
	if d.port != nil {
		d.port.giveUpWaiting()
	}
	d.workers.close()
	return d.release()
}
