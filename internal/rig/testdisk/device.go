package testdisk

import (
	"bytes"
	"fmt"
	"slices"

	"ssrd/internal/disk/blockdev"
)

type device struct {
	disk *Disk
	// These are guarded by the disk's mutex.
	closed     bool
	unplugged  bool
	lostWrites bool
}

type remoteDevice struct{ *device }

// Open returns a new device on the disk.
func (d *Disk) Open() blockdev.Device {
	d.mu.Lock()
	defer d.mu.Unlock()
	opened := &device{disk: d}
	d.open = append(d.open, opened)
	if d.options.Remote {
		return remoteDevice{opened}
	}
	return opened
}

func (v *device) Info() blockdev.Info {
	o := v.disk.options
	return blockdev.Info{Name: o.Name, SizeBytes: v.disk.sizeBytes, SectorBytes: o.SectorBytes, FastZero: !o.Plain}
}

func (v *device) Submit(r *blockdev.Request) {
	d, op := v.disk, &Op{Request: *r, device: v}
	if r.Op == blockdev.OpWrite {
		op.data = bytes.Join(r.Buffers, nil)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.checkContract(op)
	op.flushCovers = d.medium.changes
	if v.closed || v.lostWrites && r.Op == blockdev.OpFlush {
		op.applied, op.err, v.lostWrites = true, ErrGone, false
	}
	d.inFlight = append(d.inFlight, op)
}

func (d *Disk) checkContract(op *Op) {
	r := &op.Request
	if r.Op == blockdev.OpFlush {
		return
	}
	var buffered int64
	for _, buffer := range r.Buffers {
		buffered += int64(len(buffer))
	}
	carriesData := r.Op == blockdev.OpRead || r.Op == blockdev.OpWrite
	if r.Offset < 0 || r.Length <= 0 || r.Offset+r.Length > d.sizeBytes || carriesData && buffered != r.Length {
		panic(fmt.Sprintf("testdisk: bad request of %d bytes at %d, with %d in buffers", r.Length, r.Offset, buffered))
	}
	for _, other := range d.inFlight {
		if o := &other.Request; changes(r) && changes(o) && other.err == nil &&
			r.Offset/pageBytes <= (o.Offset+o.Length-1)/pageBytes && o.Offset/pageBytes <= (r.Offset+r.Length-1)/pageBytes {
			panic(fmt.Sprintf("testdisk: changes at %d and %d are in flight in one block", r.Offset, o.Offset))
		}
	}
}

func changes(r *blockdev.Request) bool { return r.Op != blockdev.OpRead && r.Op != blockdev.OpFlush }

func (v *device) Kick() {
	d := v.disk
	d.mu.Lock()
	defer d.mu.Unlock()
	var batch []*Op
	for _, op := range d.inFlight {
		if !op.kicked {
			op.kicked = true
			batch = append(batch, op)
		}
	}
	decide := d.intercept
	if decide == nil {
		decide = (*Op).Run
	}
	if len(batch) > 0 && !d.options.Manual {
		go func() {
			for _, op := range batch {
				decide(op)
			}
		}()
	}
}

// Close leaves held requests held, like a disk that hangs.
func (v *device) Close() error {
	v.disk.mu.Lock()
	defer v.disk.mu.Unlock()
	v.closed = true
	v.disk.open = slices.DeleteFunc(v.disk.open, func(other *device) bool { return other == v })
	return nil
}

func (v *device) Removed() error {
	v.disk.mu.Lock()
	defer v.disk.mu.Unlock()
	if v.unplugged {
		return ErrGone
	}
	return nil
}

func (v *device) Extents(offset, length int64) ([]blockdev.Extent, error) {
	if v.disk.options.Plain {
		return []blockdev.Extent{{Length: length}}, nil
	}
	v.disk.mu.Lock()
	defer v.disk.mu.Unlock()
	return v.disk.medium.extents(offset, length), nil
}

// SetLinkState changes what the devices of a remote disk report, and nothing else.
func (d *Disk) SetLinkState(state blockdev.LinkState) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.linkState = state
}

func (v remoteDevice) LinkState() blockdev.LinkState {
	v.disk.mu.Lock()
	defer v.disk.mu.Unlock()
	return v.disk.linkState
}

func (v remoteDevice) Abort() {
	d := v.disk
	d.mu.Lock()
	v.lostWrites = v.lostWrites || len(d.medium.older) > 0
	d.mu.Unlock()
	for _, op := range d.Pending() {
		if op.device == v.device {
			op.Fail(ErrGone)
		}
	}
}
