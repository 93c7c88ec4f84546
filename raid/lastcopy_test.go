package raid

import (
	"bytes"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/superblock"
)

func TestAResyncEndsThoughNeitherMirrorCanReadABlock(t *testing.T) {
	withPlainVolume(t, Level10, 2, func(r *rig) {
		r.write(0, 4*kib)
		r.crash()
		r.disks["b"].Poke(r.noise(4*kib), superblock.DataOffset) // a write that reached only b
		r.badBlock("a", 0)
		r.badBlock("b", 0)
		r.open()
		r.idle()
		r.wantState(StateClean)
		_, err := r.read(0, 4*kib)
		r.wantErrno(err, syscall.EIO)

		// If both can be read again, they must not give two answers.
		r.disks["b"].Intercept(nil)
		_, err = r.read(0, 4*kib)
		r.wantErrno(err, syscall.EIO)
		r.disks["a"].Intercept(nil)
		r.converge()
	})
}

func TestAMemberThatWasJustSwappedOutSuppliesAnUnreadableBlock(t *testing.T) {
	withPlainVolume(t, Level0, 2, func(r *rig) {
		r.add("c", rigDiskBytes, testdisk.Options{})
		r.replace(0, "c")
		r.idle()
		r.badBlock("c", 0)
		got, err := r.read(0, 4*kib)
		if r.must(err); !bytes.Equal(got, r.want[:4*kib]) {
			r.Fatal("the block is wrong")
		}
	})
}

func TestRequestsShareOneWaitForAMemberThatIsGone(t *testing.T) {
	withVolume(t, Level0, 2, func(r *rig) {
		r.unplug("a")
		r.disks["a"].Unplug()
		began := time.Now()
		var waiters []blockdev.Waiter
		for range 4 { // they overlap, so each waits for the one before
			waiters = append(waiters, r.start(transferOf(blockdev.OpWrite, r.noise(4*kib), 0)))
		}
		for _, waiter := range waiters {
			r.wantErrno(<-waiter, syscall.EIO)
		}
		if waited := time.Since(began); waited != defaultHangTimeout {
			r.Fatalf("the writes waited for %v, want %v", waited, defaultHangTimeout)
		}
	})
}

func TestAMemberThatReturnsDuringAReadSuppliesAnUnreadableBlock(t *testing.T) {
	withPlainVolume(t, Level10, 2, func(r *rig) {
		r.must(r.volume.Fail(1))
		held := r.disks["a"].Hold(data(blockdev.OpRead))
		got := make([]byte, 4*kib)
		waiter := r.start(transferOf(blockdev.OpRead, got, 0))
		(<-held).Fail(errInjected)
		second := <-held // the search for a good copy has begun
		r.badBlock("a", 0)
		r.replace(1, "b")
		second.Fail(errInjected)
		if r.must(<-waiter); !bytes.Equal(got, r.want[:4*kib]) {
			r.Fatal("the block is wrong")
		}
	})
}

func TestAResyncRefreshesTheChecksumsOfAHoleThoughReadsOfTheTableFail(t *testing.T) {
	for failures := range int32(4) {
		withVolume(t, Level0, 2, func(r *rig) {
			r.must(blockdev.Do(r.volume, blockdev.Request{Op: blockdev.OpZero, FUA: true, Length: rigChunkBytes}))
			clear(r.want[:rigChunkBytes])
			table := r.volume.metadata.Geometry().Table.Offset
			r.crash()
			var reads atomic.Int32
			r.disks["a"].FailIf(errInjected, func(q *blockdev.Request) bool {
				return q.Op == blockdev.OpRead && q.Offset == table && reads.Add(1) <= failures
			})
			r.open()
			r.converge()
		})
	}
}

func TestAnotherPairsFormerMemberNeedsForce(t *testing.T) {
	withVolume(t, Level10, 4, func(r *rig) {
		r.addBlank("new")
		r.replace(0, "new")
		r.idle()
		r.must(r.volume.Fail(1))
		r.refused(func() error { _, err := r.volume.Replace(2, "a", false); return err }, "a was in slot 0", "--force")
		r.replace(1, "b")
		r.idle()
		r.forceIn(2, "a")
		r.converge()
	})
}

func TestAMemberWithoutItsNewerSuperblockOnlyCatchesUp(t *testing.T) {
	for _, offset := range []int64{superblock.PrimaryOffset, rigBackupOffset} {
		withVolume(t, Level10, 2, func(r *rig) {
			r.must(r.volume.Fail(0))
			r.write(0, 4096)
			r.disks["a"].Poke([]byte("damage"), offset+100)
			if task := r.task(r.replace(0, "a")); task.TotalBytes != rigRegionBytes {
				t.Errorf("with the copy at %d damaged: %+v", offset, task)
			}
			r.converge()
		})
	}
}

