package drive

import (
	"testing"
	"testing/synctest"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/testdisk"
)

func writeBlock(d *Drive, index int64, provisional bool) <-chan error {
	r := blockAt(blockdev.OpWrite, index)
	r.Provisional, r.Buffers[0][0] = provisional, 1
	return d.Start(r, false)
}

func succeed(t *testing.T, answer <-chan error) {
	t.Helper()
	if err := <-answer; err != nil {
		t.Fatal(err)
	}
}

func restart(disk *testdisk.Disk, d *Drive) {
	disk.Intercept(nil)
	disk.Unplug()
	disk.PowerCutLosingAll()
	d.Reattach(disk.Open())
}

func TestAnAbsenceFailsFlushesUnlessAllUnflushedWritesAreProvisional(t *testing.T) {
	for _, c := range []struct {
		flushedFinal, unflushedFinal, wantLoss bool
	}{{false, false, false}, {true, false, false}, {false, true, true}} {
		withDrive(t, func(t *testing.T, disk *testdisk.Disk, d *Drive) {
			succeed(t, writeBlock(d, 0, !c.flushedFinal))
			succeed(t, d.Start(blockdev.Request{Op: blockdev.OpFlush}, false))
			succeed(t, writeBlock(d, 1, !c.unflushedFinal))
			succeed(t, writeBlock(d, 2, true))
			restart(disk, d)
			if first, second := d.Flush(), d.Flush(); (first != nil) != c.wantLoss || (second != nil) != c.wantLoss {
				t.Errorf("%+v: flushes end with %v and %v", c, first, second)
			}
		})
	}
}

// lateDevice keeps back its answers.
type lateDevice struct {
	blockdev.Device
	answers chan func()
}

func (l lateDevice) Submit(r *blockdev.Request) {
	passed := *r
	passed.Completion = blockdev.CompletionFunc(func(err error) { l.answers <- func() { r.Completion.Done(err) } })
	l.Device.Submit(&passed)
}

func TestAWriteWhoseAnswerStraddlesAnAbsenceIsRepeated(t *testing.T) {
	withDrive(t, func(t *testing.T, disk *testdisk.Disk, d *Drive) {
		late := lateDevice{disk.Open(), make(chan func())}
		d.Reattach(late)
		writeBlock(d, 0, true)
		(<-late.answers)()
		answer := writeBlock(d, 1, false)
		deliver := <-late.answers
		restart(disk, d)
		deliver()
		if err := <-answer; err != nil || d.Flush() != nil || disk.Peek(blockdev.BlockBytes, 1)[0] != 1 {
			t.Errorf("the write failed, or is gone: %v", err)
		}
	})
}

type patientOwner struct{ idleOwner }

func (patientOwner) HoldLimit(*Drive, error) time.Duration { return time.Minute }

func TestFUAOutlastsAnAbsenceBetweenItsTwoSteps(t *testing.T) {
	for _, failsAfterReturn := range []bool{false, true} {
		withDrive(t, func(t *testing.T, disk *testdisk.Disk, d *Drive) {
			d.owner = patientOwner{}
			succeed(t, writeBlock(d, 0, true))
			flushes := disk.Hold(func(r *blockdev.Request) bool { return r.Op == blockdev.OpFlush })
			answer := startDurableWrite(d, 1)
			flush := <-flushes
			if disk.Unplug(); !failsAfterReturn {
				flush.Run()
				synctest.Wait()
			}
			if restart(disk, d); failsAfterReturn {
				flush.Run()
			}
			if err := <-answer; err != nil || disk.Volatile(blockdev.BlockBytes) || disk.Peek(blockdev.BlockBytes, 1)[0] != 1 {
				t.Errorf("the write failed, or is not durable: %v", err)
			}
		})
	}
}
