package raid

import (
	"bytes"
	"errors"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/superblock"
)

// readEverywhere reads a block through each mirror, by keeping one of them busy.
func (r *rig) readEverywhere(offset int64) {
	r.Helper()
	offset = blockdev.RoundDown(offset)
	var answers []blockdev.Waiter
	var buffers [][]byte
	for range 2 {
		p, waiter := make([]byte, 4096), blockdev.NewWaiter()
		request := transferOf(blockdev.OpRead, p, offset)
		request.Completion = waiter
		r.volume.Submit(&request)
		answers, buffers = append(answers, waiter), append(buffers, p)
	}
	r.volume.Kick()
	for i, answer := range answers {
		err := <-answer
		if drive.Abandonment(err) != nil {
			buffers[i], err = r.read(offset, 4096)
		}
		if r.must(err); !bytes.Equal(buffers[i], r.want[offset:offset+4096]) {
			r.Fatalf("wrong bytes at %d", offset)
		}
	}
}

func TestAFailedReadIsServedByTheMirrorAndRewritten(t *testing.T) {
	for _, name := range []string{"a", "b"} {
		withVolume(t, Level10, 2, func(r *rig) {
			r.disks[name].Poke([]byte("rot"), superblock.DataOffset+5000)
			r.badBlock(name, 5000)
			r.readEverywhere(4500)
			r.crash()
			r.open()
			r.converge()
		})
	}
}

func TestDifferentBadBlocksOnBothMirrorsLoseNothing(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.badBlock("a", 0)
		r.badBlock("b", 8192)
		r.verify()
		r.badBlock("a", 4096)
		r.badBlock("b", 4096)
		_, err := r.read(4096, 512)
		r.wantErrno(err, syscall.EIO)
		r.write(4096, 4096)
		r.converge()
	})
}

func TestAMemberThatKeepsFailingReadsIsWornAndReadLast(t *testing.T) {
	for _, readOnly := range []bool{false, true} {
		withVolume(t, Level10, 2, func(r *rig) {
			r.config.ReadOnly = readOnly
			r.openWithout()
			r.disks["a"].FailIf(errInjected, data(blockdev.OpRead))
			for range 2 * repairLimit {
				r.readEverywhere(0)
			}
			r.wantState(StateClean, MemberActive, MemberActive)
			if worn := r.volume.Status().Members[0]; !worn.Worn || worn.Errors > repairLimit+2 {
				t.Errorf("%+v", worn)
			}
		})
	}
}

func TestOneBadBlockInALongReadCountsOnce(t *testing.T) {
	withRig(t, Level10, 2, func(r *rig) {
		r.config.windowBytes = 4096
		r.open()
		r.fill()
		for _, name := range r.config.Disks {
			r.badBlock(name, 0)
			r.verify()
			r.disks[name].Intercept(nil)
		}
		for _, m := range r.volume.Status().Members {
			if m.Repairs > 1 {
				t.Errorf("%+v", m)
			}
		}
	})
}

func TestAFailureIsDurableBeforeTheClientIsAnswered(t *testing.T) {
	for _, op := range []blockdev.Op{blockdev.OpWrite, blockdev.OpFlush} {
		withVolume(t, Level10, 4, func(r *rig) {
			r.must(r.tryWrite(0, 4096))
			r.unplug("a")
			r.disks["a"].FailIf(errInjected, data(op))
			witness := r.disks["d"].Hold(isSuperblockWrite)
			answer := r.start(transferOf(op, r.want[:4096], 0))
			for range 2 {
				if synctest.Wait(); len(answer) > 0 {
					t.Fatal("answered before the failure was recorded")
				}
				(<-witness).Run()
			}
			r.must(<-answer)
			r.must(blockdev.Flush(r.volume))
			r.wantState(StateDegraded, MemberFailed, MemberActive)
			r.crash()
			r.unplug("b")
			r.refusesToOpen("a (slot 0) is out of date")
			r.openWithout()
			r.verify()
			r.converge()
		})
	}
}

