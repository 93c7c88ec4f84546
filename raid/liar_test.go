package raid

import (
	"bytes"
	"slices"
	"syscall"
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/superblock"
)

// dropChanges makes a disk answer the changes that touch a range as if it had made them.
func (r *rig) dropChanges(name string, memberOffset, length int64) {
	r.disks[name].Intercept(func(op *testdisk.Op) {
		if q := op.Request; q.Op != blockdev.OpRead && q.Op != blockdev.OpFlush && q.Offset < memberOffset+length && memberOffset < q.Offset+q.Length {
			op.Refuse(nil)
		} else {
			op.Run()
		}
	})
}

// catchLying has b drop a write whose bits are then cleared, and then all writes until it is caught.
// It is left out of reach.
func (r *rig) catchLying() (liar *testdisk.Disk) {
	r.Helper()
	r.misdirect("b", superblock.DataOffset+3*rigRegionBytes, -1)
	r.write(3*rigRegionBytes, block)
	r.idle()
	r.dropChanges("b", 0, rigDiskBytes)
	r.unplug("b")
	r.write(0, block)
	r.idle()
	r.wantState(StateDegraded, MemberActive, MemberFailed)
	r.letGo("b")
	return r.disks["b"]
}

func TestADiskCaughtDroppingWritesIsRebuiltInFull(t *testing.T) {
	for _, restart := range []bool{false, true} {
		eachChecksumFormat(t, Level10, func(r *rig) {
			if r.catchLying(); restart {
				r.crash()
				r.unplug()
				r.open()
			}
			r.unplug()
			r.converge()
		})
	}
}

func TestADiskCaughtDroppingWritesKeepsWhatItsMirrorCannotRead(t *testing.T) {
	const offset = rigColumnBytes - block
	eachChecksumFormat(t, Level10, func(r *rig) {
		r.catchLying()
		r.spoil("a", offset)
		r.unplug()
		if r.idle(); r.config.format != 2 {
			r.converge()
			return
		}
		// No CRC can vouch for it, so it is for the operator to judge.
		r.verifyExcept(offset)
		remnants, err := r.volume.Salvage(offset)
		if r.must(err); !slices.ContainsFunc(remnants, func(found Remnant) bool { return bytes.Equal(found.Data, r.want[offset:]) }) {
			r.Errorf("none of the %d remnants is the block", len(remnants))
		}
	})
}

func TestASuccessorThatDropsWritesNeverTakesTheSlot(t *testing.T) {
	for _, level := range []Level{Level0, Level10} {
		eachFormat(t, level, 2, func(r *rig) {
			r.addBlank("new")
			r.disks["a"].Hold(data(blockdev.OpRead))
			id := r.replace(0, "new")
			r.dropChanges("new", superblock.DataOffset+rigRegionBytes, block)
			r.letGo("a")
			if r.pass(5 * time.Minute); r.task(id).State != TaskFailed {
				r.Errorf("%+v", r.task(id))
			}
			r.wantPaths("a", "b")
			r.verify()
			r.letGo("new")
			r.pass(2 * time.Minute)
			r.wantPaths("new", "b")
			r.converge()
		})
	}
}

func TestARepairThatIsNotKeptIsReportedAndNotCounted(t *testing.T) {
	eachChecksumFormat(t, Level10, func(r *rig) {
		events := r.logEvents()
		r.corrupt("b", block)
		r.dropChanges("b", superblock.DataOffset+block, block)
		r.unplug("b")
		r.must(func() error { _, err := r.volume.Scrub(true); return err }())
		r.idle()
		if task, b := r.lastTask(), r.member(1); task.RepairedBytes != 0 || b.ChecksumHealed != 0 || b.State != MemberFailed {
			r.Errorf("%+v and %+v", task, b)
		}
		r.wantEvents(events, "member-failed 1 b")
		r.verify()
	})
}

func TestAnOldVersionOfASealedBlockIsNeverServed(t *testing.T) {
	withVolume(t, Level0, 2, func(r *rig) {
		r.writeSealed()
		r.misdirect("a", superblock.DataOffset, -1)
		r.writeSealed()
		r.verifyExcept(0)
	})
	withVolume(t, Level10, 2, func(r *rig) {
		r.writeSealed()
		r.misdirect("a", superblock.DataOffset, -1)
		r.writeSealed()
		r.scrub(false)
		r.converge()
	})
	eachChecksumFormat(t, Level10, func(r *rig) {
		r.writeSealed()
		r.must(r.volume.Fail(1))
		r.writeSealed()
		r.idle()
		r.spoil("a", 0)
		_, err := r.read(0, block)
		r.wantErrno(err, syscall.EIO)
		r.replace(1, "b")
		r.idle()
		r.wantState(StateClean)
		r.verifyExcept(0)
	})
}

func TestAStuckSectorInTheTableStopsNoRebuild(t *testing.T) {
	eachChecksumFormat(t, Level10, func(r *rig) {
		table, _ := r.firstTablePage()
		r.disks["a"].FailIf(errInjected, func(q *blockdev.Request) bool {
			return q.Op == blockdev.OpRead && q.Offset <= table && table < q.Offset+q.Length
		})
		r.write(0, block)
		if task := r.task(r.rebuildWithout(1, "b")); task.State != TaskDone {
			r.Fatalf("%+v", task)
		}
		r.write(block, block)
		r.converge()
	})
}

func TestAShortWriteToATrimmedBlockReachesASuccessor(t *testing.T) {
	eachChecksumFormat(t, Level0, func(r *rig) {
		r.addBlank("new")
		// The first region has been copied and read back, and only its record is held up.
		var readBack *testdisk.Op
		isReadBack := once(func(q *blockdev.Request) bool {
			return q.Op == blockdev.OpRead && q.Offset == superblock.DataOffset && bytes.Equal(r.disks["new"].Peek(q.Offset, block), r.want[:block])
		})
		r.disks["new"].Intercept(func(op *testdisk.Op) {
			if !isReadBack(&op.Request) {
				op.Run()
				return
			}
			readBack = op
			op.Apply()
		})
		r.replace(0, "new")
		if r.pass(time.Second); readBack == nil {
			r.Fatal("nothing was read back")
		}
		r.must(blockdev.Do(r.volume, blockdev.Request{Op: blockdev.OpTrim, Length: block}))
		r.disks["new"].Poke(r.noise(block), superblock.DataOffset) // each disk trims in its own way
		r.write(0, 512)
		r.letGo("new")
		r.idle()
		r.wantPaths("new", "b")
		r.pull("a")
		if got, err := r.read(0, 512); err != nil || !bytes.Equal(got, r.want[:512]) {
			r.Errorf("the write is lost: %v", err)
		}
	})
}
