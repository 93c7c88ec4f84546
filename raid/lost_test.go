package raid

import (
	"bytes"
	"slices"
	"syscall"
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/superblock"
)

// rebuildWithout gives a slot to the blank disk "new", while its old member is nowhere.
func (r *rig) rebuildWithout(slot int, old string) (taskID int) {
	r.Helper()
	r.must(r.volume.Fail(slot))
	r.pull(old)
	r.addBlank("new")
	taskID = r.replace(slot, "new")
	r.idle()
	return taskID
}

func TestABadSectorOnTheOnlySourceCostsThatBlock(t *testing.T) {
	eachFormat(t, Level10, 4, func(r *rig) {
		const columnOffset, offset = 2*rigChunkBytes + block, 5*rigChunkBytes + block
		events := r.logEvents()
		r.spoil("d", columnOffset)
		if task := r.task(r.rebuildWithout(2, "c")); task.State != TaskDone || task.UnreadableBytes != block {
			r.Fatalf("%+v", task)
		}
		r.wantState(StateClean)
		r.wantLost(Range{offset, block})
		r.verifyExcept(offset)
		r.wantEvents(events, "member-failed 2 c", "blocks-lost 3 d", "rebuild-finished 2 new")

		r.crash()
		r.restartOn("a", "b", "new") // the mark alone must stand between a client and the zeros
		r.wantLost(Range{offset, block})
		r.verifyExcept(offset)
		r.wantErrno(r.tryWrite(offset+512, 512), syscall.EIO)
		r.verifyExcept(offset)

		r.must(r.tryWrite(offset, block))
		r.wantLost()
		r.must(blockdev.Flush(r.volume))
		r.crash()
		r.open()
		r.wantLost()
		r.verify()
	})
}

func TestLostRangesAreListedByVolumeOffset(t *testing.T) {
	eachFormat(t, Level0, 2, func(r *rig) {
		r.spoil("a", rigChunkBytes-block, rigChunkBytes, rigChunkBytes+block)
		r.addBlank("new")
		r.replace(0, "new")
		r.idle()
		r.wantPaths("new", "b")
		r.wantLost(Range{rigChunkBytes - block, block}, Range{2 * rigChunkBytes, 2 * block})
		r.verifyExcept(rigChunkBytes-block, 2*rigChunkBytes, 2*rigChunkBytes+block)
		r.must(blockdev.Do(r.volume, blockdev.Request{Op: blockdev.OpZero, Length: 2*rigChunkBytes + block}))
		clear(r.want[:2*rigChunkBytes+block])
		r.wantLost(Range{2*rigChunkBytes + block, block})
		r.verifyExcept(2*rigChunkBytes + block)
	})
}

func TestALostBlockStaysLostThroughTheNextRebuild(t *testing.T) {
	eachFormat(t, Level10, 2, func(r *rig) {
		r.spoil("b", 40*kib)
		r.rebuildWithout(0, "a")
		r.must(r.volume.Fail(1))
		r.pull("b")
		r.addBlank("newer")
		r.replace(1, "newer")
		r.idle()
		r.scrub(true)
		r.config.Degraded = true
		r.restartOn("newer")
		r.wantLost(Range{40 * kib, block})
		r.verifyExcept(40 * kib)
	})
}

func TestALostBlockIsBackOnceItsSourceReadsIt(t *testing.T) {
	eachFormat(t, Level10, 2, func(r *rig) {
		r.spoil("b", 40*kib)
		r.rebuildWithout(0, "a")
		r.disks["b"].Intercept(nil)
		r.converge()
		r.wantLost()
	})
}

// crashWithoutNew writes a block twice while the rebuilt member is out, and starts with both after a crash.
// In format 2, only the first write to a lost block waits for its checksum.
func (r *rig) crashWithoutNew(offset int64) {
	r.Helper()
	r.config.Disks, r.config.Degraded = []string{"b"}, true
	r.open()
	r.write(offset, block)
	r.write(offset, block)
	r.crash()
	r.config.Disks = []string{"new", "b"}
	r.open()
	r.idle()
}

// The release eaeed3b left such a mark, and no flag in the table.
func TestAMarkOnAMemberThatIsBehindKeepsDamageFromBeingAdopted(t *testing.T) {
	withRig(t, Level10, 2, func(r *rig) {
		const offset = 40 * kib
		r.createAs(formatTwo)
		r.restart()
		tableOffset, _ := r.firstTablePage()
		unflagged := r.disks["b"].Peek(tableOffset, block)
		r.corrupt("b", offset)
		r.rebuildWithout(0, "a")
		r.close()
		r.disks["b"].Poke(unflagged, tableOffset)
		r.disks["new"].Poke(unflagged, tableOffset)
		r.crashWithoutNew(offset + block)
		r.verifyExcept(offset)
	})
}