func TestARetryNeverHidesAFailedFlush(t *testing.T) {
	for _, level := range []Level{Level0, Level10} {
		for _, fua := range []bool{false, true} {
			withVolume(t, level, 2, func(r *rig) {
				if level == Level10 {
					r.must(r.volume.Fail(1))
				}
				r.must(r.tryWrite(0, 4096))
				r.disks["a"].FailIf(errInjected, once(func(q *blockdev.Request) bool { return q.FUA || q.Op == blockdev.OpFlush }))
				if fua {
					r.wantErrno(blockdev.Do(r.volume, blockdev.Request{Op: blockdev.OpZero, FUA: true, Length: 4096}), syscall.EIO)
				}
				for range 3 {
					r.wantErrno(blockdev.Flush(r.volume), syscall.EIO)
					r.must(r.tryWrite(0, 4096))
				}
				r.wantState(StateFailed, MemberActive)
				if level == Level10 {
					// Nor may a new mirror, by letting the member be dropped.
					id := r.replace(1, "b")
					if r.idle(); r.task(id).State != TaskFailed {
						t.Errorf("rebuilt from a source that lost writes: %+v", r.task(id))
					}
					r.wantErrno(blockdev.Flush(r.volume), syscall.EIO)
				}
				r.wantErrno(r.volume.Close(), syscall.EIO)
			})
		}
	}
}

func TestConcurrentFlushesShareAFailure(t *testing.T) {
	withVolume(t, Level0, 2, func(r *rig) {
		r.must(r.tryWrite(0, 4096))
		held := r.disks["a"].Hold(once(data(blockdev.OpFlush)))
		first, second := r.start(blockdev.Request{Op: blockdev.OpFlush}), r.start(blockdev.Request{Op: blockdev.OpFlush})
		(<-held).Fail(errInjected)
		r.wantErrno(<-first, syscall.EIO)
		r.wantErrno(<-second, syscall.EIO)
	})
}

func TestAFlushCoversWritesThatAnEarlierOneMissed(t *testing.T) {
	withVolume(t, Level0, 2, func(r *rig) {
		r.must(r.tryWrite(0, 4096))
		held := r.disks["a"].Hold(data(blockdev.OpFlush))
		first := r.start(blockdev.Request{Op: blockdev.OpFlush})
		r.must(r.tryWrite(4096, 4096))
		second := r.start(blockdev.Request{Op: blockdev.OpFlush})
		(<-held).Run()
		r.must(<-first)
		if synctest.Wait(); len(second) > 0 {
			t.Fatal("the second flush was answered by the first")
		}
		(<-held).Run()
		r.must(<-second)
	})
}

func TestAFullDiskSaysSoAndRecovers(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		for _, disk := range r.disks {
			disk.FailIf(syscall.ENOSPC, data(blockdev.OpWrite))
		}
		r.wantErrno(r.tryWrite(0, 4096), syscall.ENOSPC)
		for _, disk := range r.disks {
			disk.Intercept(nil)
		}
		r.write(0, 4096)
		r.wantState(StateDegraded)
		r.openWithout()
		r.converge()
	})
}

func TestAWholePairLosesPowerAndComesBack(t *testing.T) {
	withVolume(t, Level10, 4, func(r *rig) {
		r.write(0, 100*kib)
		for _, name := range []string{"c", "d"} {
			r.disks[name].PowerCut()
		}
		r.wantErrno(blockdev.WriteAt(r.volume, r.want[:64*kib], 0), syscall.EIO)
		_, err := r.read(rigChunkBytes, 512)
		r.wantErrno(err, syscall.EIO)
		if p, err := r.read(0, 512); err != nil || !bytes.Equal(p, r.want[:512]) {
			t.Errorf("the other pair does not serve reads: %v", err)
		}
		r.wantState(StateFailed)
		r.wantErrno(r.volume.Close(), syscall.EIO)
		r.open()
		r.converge()
	})
}

func TestMembersVanishOneByOneUnderWrites(t *testing.T) {
	withVolume(t, Level10, 4, func(r *rig) {
		for i, name := range []string{"b", "c"} {
			r.disks[name].PowerCut()
			r.write(int64(i)*8192, 80*kib)
		}
		for _, name := range []string{"a", "d"} {
			r.disks[name].PowerCut()
			r.wantErrno(blockdev.WriteAt(r.volume, r.want[:64*kib], 0), syscall.EIO)
		}
		r.crash()
		r.open()
		r.verify()
		r.converge()
	})
}