func TestDamageBesideAWidenedReadIsRepaired(t *testing.T) {
	// With this many columns, a column's share of the cache is smaller than its table.
	const columnBytes, groupBytes = 1 << 30, 64 * kib
	withRig(t, Level10, superblock.MaxMembers, func(r *rig) {
		r.config.ChunkBytes, r.config.regionBytes = groupBytes, 0
		r.useDisks(columnBytes+8*mib, columnBytes, testdisk.Options{})
		r.open()
		content := r.noise(groupBytes)
		r.must(blockdev.WriteAt(r.volume, content, 0))
		r.close()
		r.delayReads("a", always(8*time.Millisecond))
		r.delayReads("b", always(8*time.Millisecond))
		r.open()
		r.idle()
		r.corrupt("a", block)
		r.corrupt("b", 2*block)
		if got, err := r.read(5*block, block); err != nil || !bytes.Equal(got, content[5*block:][:block]) {
			t.Fatalf("wrong bytes, or: %v", err)
		}
		for _, name := range []string{"a", "b"} {
			if !bytes.Equal(r.disks[name].Peek(superblock.DataOffset, groupBytes), content) {
				t.Errorf("%s was not repaired", name)
			}
		}
	})
}

// A repair's flush is among them, so without this a read could show bytes that a cut takes back.
func TestFlushesStillReachALastMemberThatHasLostWrites(t *testing.T) {
	withPlainVolume(t, Level0, 2, func(r *rig) {
		r.must(r.tryWrite(0, 4096))
		r.disks["a"].FailIf(errInjected, once(data(blockdev.OpFlush)))
		r.wantErrno(blockdev.Flush(r.volume), syscall.EIO)
		r.must(r.tryWrite(0, 4096))
		before := r.disks["a"].Counters().Flushes
		if r.wantErrno(blockdev.Flush(r.volume), syscall.EIO); r.disks["a"].Counters().Flushes != before+1 {
			t.Error("the flush did not reach the disk")
		}
	})
}

func TestARebuildWaitsForASwapThatMayNeedItsMember(t *testing.T) {
	withPlainVolume(t, Level10, 2, func(r *rig) {
		r.restartSlowly()
		r.must(r.volume.Fail(0))
		r.spoil("b", 200*kib)
		r.addBlank("x")
		r.addBlank("y")
		r.replace(1, "x")
		r.refused(func() error { _, err := r.volume.Replace(0, "y", false); return err }, "x is still being filled")
		r.pass(time.Minute)
		r.replace(0, "y")
		r.pass(time.Minute)
		r.converge()
	})
}

func TestAMissingMemberIsADonorThoughItsNameWasGuessedWrong(t *testing.T) {
	withVolume(t, Level10, 6, func(r *rig) {
		r.config.Disks, r.config.ReadOnly = []string{"c", "b", "a", "d", "e", "f"}, true
		r.openWithout("a", "c")
		r.unplug()
		r.spoil("b", 0)
		r.verify()
	})
}

func TestAFormerMemberIsNotOverwrittenToFillItsMirrorsSlot(t *testing.T) {
	withPlainVolume(t, Level10, 2, func(r *rig) {
		r.addBlank("new")
		r.replace(1, "new")
		r.idle()
		r.must(r.volume.Fail(0))
		r.refused(func() error { _, err := r.volume.Replace(0, "b", false); return err }, "b was in slot 1", "--force")
		_, err := r.volume.Replace(0, "b", true)
		r.must(err)
		r.converge()
	})
}

func TestAMemberThatFailsDuringItsSwapStaysADonor(t *testing.T) {
	withPlainVolume(t, Level10, 2, func(r *rig) {
		r.restartSlowly()
		r.addBlank("new")
		r.config.Disks = append(r.config.Disks, "new")
		r.replace(1, "new")
		r.must(r.volume.Fail(1))
		r.write(0, block)
		r.pass(time.Minute)
		r.openWithout()
		r.spoil("a", 0, 200*kib)
		r.spoil("new", 0, 200*kib)
		r.verifyExcept(0) // which it has missed
	})
}