// In format 2 the disks are then just as in the test above, so the bytes are kept for the operator to judge.
func TestALostBlockThatWasRewrittenWithoutTheMarkedMemberIsKeptThroughACrash(t *testing.T) {
	eachFormat(t, Level10, 2, func(r *rig) {
		const offset = 40 * kib
		r.spoil("b", offset)
		r.rebuildWithout(0, "a")
		r.close()
		if r.crashWithoutNew(offset); r.config.format != 2 {
			r.converge()
			r.wantLost()
			return
		}
		r.wantLost(Range{offset, block})
		remnants, err := r.volume.Salvage(offset)
		r.must(err)
		if !slices.ContainsFunc(remnants, func(m Remnant) bool { return m.Disk == "b" && bytes.Equal(m.Data, r.want[offset:][:block]) }) {
			r.Error("the rewritten bytes are gone")
		}
	})
}

func TestRewritingALostBlockSurvivesACutAtEveryRequest(t *testing.T) {
	for _, f := range formats {
		var written []byte
		atEveryCut(t, Level10, 2, func(r *rig) {
			r.createAs(f)
			r.spoil("b", 0)
			r.rebuildWithout(0, "a")
			r.must(r.volume.Fail(1))
			r.pull("b")
		}, func(r *rig) error {
			written = r.noise(block)
			return blockdev.WriteAt(r.volume, written, 0)
		}, func(r *rig) {
			r.restartOn("new")
			if _, err := r.read(0, block); err != nil {
				r.verifyExcept(0)
				return
			}
			copy(r.want, written)
			r.verify()
		})
	}
}

func TestARebuildReadsWhatItsSourceLacksFromTheFailedMember(t *testing.T) {
	eachFormat(t, Level10, 2, func(r *rig) {
		r.must(r.volume.Fail(0))
		check := r.untouched("a")
		r.write(200*kib, block)
		r.spoil("b", 40*kib, 200*kib) // the failed member has only old bytes for the second
		r.addBlank("new")
		r.replace(0, "new")
		r.idle()
		r.wantLost(Range{200 * kib, block})
		r.verifyExcept(200 * kib)
		check()
	})
}

func TestAFormerMemberIsASourceAndIsNeverWiped(t *testing.T) {
	for _, wait := range []time.Duration{time.Second, time.Minute} { // during the rebuild, and after it
		eachFormat(t, Level10, 2, func(r *rig) {
			r.restartSlowly()
			r.must(r.volume.Fail(0))
			former := r.pull("a")
			r.spoil("b", 200*kib)
			r.addBlank("new")
			r.replace(0, "new")
			r.pass(wait)
			r.put("found", former)
			check := r.untouched("found")
			r.replace(0, "found")
			r.pass(time.Minute)
			r.wantLost()
			r.converge()
			r.wantPaths("new", "b")
			check()
		})
	}
}

func TestAFormerMemberTakesItsSlotBackWhenItsReplacementDies(t *testing.T) {
	eachFormat(t, Level10, 2, func(r *rig) {
		r.addBlank("new")
		r.replace(0, "new")
		r.idle()
		r.write(0, 20*kib)
		r.pull("new")
		r.idle()
		r.spoil("b", 200*kib)
		if task := r.task(r.replace(0, "a")); task.TotalBytes >= rigColumnBytes {
			r.Errorf("it is overwritten in full: %+v", task)
		}
		r.converge()
		r.wantPaths("a", "b")
	})
}

func TestAFormerMemberCountsByChecksumInARegionThatChanged(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.must(r.volume.Fail(0))
		r.write(0, block)
		r.spoil("b", 0, block)
		r.verifyExcept(0)
	})
}

func TestPrefetchTriesABadSectorOnce(t *testing.T) {
	eachFormat(t, Level0, 2, func(r *rig) {
		tries := r.disks["a"].Hold(func(q *blockdev.Request) bool { return q.Op == blockdev.OpRead && q.Offset == superblock.DataOffset })
		request, answer := transferOf(blockdev.OpRead, make([]byte, rigChunkBytes), 0), blockdev.NewWaiter()
		request.Completion = answer
		r.volume.Prefetch([]*blockdev.Request{&request})
		r.volume.Kick()
		(<-tries).Fail(errInjected)
		r.pass(time.Second)
		if len(tries) > 0 {
			r.Fatal("it was tried again")
		}
		r.wantErrno(<-answer, syscall.EIO)
	})
}