func TestAHungMemberIsFailedAndItsRequestsAbandoned(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.write(0, 512)
		hung := r.disks["a"].Hold(anything)
		began := time.Now()
		first := r.start(transferOf(blockdev.OpRead, make([]byte, 4096), 64*kib))
		second := r.start(transferOf(blockdev.OpRead, make([]byte, 4096), 0))
		r.write(0, 4096)
		if took := time.Since(began); took < defaultHangTimeout || took > 2*defaultHangTimeout {
			t.Errorf("the write took %v", took)
		}
		abandoned := drive.Abandonment(errors.Join(<-first, <-second))
		if abandoned == nil {
			t.Fatal("the read on the hung member was not abandoned")
		}
		r.wantState(StateDegraded, MemberFailed)
		r.verify()
		r.refused(func() error { _, err := r.volume.Replace(0, "a", false); return err }, "a is in use")
		select {
		case <-abandoned.Released:
			t.Fatal("buffers were released while the disk holds them")
		default:
		}
		r.disks["a"].Intercept(nil)
		for len(hung) > 0 {
			(<-hung).Run()
		}
		<-abandoned.Released
		r.replace(0, "a")
		r.converge()
	})
}

func TestASlowMemberThatMakesProgressIsKept(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		slow := r.disks["a"].Hold(data(blockdev.OpWrite))
		var answers []blockdev.Waiter
		for i := range int64(4) {
			answers = append(answers, r.start(transferOf(blockdev.OpWrite, r.want[i*4096:][:4096], i*4096)))
		}
		for _, answer := range answers {
			time.Sleep(defaultHangTimeout * 3 / 4)
			(<-slow).Run()
			r.must(<-answer)
		}
		r.wantState(StateClean)
	})
}

func TestTheLastGoodMemberIsNeverAbandoned(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.must(r.volume.Fail(1))
		r.refused(func() error { return r.volume.Fail(0) }, "last good member", "rebuild slot 1")
		hung := r.disks["a"].Hold(once(anything))
		answer := r.start(transferOf(blockdev.OpRead, make([]byte, 512), 0))
		time.Sleep(10 * defaultHangTimeout)
		r.wantState(StateFailed, MemberActive)
		(<-hung).Run()
		r.must(<-answer)
		r.wantState(StateDegraded, MemberActive)

		r.disks["a"].Hold(anything)
		r.wantErrno(r.volume.Close(), syscall.EIO) // which does not wait for ever
	})
}

const remoteName = "nbd://host/b"

func withRemoteMirror(t *testing.T, test func(r *rig)) {
	t.Helper()
	withRig(t, Level10, 2, func(r *rig) {
		r.add(remoteName, rigDiskBytes, testdisk.Options{Remote: true})
		r.config.Disks[1] = remoteName
		r.open()
		r.fill()
		test(r)
	})
}

func TestAnIdleArrayFailsAMemberWhoseLinkIsLostOnlyBesideAMirrorInReach(t *testing.T) {
	withRig(t, Level10, 2, func(r *rig) {
		r.config.Disks = []string{"nbd://host/a", remoteName}
		first := r.add(r.config.Disks[0], rigDiskBytes, testdisk.Options{Remote: true})
		second := r.add(r.config.Disks[1], rigDiskBytes, testdisk.Options{Remote: true})
		r.open()
		r.idle()
		r.unplug(remoteName)
		for _, c := range []struct {
			first, second blockdev.LinkState
			want          MemberState
		}{
			{blockdev.LinkUp, blockdev.LinkBroken, MemberActive},
			{blockdev.LinkBroken, blockdev.LinkLost, MemberActive},
			{blockdev.LinkLost, blockdev.LinkLost, MemberActive},
			{blockdev.LinkUp, blockdev.LinkLost, MemberFailed},
		} {
			first.SetLinkState(c.first)
			second.SetLinkState(c.second)
			if r.pass(10 * time.Second); r.member(0).State != MemberActive || r.member(1).State != c.want {
				t.Fatalf("with links %v and %v: %+v", c.first, c.second, r.volume.Status().Members)
			}
		}
	})
}

func TestAFrozenRemoteMemberIsAbortedAndTakenBack(t *testing.T) {
	withRemoteMirror(t, func(r *rig) {
		r.unplug(remoteName)
		r.disks[remoteName].Hold(anything)
		r.readEverywhere(0)
		r.write(0, 4096)
		r.idle()
		r.wantState(StateDegraded, MemberActive, MemberFailed)
		r.disks[remoteName].Intercept(nil)
		r.unplug()
		r.converge()
		if task := r.task(1); task.TotalBytes != rigRegionBytes {
			t.Errorf("it did not catch up by the bitmap: %+v", task)
		}
	})
}

