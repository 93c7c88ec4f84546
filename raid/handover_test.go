package raid

import (
	"testing"
	"testing/synctest"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/superblock"
)

// letGo restores a disk's normal service, and runs what it holds.
func (r *rig) letGo(name string) {
	synctest.Wait()
	r.disks[name].Intercept(nil)
	for _, op := range r.disks[name].Pending() {
		op.Run()
	}
	synctest.Wait()
}

// meanwhile starts an action, and returns once everything has come to rest.
func meanwhile(action func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- action() }()
	synctest.Wait()
	return result
}

// beginStalledSwap starts to swap b for c, which takes no data until letGo.
func (r *rig) beginStalledSwap() {
	r.add("c", rigDiskBytes, testdisk.Options{}).Hold(func(q *blockdev.Request) bool {
		return q.Op == blockdev.OpWrite && q.Offset >= superblock.DataOffset
	})
	r.replace(1, "c")
	synctest.Wait()
}

func (r *rig) wantInSlot(slot int, name string) {
	r.Helper()
	if m := r.volume.Status().Members[slot]; m.Path != name || m.State != MemberActive {
		r.Fatalf("want %s active, got %+v", name, m)
	}
}

func TestAMemberThatReturnsAsItsSuccessorTakesOverStaysOut(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.beginStalledSwap()
		r.must(r.volume.Fail(1))
		r.letGo("c")
		bitmaps := r.disks["a"].Hold(isBitmapWrite)
		r.volume.background.Sync(r.volume.mirrors()[0])
		next := func() *testdisk.Op {
			if time.Sleep(time.Second / 2); len(bitmaps) != 1 {
				t.Fatal("the swap is not waiting to store its bitmaps")
			}
			return <-bitmaps
		}
		for op := next(); ; op = next() {
			copied := r.volume.mirrors()[0].Snapshot().UnsyncedBytes() == 0
			if op.Run(); copied {
				break
			}
		}
		endOfSwap := next()
		returned := meanwhile(func() error {
			_, err := r.volume.Replace(1, "b", false)
			return err
		})
		r.must(r.volume.metadata.Commit())
		endOfSwap.Run()
		synctest.Wait()
		r.wantInSlot(1, "c")
		r.letGo("a")
		wantError(t, <-returned, "c has just taken over slot 1")
		r.converge()
		r.wantInSlot(1, "c")
	})
}

func TestACancelThatComesTooLateSaysSo(t *testing.T) {
	withVolume(t, Level0, 2, func(r *rig) {
		r.beginStalledSwap()
		r.disks["a"].Hold(isSuperblockWrite)
		r.letGo("c")
		cancelled := meanwhile(func() error { return r.volume.CancelReplace(1) })
		r.letGo("a")
		wantError(t, <-cancelled, "taking over its slot")
		r.wantInSlot(1, "c")
	})
}

func TestANewMemberIsNotActiveBeforeItHasTheBitmaps(t *testing.T) {
	withRig(t, Level10, 2, func(r *rig) {
		r.open() // with nothing to copy, no write of the rebuild waits behind the bitmaps
		r.must(r.volume.Fail(1))
		r.add("c", rigDiskBytes, testdisk.Options{}).Hold(isBitmapWrite)
		replaced := meanwhile(func() error {
			_, err := r.volume.Replace(1, "c", false)
			return err
		})
		time.Sleep(time.Second)
		r.wantState(StateRebuilding, MemberActive, MemberRebuilding)
		r.letGo("c")
		r.must(<-replaced)
		r.converge()
	})
}

func TestAWriteOfPartOfABlockLeavesItsLostMark(t *testing.T) {
	withPlainVolume(t, Level10, 2, func(r *rig) {
		r.must(r.volume.Fail(1))
		r.unplug("b")
		r.badBlock("a", 0)
		// The first window is copied, but its region is not complete.
		r.add("c", rigDiskBytes, testdisk.Options{}).Hold(func(q *blockdev.Request) bool {
			return q.Op == blockdev.OpWrite && q.Offset == superblock.DataOffset+16*kib
		})
		r.replace(1, "c")
		time.Sleep(time.Second)
		r.letGo("a")
		r.write(512, 512)
		r.letGo("c")
		r.converge()
	})
}

func TestAPassingFaultInReadingItsSuperblockCostsAMemberNothing(t *testing.T) {
	for _, offset := range []int64{superblock.PrimaryOffset, rigBackupOffset} {
		withPlainVolume(t, Level10, 2, func(r *rig) {
			r.must(r.volume.Fail(1))
			r.badBlock("a", 0)
			r.disks["b"].FailIf(errInjected, once(func(q *blockdev.Request) bool { return q.Op == blockdev.OpRead && q.Offset == offset }))
			r.replace(1, "b")
			r.converge()
		})
	}
}
