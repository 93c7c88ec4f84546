package raid

import (
	"bytes"
	"math"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/superblock"
)

// slowRate makes a rebuild take eight seconds.
const slowRate = rigColumnBytes / 8

func withSlowRebuild(t *testing.T, test func(r *rig, taskID int)) {
	t.Helper()
	withRig(t, Level10, 2, func(r *rig) {
		r.config.RebuildBytesPerSecond = slowRate
		r.open()
		r.fill()
		r.add("e", rigDiskBytes+mib, testdisk.Options{SectorBytes: 4096, Plain: true})
		r.config.Disks = []string{"a", "e"}
		r.must(r.volume.Fail(1))
		r.unplug("b")
		test(r, r.replace(1, "e"))
	})
}

func TestReplaceUnderLoadLeavesANewMemberThatServesAlone(t *testing.T) {
	withSlowRebuild(t, func(r *rig, id int) {
		geometry := r.volume.Geometry()
		for i := int64(0); r.task(id).State == TaskRunning; i++ {
			r.wantState(StateRebuilding, MemberActive, MemberRebuilding)
			r.write(i*37*512%(rigColumnBytes-8192), 5000)
			before := r.volume.Status().Members[1].ReadBytes // a partial write compares the copies
			if r.verify(); r.volume.Status().Members[1].ReadBytes != before {
				t.Error("the new member served a read")
			}
			time.Sleep(310 * time.Millisecond)
		}
		r.must(r.volume.Fail(0))
		r.verify()
		r.openWithout("a", "b")
		if r.verify(); r.volume.Geometry() != geometry {
			t.Errorf("the geometry became %+v", r.volume.Geometry())
		}
	})
}

func TestRebuildKeepsItsRateAndReportsProgress(t *testing.T) {
	withSlowRebuild(t, func(r *rig, id int) {
		time.Sleep(4*time.Second - time.Millisecond)
		if again := r.replace(1, "e"); again != id {
			t.Errorf("asking again gives task %d, not %d", again, id)
		}
		task := r.task(id)
		if task.Kind != TaskRebuild || task.Slot != 1 || task.DoneBytes != rigColumnBytes/2 || task.TotalBytes != rigColumnBytes ||
			math.Abs(task.RemainingSeconds-4) > 0.1 {
			t.Errorf("halfway: %+v", task)
		}
		if r.converge(); r.task(id).State != TaskDone {
			t.Errorf("at the end: %+v", r.task(id))
		}
	})
}

func TestRebuildResumesAfterARestart(t *testing.T) {
	for _, stop := range []func(*rig){(*rig).close, (*rig).crash} {
		withSlowRebuild(t, func(r *rig, _ int) {
			time.Sleep(sweepPeriod + 2200*time.Millisecond)
			stop(r)
			r.open()
			if left := r.task(1).TotalBytes; left == 0 || left > rigColumnBytes/2 {
				t.Errorf("%d bytes are left to rebuild", left)
			}
			r.converge()
		})
	}
}

func TestRebuildYieldsToClients(t *testing.T) {
	rebuildTime := func(busy bool) (took time.Duration) {
		withRig(t, Level10, 2, func(r *rig) {
			r.config.windowBytes, r.config.regionBytes = 4096, rigColumnBytes
			r.open()
			r.fill()
			r.blank("e")
			r.disks["e"].Intercept(func(op *testdisk.Op) { time.AfterFunc(10*time.Millisecond, op.Run) })
			id := r.replace(1, "e")
			for ; r.task(id).State == TaskRunning; took += time.Millisecond {
				if time.Sleep(time.Millisecond); busy {
					r.readEverywhere(0)
				}
			}
		})
		return took
	}
	if idle, busy := rebuildTime(false), rebuildTime(true); busy < 2*idle {
		t.Errorf("a rebuild takes %v alone and %v beside a client", idle, busy)
	}
}

func TestTheSourceOfARebuildDies(t *testing.T) {
	withSlowRebuild(t, func(r *rig, id int) {
		time.Sleep(4200 * time.Millisecond)
		r.disks["a"].FailIf(errInjected, anything)
		if p, err := r.read(0, 4096); err != nil || !bytes.Equal(p, r.want[:4096]) {
			t.Errorf("what was copied is not served: %v", err)
		}
		_, err := r.read(rigColumnBytes-4096, 4096)
		r.wantErrno(err, syscall.EIO)
		r.idle()
		if task := r.task(id); task.State != TaskFailed || task.UnreadableBytes == 0 {
			t.Errorf("%+v", task)
		}
		r.wantState(StateFailed, MemberActive, MemberRebuilding)
		r.crash()
		r.unplug("a")
		r.config.Degraded = true
		r.refusesToOpen("e (slot 1) is incomplete")
		r.openWithout()
		r.converge()
	})
}

