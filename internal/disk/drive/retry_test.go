package drive

import (
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/bubble"
	"ssrd/internal/rig/testdisk"
)

type idleOwner struct{}

func (idleOwner) Fault(*Drive, error)                   {}
func (idleOwner) HoldLimit(*Drive, error) time.Duration { return 0 }

func withDrive(t *testing.T, test func(t *testing.T, disk *testdisk.Disk, d *Drive)) {
	bubble.Test(t, func(t *testing.T) {
		disk := testdisk.New(8*blockdev.BlockBytes, testdisk.Options{})
		d := New(disk.Open(), new(atomic.Int32), idleOwner{})
		defer func() { _ = d.Close() }()
		test(t, disk, d)
	})
}

func startDurableWrite(d *Drive, index int64) blockdev.Waiter {
	answer := blockdev.NewWaiter()
	io := &IO{Request: blockAt(blockdev.OpWrite, index), Then: answer}
	io.Request.FUA, io.Request.Buffers[0][0] = true, 1
	d.Submit(io)
	d.Kick()
	return answer
}

func writeUnflushed(t *testing.T, d *Drive) {
	if err := <-d.Start(blockAt(blockdev.OpWrite, 0), false); err != nil {
		t.Fatal(err)
	}
}

func TestOneErrorOfAWriteWithFUALosesNothing(t *testing.T) {
	for _, unflushed := range []bool{false, true} {
		withDrive(t, func(t *testing.T, disk *testdisk.Disk, d *Drive) {
			if unflushed {
				writeUnflushed(t, d)
			}
			var failed atomic.Bool
			disk.FailIf(syscall.EIO, func(*blockdev.Request) bool { return !failed.Swap(true) })
			if err := <-startDurableWrite(d, 1); err != nil || disk.Volatile(blockdev.BlockBytes) || disk.Peek(blockdev.BlockBytes, 1)[0] != 1 {
				t.Errorf("unflushed %v: the write failed, or is not durable: %v", unflushed, err)
			}
			if flushed := disk.Counters().Flushes > 0; flushed != unflushed {
				t.Errorf("unflushed %v: the disk saw %+v", unflushed, disk.Counters())
			}
			if err := d.Flush(); err != nil {
				t.Errorf("unflushed %v: %v", unflushed, err)
			}
		})
	}
}

func TestAFailedFUAMayHaveLostTheWritesThatPassedIt(t *testing.T) {
	withDrive(t, func(t *testing.T, disk *testdisk.Disk, d *Drive) {
		held := disk.Hold(func(r *blockdev.Request) bool { return r.FUA })
		answer := startDurableWrite(d, 1)
		writeUnflushed(t, d)
		(<-held).Fail(syscall.EIO)
		if <-answer == nil || d.Flush() == nil {
			t.Error("the failure was hidden")
		}
	})
}