func TestAFrozenLastRemoteMemberGivesErrors(t *testing.T) {
	withRemoteMirror(t, func(r *rig) {
		r.must(r.volume.Fail(0))
		r.unplug("a")
		r.disks[remoteName].Hold(anything)
		_, err := r.read(0, 512)
		r.wantErrno(err, syscall.EIO)
		r.disks[remoteName].Intercept(nil)
		r.verify()
	})
}

func TestARemoteMemberThatWasMissingAtStartIsTakenBack(t *testing.T) {
	withRemoteMirror(t, func(r *rig) {
		r.config.Degraded = true
		r.openWithout(remoteName)
		r.write(0, 4096)
		r.unplug()
		r.converge()
	})
}

func TestAMemberFailedByAnOperatorStaysOut(t *testing.T) {
	withRemoteMirror(t, func(r *rig) {
		r.must(r.volume.Fail(1))
		r.write(0, 4096)
		for range 2 {
			r.idle()
			r.wantState(StateDegraded, MemberActive, MemberFailed)
			r.openWithout()
		}
		r.replace(1, remoteName)
		r.converge()
	})
}

func TestAFlappingRemoteMemberIsTriedLessAndLess(t *testing.T) {
	withRemoteMirror(t, func(r *rig) {
		r.disks[remoteName].FailIf(syscall.ENOSPC, data(blockdev.OpWrite))
		r.write(0, 4096)
		time.Sleep(time.Hour)
		if tries := len(r.volume.Status().Tasks); tries < 5 || tries > 20 {
			t.Errorf("%d tries in an hour", tries)
		}
		r.verify()
	})
}

// tearMirrors crashes with a write on one member only.
func (r *rig) tearMirrors(onto string) {
	r.must(r.tryWrite(0, rigColumnBytes))
	r.must(blockdev.Flush(r.volume))
	r.crash()
	r.disks[onto].Poke(r.noise(4096), superblock.DataOffset+rigColumnBytes-4096)
	r.config.RebuildBytesPerSecond = 32 * kib
}

func TestReadsAfterACrashAgreeEvenIfTheSourceThenDies(t *testing.T) {
	for _, onto := range []string{"a", "b"} {
		for _, victim := range []string{"a", "b"} {
			withVolume(t, Level10, 2, func(r *rig) {
				r.tearMirrors(onto)
				r.open()
				r.wantState(StateResyncing)
				r.must(blockdev.ReadAt(r.volume, r.want[rigColumnBytes-4096:], rigColumnBytes-4096))
				r.readEverywhere(rigColumnBytes - 1000)
				r.disks[victim].PowerCut()
				r.verify()
				r.crash()
				r.open()
				r.verify()
				r.converge()
			})
		}
	}
}

func TestReadsAfterACrashAgreeIfTheMendingFailsHalfway(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		const torn = rigColumnBytes - 4096
		r.tearMirrors("b")
		r.open()
		mending := r.disks["b"].Hold(once(data(blockdev.OpWrite)))
		answer := r.start(transferOf(blockdev.OpRead, r.want[torn:], torn))
		r.must(r.volume.Fail(0))
		(<-mending).Fail(errInjected)
		r.must(<-answer)
		r.verify()
	})
}

func TestOnlyDirtyRegionsAreResynced(t *testing.T) {
	withVolume(t, Level10, 4, func(r *rig) {
		r.write(0, 4096)
		r.crash()
		r.open()
		r.idle()
		status := r.volume.Status()
		if len(status.Tasks) != 1 || status.Tasks[0].Kind != TaskResync || status.Members[0].ReadBytes != rigRegionBytes || status.Members[2].ReadBytes != 0 {
			t.Errorf("%+v", status)
		}
		r.converge()
	})
}

func TestADeadPairLeavesADegradedOneReadable(t *testing.T) {
	withVolume(t, Level10, 4, func(r *rig) {
		r.openWithout("b")
		r.write(0, 4096)
		r.openWithout("b")
		r.disks["c"].PowerCut()
		r.disks["d"].PowerCut()
		r.wantErrno(blockdev.WriteAt(r.volume, r.want[:4096], rigChunkBytes), syscall.EIO)
		if p, err := r.read(0, 4096); err != nil || !bytes.Equal(p, r.want[:4096]) {
			t.Errorf("the other pair does not serve reads: %v", err)
		}
	})
}
