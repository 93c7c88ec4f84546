package modeldisk

import (
	"fmt"

	"golang.org/x/sys/unix"

	"ssrd/internal/disk/blockdev"
)

// dataOffset is where a member's share of the volume begins.
const dataOffset = 1 << 20

// MemberBytes leaves room for the metadata of a member with dataBytes of the volume.
func MemberBytes(dataBytes int64) int64 { return dataBytes + dataBytes/512 + 64<<20 }

// Forgetful gives a model disk the content of an array's member. It keeps the metadata, but the
// volume's data always reads as zeros, so that hours of writes fit in memory.
type Forgetful struct {
	blockdev.Device
	dataEnd int64
	memory  []byte // of all but the data
}

// NewForgetful needs a model of MemberBytes.
func NewForgetful(model blockdev.Device, dataBytes int64) (*Forgetful, error) {
	memory, err := unix.Mmap(-1, 0, int(model.Info().SizeBytes-dataBytes), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil, fmt.Errorf("memory for a model disk: %w", err)
	}
	return &Forgetful{model, dataOffset + dataBytes, memory}, nil
}

// Free ends the disk. No request may be submitted during it or later.
func (f *Forgetful) Free() error { return unix.Munmap(f.memory) }

// Submit implements blockdev.Device.
func (f *Forgetful) Submit(r *blockdev.Request) {
	if r.Op == blockdev.OpZero {
		f.eachKept(r.Offset, r.Length, func(kept []byte, _ int64) { clear(kept) })
	}
	offset := r.Offset
	for _, buffer := range r.Buffers {
		if r.Op == blockdev.OpRead {
			clear(buffer)
		}
		f.eachKept(offset, int64(len(buffer)), func(kept []byte, skipped int64) {
			if r.Op == blockdev.OpRead {
				copy(buffer[skipped:], kept)
			} else {
				copy(kept, buffer[skipped:])
			}
		})
		offset += int64(len(buffer))
	}
	f.Device.Submit(r)
}

// eachKept visits the memory of those parts of a range that lie before and after the data.
func (f *Forgetful) eachKept(offset, length int64, visit func(kept []byte, skippedBytes int64)) {
	end := offset + length
	if offset < dataOffset {
		visit(f.memory[offset:min(end, dataOffset)], 0)
	}
	if start, tail := max(offset, f.dataEnd), f.memory[dataOffset:]; start < end {
		visit(tail[start-f.dataEnd:end-f.dataEnd], start-offset)
	}
}