func TestABadSourceBlockCostsARebuildOnlyThatBlock(t *testing.T) {
	withSlowRebuild(t, func(r *rig, id int) {
		r.badBlock("a", 100*kib)
		r.idle()
		if task := r.task(id); task.State != TaskDone || task.UnreadableBytes != 4096 {
			t.Errorf("%+v", task)
		}
		r.write(100*kib, 4096)
		r.converge()
	})
}

func TestTheTargetOfARebuildDies(t *testing.T) {
	withSlowRebuild(t, func(r *rig, id int) {
		time.Sleep(2200 * time.Millisecond)
		r.unplug("b", "e")
		r.disks["e"].PowerCut()
		r.idle()
		if r.wantState(StateDegraded, MemberActive, MemberFailed); r.task(id).State != TaskFailed {
			t.Errorf("%+v", r.task(id))
		}
		r.unplug("b")
		r.replace(1, "e")
		r.converge()
	})
}

func TestAReturningMemberCatchesUpByTheBitmap(t *testing.T) {
	for _, restart := range []bool{false, true} {
		withVolume(t, Level10, 4, func(r *rig) {
			r.openWithout("a")
			r.write(0, 4096)
			r.idle()
			var written atomic.Int64
			r.disks["a"].Intercept(func(op *testdisk.Op) {
				if data(blockdev.OpWrite)(&op.Request) {
					written.Add(op.Request.Length)
				}
				op.Run()
			})
			if r.unplug(); restart {
				r.openWithout()
			} else {
				r.replace(0, "a")
			}
			r.verify()
			r.converge()
			if written := written.Load(); written > rigRegionBytes || r.task(1).TotalBytes != rigRegionBytes {
				t.Errorf("%d bytes were written for %+v", written, r.task(1))
			}
		})
	}
}

func TestReplaceRefusals(t *testing.T) {
	withVolume(t, Level10, 4, func(r *rig) {
		r.blank("blank", "x", "y")
		other := r.config
		other.Disks = []string{"x", "y"}
		v, err := Open(other)
		r.must(err)
		r.must(v.Close())
		r.add("small", rigDiskBytes-4096, testdisk.Options{})
		r.add("used", rigDiskBytes, testdisk.Options{}).Poke([]byte("precious"), 0)
		r.clone("b", "clone")
		r.must(r.volume.Fail(3))
		for _, c := range []struct {
			slot       int
			disk, word string
			force      bool
		}{
			{4, "blank", "from 0 to 3", true}, {-1, "blank", "from 0 to 3", true},
			{0, "small", "too small", true}, {0, "used", "--force", false}, {0, "x", "ssrd wipe x", true},
			{0, "b", "in service in slot 1", true}, {0, "clone", "in service in slot 1", true}, {0, "a", "in service in slot 0", true},
			{0, "d", "belongs in slot 3", false}, {0, "nowhere", "not available", true},
		} {
			r.refused(func() error { _, err := r.volume.Replace(c.slot, c.disk, c.force); return err }, c.word)
		}
		r.wantState(StateDegraded, MemberActive, MemberActive, MemberActive, MemberFailed)
		_, err = r.volume.Replace(3, "used", true)
		r.must(err)
		r.converge()
	})
	withVolume(t, Level0, 2, func(r *rig) {
		r.refused(func() error { return r.volume.Fail(0) }, "RAID 0")
	})
}

func TestAReplacedMemberIsIgnoredButCanBeReused(t *testing.T) {
	withVolume(t, Level10, 4, func(r *rig) {
		r.blank("e")
		r.replace(1, "e")
		r.fill()
		r.close()
		r.unplug("d")
		r.refusesToOpen("the successor of b")
		r.openWithout() // with the old list, which lacks e
		r.wantState(StateDegraded, MemberActive, MemberMissing)
		r.verify()
		r.replace(1, "b")
		r.converge()
	})
}

// Bits that a successor no longer needs must stay while the old member could return.
func TestTheBitmapOutlivesAReplacementThatWasNeverRecorded(t *testing.T) {
	withVolume(t, Level10, 4, func(r *rig) {
		r.must(r.volume.Fail(1))
		r.fill()
		r.blank("e")
		r.disks["a"].Intercept(func(op *testdisk.Op) {
			if isSuperblockWrite(&op.Request) {
				op.Refuse(errInjected)
			} else {
				op.Run()
			}
		})
		_, err := r.volume.Replace(1, "e", false)
		r.wantErrno(err, syscall.EIO)
		r.idle()
		r.crash()
		r.open()
		r.replace(1, "b")
		r.converge()
	})
}

func TestRebuildWaitsForWritesThatMissTheNewMember(t *testing.T) {
	withRig(t, Level10, 2, func(r *rig) {
		r.open()
		r.must(r.volume.Fail(1))
		late := r.disks["a"].Hold(data(blockdev.OpWrite))
		copy(r.want, r.noise(4096))
		answer := r.start(transferOf(blockdev.OpWrite, r.want[:4096], 0))
		r.replace(1, "b") // both are still holes there
		r.idle()
		(<-late).Run()
		r.must(<-answer)
		r.converge()
	})
}

