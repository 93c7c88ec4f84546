package raid

import (
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/superblock"
)

func TestAFormerMemberStaysADonorThroughTheNextSwap(t *testing.T) {
	withPlainVolume(t, Level0, 2, func(r *rig) {
		r.addBlank("c")
		r.addBlank("d")
		r.replace(0, "c")
		r.idle()
		r.restartOn("a", "b", "c")
		r.spoil("c", 0)
		r.replace(0, "d")
		r.converge()

		// What was written after its bitmap had gone must not come back from it.
		r.write(0, block)
		r.spoil("d", 0)
		r.verifyExcept(0)
	})
}

func TestTheOldMemberStaysADonorWhereverItsReplacementIsCut(t *testing.T) {
	atEveryCut(t, Level10, 2, func(r *rig) {
		r.createAs(noChecksums)
		r.must(r.volume.Fail(1))
		r.write(rigRegionBytes, block)
		r.addBlank("new")
	}, func(r *rig) error {
		_, err := r.volume.Replace(1, "new", false)
		return err
	}, func(r *rig) {
		r.spoil("a", 0, rigRegionBytes)
		r.config.Degraded = true
		r.restartOn("a", "b")
		r.verifyExcept(rigRegionBytes)
	})
}

func TestAMemberStaysADonorWhereverTheReturnOfItsPredecessorIsCut(t *testing.T) {
	atEveryCut(t, Level10, 2, func(r *rig) {
		r.createAs(noChecksums)
		r.addBlank("new")
		r.replace(1, "new")
		r.idle()
		r.write(0, block) // which b lacks
		r.idle()
		r.must(r.volume.Fail(1))
		r.write(rigRegionBytes, block)
	}, func(r *rig) error {
		_, err := r.volume.Replace(1, "b", false)
		r.disks["b"].Sever() // before it has caught up
		return err
	}, func(r *rig) {
		r.spoil("a", 0, rigRegionBytes)
		r.config.Degraded = true
		r.restartOn("a", "new")
		r.verifyExcept(rigRegionBytes)
	})
}

func TestAFormerMemberStaysCurrentWhereverItsReturnIsCut(t *testing.T) {
	atEveryCut(t, Level10, 2, func(r *rig) {
		r.createAs(noChecksums)
		r.must(r.volume.Fail(1))
		r.write(rigRegionBytes, block)
		r.addBlank("new").FailIf(errInjected, func(q *blockdev.Request) bool {
			return q.Op == blockdev.OpWrite && q.Offset >= superblock.DataOffset && q.Offset < rigDiskBytes
		})
		r.replace(1, "new")
		r.idle()
		r.wantState(StateDegraded)
	}, func(r *rig) error {
		_, err := r.volume.Replace(1, "b", false)
		return err
	}, func(r *rig) {
		r.spoil("a", 0)
		r.config.Degraded = true
		r.restartOn("a", "b")
		r.verify()
	})
}

func TestADiskThatIsSlowButDoesNotHangCanBeOpened(t *testing.T) {
	withPlainVolume(t, Level10, 2, func(r *rig) {
		r.must(r.volume.Fail(1))
		r.spoil("a", 0)
		r.disks["b"].Intercept(func(op *testdisk.Op) { time.AfterFunc(defaultHangTimeout/2, op.Run) })
		r.verify()

		r.addBlank("new").Intercept(func(op *testdisk.Op) { time.AfterFunc(defaultHangTimeout/2, op.Run) })
		r.replace(1, "new")
	})
}

func TestALinkThatDropsAsAMemberReturnsDoesNotSpoilItsRegions(t *testing.T) {
	withPlainVolume(t, Level10, 2, func(r *rig) {
		r.must(r.volume.Fail(1))
		r.spoil("a", 0)
		r.disks["b"].FailIf(blockdev.ErrDisconnected, func(q *blockdev.Request) bool {
			return q.Op == blockdev.OpRead && q.Offset == superblock.BitmapOffset
		})
		r.refused(func() error { _, err := r.volume.Replace(1, "b", false); return err }, "b cannot be read", "disconnected")
		r.disks["b"].Intercept(nil)
		r.replace(1, "b")
		r.idle()
		r.verify()
	})
}

func TestAReturningMemberKeepsOneSuperblockDurable(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		disk, failed := r.disks["b"], map[int64]bool{}
		disk.Intercept(func(op *testdisk.Op) {
			if !isSuperblockWrite(&op.Request) {
				op.Run()
				return
			}
			for offset := range failed {
				if offset != op.Request.Offset && disk.Volatile(offset) {
					r.Errorf("the copy at %d is overwritten, while a power cut could tear the other", op.Request.Offset)
				}
			}
			failed[op.Request.Offset] = true
			op.Request.FUA = false // it lands in the disk's cache
			op.Apply()
			op.Refuse(errInjected)
		})
		r.write(0, block)
		time.Sleep(10 * time.Minute)
		if disk.Intercept(nil); len(failed) != 2 {
			r.Errorf("superblocks were written at %v", failed)
		}
	})
}