func TestAGrowthAfterOneThatFailedHalfwayReachesItsOwnSize(t *testing.T) {
	withRig(t, Level0, 2, func(r *rig) {
		r.useDisks(8*mib, rigColumnBytes, testdisk.Options{})
		r.open()
		r.disks["a"].FailIf(errInjected, func(q *blockdev.Request) bool {
			if !isSuperblockWrite(q) {
				return false
			}
			content, err := superblock.Decode(q.Buffers[0])
			return err == nil && content.VolumeBytes == mib
		})
		r.wantErrno(r.volume.Grow(mib), syscall.EIO)
		r.disks["a"].Intercept(nil)
		if r.must(r.volume.Grow(2 * mib)); r.volume.Geometry().SizeBytes != 2*mib {
			t.Errorf("%+v", r.volume.Geometry())
		}
	})
}

func TestAReadThatAWritePassesIsVerifiedToo(t *testing.T) {
	withRig(t, Level0, 2, func(r *rig) {
		r.open()
		r.idle()
		held := r.disks["a"].Hold(once(data(blockdev.OpRead)))
		answer := r.start(transferOf(blockdev.OpRead, make([]byte, block), 0))
		r.write(0, block)
		r.corrupt("a", 0)
		(<-held).Run()
		r.wantErrno(<-answer, syscall.EIO)
	})
}

func TestAReplacementThatFailsLeavesTheOldMemberOnlyToCatchUp(t *testing.T) {
	withPlainVolume(t, Level10, 2, func(r *rig) {
		r.must(r.volume.Fail(1))
		r.write(0, block)
		r.addBlank("new")
		r.disks["a"].FailIf(errInjected, isBitmapWrite)
		_, err := r.volume.Replace(1, "new", false)
		r.wantErrno(err, syscall.EIO)
		r.disks["a"].Intercept(nil)
		if task := r.task(r.replace(1, "b")); task.TotalBytes != rigRegionBytes {
			t.Errorf("%+v", task)
		}
		r.converge()
	})
}

func TestCancellingPrefetchLeavesAResyncsRewriteAlone(t *testing.T) {
	withPlainVolume(t, Level10, 2, func(r *rig) {
		r.write(0, 4*kib)
		r.crash()
		r.disks["b"].Poke(r.noise(4*kib), superblock.DataOffset) // a write that reached only b
		inData := func(q *blockdev.Request) bool { return q.Op != blockdev.OpFlush && q.Offset >= superblock.DataOffset }
		held := r.disks["b"].Hold(inData)
		r.open()
		resyncRead := <-held
		// Background writes wait in b's queue for as long as a client's write is at the disk.
		last := int64(len(r.want)) - 4*kib
		written := r.start(transferOf(blockdev.OpWrite, r.want[last:], last))
		synctest.Wait()
		resyncRead.Fail(errInjected)
		synctest.Wait()
		r.volume.CancelPrefetch() // as the array does when it stops
		synctest.Wait()
		r.disks["b"].Intercept(nil)
		for len(held) > 0 {
			(<-held).Run()
		}
		r.must(<-written)
		r.idle()
		r.wantState(StateClean)
		r.close()
		r.open()
		r.converge()
	})
}

func TestAMemberThatIsAwayDuringARepairHasLostNoWrite(t *testing.T) {
	withRig(t, Level0, 2, func(r *rig) {
		r.createAs(withChecksums)
		r.must(blockdev.Do(r.volume, blockdev.Request{Op: blockdev.OpTrim, Length: block}))
		r.pass(time.Minute)
		// A write of part of a trimmed block first writes the block as it was read.
		flushes := make(chan *testdisk.Op, 1)
		r.disks["a"].Intercept(func(op *testdisk.Op) {
			if op.Request.Op == blockdev.OpFlush {
				flushes <- op
			} else {
				op.Run()
			}
		})
		sector := r.noise(512)
		answer := r.start(transferOf(blockdev.OpWrite, sector, 0))
		disk := r.pull("a")
		disk.Intercept(nil)
		(<-flushes).Run()
		disk.PowerCutLosingAll()
		r.put("a", disk)
		r.must(<-answer)
		r.must(blockdev.Flush(r.volume))
		if got, err := r.read(0, block); err != nil || !bytes.HasPrefix(got, sector) {
			r.Errorf("the write is gone: %v", err)
		}
	})
}

func TestAMemberThatWasJustDroppedSuppliesABlockOnceItIsIdle(t *testing.T) {
	eachFormat(t, Level10, 2, func(r *rig) {
		r.pass(time.Minute)
		r.spoil("a", 0)
		r.stall("b", func(*blockdev.Request) (time.Duration, error) { return 100 * time.Millisecond, nil })
		r.volume.mirrors()[0].Snapshot().Slots[1].Link.StartMetadata(blockdev.OpRead, blockdev.AlignedBuffer(block), 0, false, blockdev.NewWaiter())
		r.must(r.volume.Fail(1))
		_, err := r.read(0, block)
		r.must(err)
	})
}