func TestASpareTakesOverAndStaysAMember(t *testing.T) {
	withRig(t, Level10, 2, func(r *rig) {
		r.addSpare("s", rigDiskBytes)
		r.open()
		r.fill()
		if spares := r.volume.Status().Spares; len(spares) != 1 || r.disks["s"].Changes() > 0 {
			t.Errorf("the spare was touched, or is not listed: %v", spares)
		}
		r.unplug("a")
		r.disks["a"].PowerCut()
		r.write(0, 4096)
		r.converge()
		r.openWithout()
		if status := r.volume.Status(); status.State != StateClean || status.Members[0].Path != "s" || len(status.Spares) > 0 {
			t.Errorf("%+v", status)
		}
		r.verify()
	})
}

func TestRebuildKeepsAMemberSparse(t *testing.T) {
	for _, plainSource := range []bool{false, true} {
		withRig(t, Level10, 2, func(r *rig) {
			r.add("a", rigDiskBytes, testdisk.Options{Plain: plainSource})
			r.open()
			r.write(100*kib, 4096)
			r.blank("e")
			r.replace(1, "e")
			r.converge()
			if allocated := r.disks["e"].AllocatedBytes(); allocated > rigMetadataBytes+rigChecksumBytes+4096 {
				t.Errorf("%d bytes are allocated, for the metadata, the checksums and a block of data", allocated)
			}
		})
	}
}

func TestScrubWithoutChecksums(t *testing.T) {
	withPlainVolume(t, Level10, 4, func(r *rig) {
		wantResult := func(task Task, mismatch, repaired, unreadable int64) {
			t.Helper()
			if task.State != TaskDone || task.MismatchBytes != mismatch || task.RepairedBytes != repaired || task.UnreadableBytes != unreadable {
				t.Errorf("%+v", task)
			}
		}
		wantResult(r.scrub(false), 0, 0, 0)
		r.disks["b"].Poke([]byte("rot"), superblock.DataOffset+4095)
		r.disks["d"].Poke([]byte("rot"), rigDiskBytes-3)
		wantResult(r.scrub(false), 3*4096, 0, 0)
		wantResult(r.scrub(true), 3*4096, 3*4096, 0)
		r.disks["a"].Poke([]byte("rot"), superblock.DataOffset)
		r.badBlock("a", 0)
		wantResult(r.scrub(false), 0, 0, 0)
		r.converge()
		r.badBlock("c", 0)
		r.badBlock("d", 0)
		wantResult(r.scrub(true), 0, 0, 4096)

		r.disks["a"].Hold(data(blockdev.OpRead))
		id, err := r.volume.Scrub(false)
		r.must(err)
		_, err = r.volume.Scrub(false)
		wantError(t, err, "already running")
		if time.Sleep(12 * defaultHangTimeout); r.task(id).State != TaskFailed {
			t.Errorf("a member stayed out, yet: %+v", r.task(id))
		}
		_, err = r.volume.Scrub(false)
		wantError(t, err, "slot 0 is failed")
	})
}

func TestScrubDoesNotCountWhatACrashLeft(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.tearMirrors("b")
		r.open()
		if task := r.scrub(false); task.State != TaskDone || task.MismatchBytes != 0 {
			t.Errorf("%+v", task)
		}
	})
}

func TestSparesMayHoldTheWholeArray(t *testing.T) {
	withRig(t, Level10, 2, func(r *rig) {
		r.addSpare("s", rigDiskBytes)
		r.addSpare("t", rigDiskBytes)
		r.open()
		r.fill()
		for i, name := range r.config.Disks {
			r.unplug(r.config.Disks[:i+1]...)
			r.disks[name].PowerCut()
			r.write(0, 4096)
			r.converge()
		}
		r.openWithout("a", "b")
		r.converge()
		r.config.Disks = []string{"s", "t"} // and in both lists at once
		r.openWithout()
		r.converge()
	})
}

func TestAGivenUpRebuildDoesNotTakeItsSuccessorsSlot(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.blank("e")
		r.blank("f")
		r.disks["e"].FailIf(errInjected, data(blockdev.OpWrite))
		r.replace(1, "e")
		r.idle()
		r.disks["e"].Intercept(nil)
		r.replace(1, "f")
		r.converge()
		changes := r.disks["e"].Changes()
		r.config.Disks, r.config.Degraded = []string{"a", "e", "f"}, true
		r.openWithout("f")
		r.wantState(StateDegraded, MemberActive, MemberMissing)
		if r.disks["e"].Changes() != changes {
			t.Error("the disk that was given up has been written to")
		}
	})
}
