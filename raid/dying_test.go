package raid

import (
	"bytes"
	"slices"
	"sync"
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/seam"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/superblock"
)

// withLargerMirror has room for more ranges of lost blocks than a superblock holds.
func withLargerMirror(t *testing.T, test func(r *rig)) {
	for _, f := range []format{withChecksums, formatTwo} {
		t.Run(string(f), func(t *testing.T) {
			withRig(t, Level10, 2, func(r *rig) {
				r.useDisks(8*mib, 4*mib, testdisk.Options{})
				r.config.regionBytes, r.config.windowBytes = 256*kib, 64*kib
				r.createAs(f)
				r.must(r.volume.Fail(1))
				r.pull("b")
				r.add("new", 8*mib, testdisk.Options{})
				test(r)
			})
		})
	}
}

func blocksFrom(offset int64, count, stride int) (offsets []int64) {
	for i := range count {
		offsets = append(offsets, offset+int64(i*stride)*block)
	}
	return offsets
}

func TestAnyNumberOfBadSectorsCostsARebuildOnlyThose(t *testing.T) {
	withLargerMirror(t, func(r *rig) {
		bad := blocksFrom(0, 316, 2)
		r.spoil("a", bad...)
		id := r.replace(1, "new")
		if r.idle(); r.task(id).State != TaskDone || r.task(id).UnreadableBytes != 316*block {
			r.Fatalf("%+v", r.task(id))
		}
		r.crash()
		r.config.Degraded = true
		r.restartOn("new")
		if r.idle(); r.volume.Status().LostBytes != 316*block {
			r.Errorf("%d bytes are lost", r.volume.Status().LostBytes)
		}
		r.verifyExcept(bad...)
	})
}

func TestWholeBlocksOfALostRangeTakeWritesInAnyOrder(t *testing.T) {
	withLargerMirror(t, func(r *rig) {
		r.spoil("a", blocksFrom(0, 640, 1)...)
		r.replace(1, "new")
		r.idle()
		r.must(r.volume.Fail(0))
		r.pull("a")
		for _, offset := range blocksFrom(0, 320, 2) {
			r.must(r.tryWrite(offset, block))
		}
		r.crash()
		r.restartOn("new")
		r.verifyExcept(blocksFrom(block, 320, 2)...)
	})
}

func TestARebuildCopiesWhatReadsWellBeforeItReturnsToBadAreas(t *testing.T) {
	withLargerMirror(t, func(r *rig) {
		const badStart, badBlocks = 512 * kib, 256
		bad := &badSectors{offsets: blocksFrom(badStart, badBlocks, 1)}
		target, last := r.disks["new"], int64(len(r.want))-block
		var mu sync.Mutex
		var early, late int // failed reads, before and after the end of the disk was copied
		r.disks["a"].Intercept(func(op *testdisk.Op) {
			if !bad.fails(&op.Request) {
				op.Run()
				return
			}
			mu.Lock()
			if bytes.Equal(target.Peek(superblock.DataOffset+last, block), r.want[last:]) {
				late++
			} else {
				early++
			}
			mu.Unlock()
			op.Fail(errInjected)
		})
		r.replace(1, "new")
		r.idle()
		if windows := badBlocks * block / int(r.config.windowBytes); early > windows || late < badBlocks {
			r.Errorf("the bad area was read %d times before the good ones were copied, and %d times after", early, late)
		}
		r.wantState(StateClean)
		r.verifyExcept(blocksFrom(badStart, badBlocks, 1)...)
	})
}

func TestALostBlockStaysLostOnARebuiltMemberWhoseTableIsDamaged(t *testing.T) {
	eachChecksumFormat(t, Level10, func(r *rig) {
		r.spoil("a", block)
		r.rebuildWithout(1, "b")
		table, _ := r.firstTablePage()
		r.close()
		r.disks["new"].Poke(r.noise(block), table)
		r.config.Degraded = true
		r.restartOn("new")
		r.verifyExcept(block)
	})
}

func TestManyLostBlocksStayLostOnARebuiltMemberWhoseTableIsDamaged(t *testing.T) {
	withLargerMirror(t, func(r *rig) {
		bad := blocksFrom(0, 316, 2)
		r.spoil("a", bad...)
		r.replace(1, "new")
		r.idle()
		table, _ := r.firstTablePage()
		r.close()
		r.disks["new"].Poke(r.noise(block), table)
		r.config.Degraded = true
		r.restartOn("new")
		r.verifyExcept(bad...)
	})
}

func TestManyLostBlocksWithoutChecksumsAreBackOnceTheirSourceReadsThem(t *testing.T) {
	withRig(t, Level10, 2, func(r *rig) {
		r.useDisks(8*mib, 4*mib, testdisk.Options{})
		r.createAs(noChecksums)
		r.close()
		r.must(upgrade(r.config))
		r.open()
		r.must(r.volume.Fail(1))
		r.pull("b")
		r.add("new", 8*mib, testdisk.Options{})
		bad := blocksFrom(0, 316, 2)
		r.spoil("a", bad...)
		r.replace(1, "new")
		r.idle()
		r.wantState(StateClean)
		r.verifyExcept(bad...)
		r.disks["a"].Intercept(nil)
		r.restartOn("a", "new")
		r.converge()
		r.wantLost()
	})
}

func TestALostBlockStaysLostWhenItsSectorOfTheTableGoesBad(t *testing.T) {
	withRig(t, Level0, 2, func(r *rig) {
		defer seam.Set(seam.Seams{Limits: seam.Limits{NoTableCache: true}})()
		r.createAs(withChecksums)
		r.corrupt("a", block)
		r.verifyExcept(block)
		_, isTableRead := r.firstTablePage()
		r.pass(time.Minute)
		r.disks["a"].FailIf(errInjected, isTableRead)
		r.verifyExcept(block)
	})
}

func TestALostBlockStaysLostWhileTheTableIsCutOff(t *testing.T) {
	withRig(t, Level0, 2, func(r *rig) {
		defer seam.Set(seam.Seams{Limits: seam.Limits{NoTableCache: true}})()
		r.add("a", rigDiskBytes, testdisk.Options{Remote: true})
		r.createAs(withChecksums)
		r.corrupt("a", block)
		r.verifyExcept(block)
		_, isTableRead := r.firstTablePage()
		r.pass(time.Minute)
		r.disks["a"].FailIf(blockdev.ErrDisconnected, isTableRead)
		if _, err := r.read(block, block); err == nil {
			r.Error("the block was served")
		}
	})
}

func TestWritesThatWaitForTheTableOfADeadMemberFailTogether(t *testing.T) {
	withRig(t, Level0, 2, func(r *rig) {
		defer seam.Set(seam.Seams{Limits: seam.Limits{WaitingBytes: 1}})()
		r.createAs(withChecksums)
		r.write(0, block)
		r.pull("a")
		var answers []blockdev.Waiter
		for _, offset := range blocksFrom(0, 16, 2*rigChunkBytes/block) {
			answers = append(answers, r.start(transferOf(blockdev.OpWrite, r.noise(block), offset)))
			r.pass(time.Second)
		}
		began := time.Now()
		_ = r.volume.Close()
		if slices.ContainsFunc(answers, func(answer blockdev.Waiter) bool { return <-answer == nil }) {
			r.Error("a write succeeded")
		}
		if took := time.Since(began); took > 4*r.volume.config.HangTimeout {
			r.Errorf("closing took %v", took)
		}
	})
}
