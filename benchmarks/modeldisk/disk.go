// Package modeldisk gives the disks of package diskmodel content, and serves them over NBD.
package modeldisk

import (
	"bytes"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/study/diskmodel"
)

// dataOffset is where a member's share of the volume begins.
const dataOffset = 1 << 20

// MemberBytes leaves room for the metadata of a member with dataBytes of the volume.
func MemberBytes(dataBytes int64) int64 { return dataBytes + dataBytes/512 + 64<<20 }

// Kind is how a disk behaves.
type Kind struct {
	Model diskmodel.Model
	// Everything takes Slowdown times as long. Zero counts as one.
	Slowdown int
	// ForgetBytes after the first MiB are not kept and read as Filler, so that hours of writes to
	// a member fit in memory.
	ForgetBytes int64
	Filler      byte
	// Shrink divides the write cache, for a benchmark that divides all other sizes and times. Zero counts as one.
	Shrink int
}

// Disk reads and writes a file at the pace of a model. Nothing is made durable, and the file
// should be in memory.
type Disk struct {
	*diskmodel.Live
	file      *os.File
	forgetEnd int64
	filler    []byte
}

// New returns a disk of the file's size. The caller closes the file after the last request.
func New(file *os.File, kind Kind, newAlarm func(ring func()) diskmodel.Alarm) (*Disk, error) {
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if info.Size() == 0 {
		return nil, fmt.Errorf("%s is empty: give it the disk's size with truncate", file.Name())
	}
	if hardDisk, caches := kind.Model.(diskmodel.Mechanics); caches {
		hardDisk.WriteCacheBytes /= int64(max(kind.Shrink, 1))
		kind.Model = hardDisk
	}
	live := diskmodel.NewLive(kind.Model, info.Size(), max(kind.Slowdown, 1), newAlarm)
	return &Disk{live, file, dataOffset + kind.ForgetBytes, bytes.Repeat([]byte{kind.Filler}, 16<<10)}, nil
}

// Submit implements blockdev.Device.
func (d *Disk) Submit(r *blockdev.Request) {
	timed := *r
	if err := d.carryOut(r); err != nil {
		timed.Completion = blockdev.CompletionFunc(func(error) { r.Completion.Done(err) })
	}
	d.Live.Submit(&timed)
}

func (d *Disk) carryOut(r *blockdev.Request) (err error) {
	if r.Op == blockdev.OpZero {
		return unix.Fallocate(int(d.file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, r.Offset, r.Length)
	}
	offset := r.Offset
	for _, buffer := range r.Buffers {
		if err == nil && r.Op == blockdev.OpRead {
			err = d.read(buffer, offset)
		} else if err == nil {
			err = d.writeKept(buffer, offset)
		}
		offset += int64(len(buffer))
	}
	return err
}

// read asks the file only if some of the range is kept.
func (d *Disk) read(p []byte, offset int64) (err error) {
	length := int64(len(p))
	forgotten := p[min(max(dataOffset-offset, 0), length):min(max(d.forgetEnd-offset, 0), length)]
	if len(forgotten) < len(p) {
		_, err = d.file.ReadAt(p, offset)
	}
	for len(forgotten) > 0 {
		forgotten = forgotten[copy(forgotten, d.filler):]
	}
	return err
}

// writeKept writes those parts of p that lie before and after what is forgotten.
func (d *Disk) writeKept(p []byte, offset int64) (err error) {
	if offset < dataOffset {
		_, err = d.file.WriteAt(p[:min(int64(len(p)), dataOffset-offset)], offset)
	}
	if skipped := max(d.forgetEnd-offset, 0); err == nil && skipped < int64(len(p)) {
		_, err = d.file.WriteAt(p[skipped:], offset+skipped)
	}
	return err
}
