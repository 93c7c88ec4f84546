package drive

import (
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/bubble"
	"ssrd/internal/rig/testdisk"
)

type faultlessOwner struct{ t *testing.T }

func (o faultlessOwner) Fault(_ *Drive, err error)           { o.t.Errorf("a fault: %v", err) }
func (faultlessOwner) HoldLimit(*Drive, error) time.Duration { return 0 }

func blockAt(op blockdev.Op, index int64) blockdev.Request {
	const length = blockdev.BlockBytes
	return blockdev.Request{Op: op, Offset: index * length, Length: length, Buffers: [][]byte{blockdev.AlignedBuffer(length)}}
}

// A repair takes a failed read for a bad sector, and counts on a failed write to drop its
// member. So neither may ever end as cancelled.
func TestOnlyPrefetchIsCancelled(t *testing.T) {
	const blocks = 7
	for name, cancel := range map[string]func(*Drive){
		"all at once": (*Drive).CancelPrefetch,
		"one by one": func(d *Drive) {
			for index := range int64(blocks) {
				d.Withdraw(index * blockdev.BlockBytes)
			}
		},
	} {
		bubble.Test(t, func(t *testing.T) {
			disk := testdisk.New(blocks*blockdev.BlockBytes, testdisk.Options{})
			d := New(disk.Open(), new(atomic.Int32), faultlessOwner{t})
			defer func() { _ = d.Close() }()
			// Background work waits in the queue while demand is at the disk.
			held := disk.Hold(func(r *blockdev.Request) bool { return r.Offset == 0 })
			demand := d.Start(blockAt(blockdev.OpRead, 0), false)
			prefetch, tableRead, tableWrite := blockdev.NewWaiter(), blockdev.NewWaiter(), blockdev.NewWaiter()
			d.Prefetch(&IO{Request: blockAt(blockdev.OpRead, 6), Then: prefetch})
			d.StartMetadata(blockdev.OpRead, blockdev.AlignedBuffer(blockdev.BlockBytes), 2*blockdev.BlockBytes, true, tableRead)
			d.StartMetadata(blockdev.OpWrite, blockdev.AlignedBuffer(blockdev.BlockBytes), 3*blockdev.BlockBytes, true, tableWrite)
			needed := []<-chan error{demand, tableRead, tableWrite, d.Start(blockAt(blockdev.OpRead, 4), true), d.Start(blockAt(blockdev.OpWrite, 5), true)}

			cancel(d)
			(<-held).Run()
			if err := <-prefetch; !errors.Is(err, ErrCancelled) {
				t.Errorf("%s: the prefetch ended with %v", name, err)
			}
			for i, answer := range needed {
				if err := <-answer; err != nil {
					t.Errorf("%s: request %d ended with %v", name, i, err)
				}
			}
			if got := disk.Counters(); got.Reads != 3 || got.Writes != 2 {
				t.Errorf("%s: the disk saw %+v", name, got)
			}
		})
	}
}
