package measure

import (
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"syscall"

	"ssrd/internal/disk/blockdev"
)

// disk lets only reads through to a device, whatever the controller may want to repair. A read
// that fails ends the run.
type disk struct {
	blockdev.Device
	fail                 func(error)
	random               *rand.Rand // for its probes
	hasHoles             atomic.Bool
	readBytes, openReads atomic.Int64
}

// Submit implements blockdev.Device.
func (d *disk) Submit(r *blockdev.Request) {
	switch r.Op {
	case blockdev.OpRead:
		counted := *r
		counted.Completion = blockdev.CompletionFunc(func(err error) {
			if err != nil {
				d.fail(fmt.Errorf("cannot read %s at byte %d: %w", d.Info().Name, r.Offset, err))
			}
			d.readBytes.Add(r.Length)
			d.openReads.Add(-1)
			r.Completion.Done(err)
		})
		d.openReads.Add(1)
		d.Device.Submit(&counted)
	case blockdev.OpFlush:
		go r.Completion.Done(nil)
	default:
		go r.Completion.Done(syscall.EROFS)
	}
}

// Close leaves the device open, since each load has a controller of its own.
func (*disk) Close() error { return nil }

func (d *disk) startRead(p []byte, offset int64, done blockdev.Completion) {
	d.Submit(&blockdev.Request{Offset: offset, Length: int64(len(p)), Buffers: [][]byte{p}, Completion: done})
	d.Kick()
}

// lookForHoles asks about a few places. It is enough that a quarter of them have no data.
func (d *disk) lookForHoles() {
	const places = 16
	mapper, canMap := d.Device.(blockdev.Mapper)
	for place, holes := int64(0), 0; canMap && place < places && !d.hasHoles.Load(); place++ {
		extents, err := mapper.Extents(blockdev.RoundDown(d.Info().SizeBytes/places*place), blockdev.BlockBytes)
		if err != nil {
			return
		}
		if extents[0].Hole || extents[0].Zero {
			holes++
		}
		d.hasHoles.Store(holes >= places/4)
	}
}
