package raid

import (
	"bytes"
	"testing"
	"testing/synctest"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/background"
	"ssrd/raid/internal/superblock"
)

func TestALoneSurvivorIsNotReadWhileAMendOverwritesIt(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		const torn = rigColumnBytes - 4096
		r.tearMirrors("b")
		r.open()
		held := r.disks["b"].Hold(once(data(blockdev.OpWrite)))
		first, second := make([]byte, 4096), make([]byte, 4096)
		mending := r.start(transferOf(blockdev.OpRead, first, torn))
		r.must(r.volume.Fail(0))
		alone := r.start(transferOf(blockdev.OpRead, second, torn))
		(<-held).Run()
		r.must(<-mending)
		r.must(<-alone)
		if !bytes.Equal(first, second) {
			t.Error("two reads of a block disagree")
		}
	})
}

func TestARebuildDoesNotKeepWhatItsSourceLoses(t *testing.T) {
	for _, flushFails := range []bool{false, true} {
		withPlainVolume(t, Level10, 2, func(r *rig) {
			r.must(r.volume.Fail(1))
			r.disks["a"].Intercept(func(op *testdisk.Op) {
				if op.Apply(); data(blockdev.OpWrite)(&op.Request) {
					op.Refuse(errInjected) // it has landed in the disk's cache, and then fails
				}
				op.Run()
			})
			wantError(t, <-r.start(transferOf(blockdev.OpWrite, r.noise(rigColumnBytes), 0)), "injected")

			// The flush comes only after the rebuild has done all that it will do without it.
			flushes := r.disks["a"].Hold(once(data(blockdev.OpFlush)))
			r.replace(1, "b")
			synctest.Wait()
			if len(flushes) == 0 {
				t.Fatal("the source was never flushed")
			}
			if flush := <-flushes; flushFails {
				flush.Fail(errInjected)
			} else {
				flush.Run()
			}
			time.Sleep(background.RetryDelay)
			r.idle()
			r.wantState(StateClean)
			r.crash()
			content := func(name string) []byte { return r.disks[name].Peek(superblock.DataOffset, rigColumnBytes) }
			if !bytes.Equal(content("a"), content("b")) {
				t.Errorf("flush fails: %v: the mirrors differ", flushFails)
			}
		})
	}
}

// Otherwise a cut and one unreadable copy let the member start without its accuser,
// and make a split brain.
func TestEveryCopyHasAMemberOutBeforeAnyHasItBehind(t *testing.T) {
	withVolume(t, Level10, 4, func(r *rig) {
		slotZero := func(block []byte) superblock.Slot {
			content, err := superblock.Decode(block)
			r.must(err)
			return content.Slots[0]
		}
		accuser, witness := r.disks["b"].Hold(isSuperblockWrite), r.disks["c"].Hold(isSuperblockWrite)
		failed := blockdev.NewWaiter()
		go func() { failed.Done(r.volume.Fail(0)) }()
		for behind := false; !behind; {
			write := <-accuser
			behind = slotZero(write.Request.Buffers[0]).Behind
			for _, offset := range []int64{superblock.PrimaryOffset, rigBackupOffset} {
				if behind && slotZero(r.disks["c"].Peek(offset, superblock.Bytes)).State == superblock.Active {
					t.Errorf("the copy at %d of a witness still has the member active", offset)
				}
			}
			other := <-witness
			if behind {
				r.disks["b"].Intercept(nil)
				r.disks["c"].Intercept(nil)
			}
			write.Run()
			other.Run()
		}
		r.must(<-failed)
		for _, offset := range []int64{superblock.PrimaryOffset, rigBackupOffset} {
			if !slotZero(r.disks["b"].Peek(offset, superblock.Bytes)).Behind {
				t.Errorf("the copy at %d of the mirror does not have the member behind", offset)
			}
		}
	})
}

// announcesSlotOne matches the write of a superblock that has slot 1 active.
func announcesSlotOne(q *blockdev.Request) bool {
	if !isSuperblockWrite(q) {
		return false
	}
	content, err := superblock.Decode(q.Buffers[0])
	return err == nil && content.Slots[1].State == superblock.Active
}

func TestTheSourceIsKeptUntilBothItsCopiesKnowTheRebuiltMember(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.must(r.volume.Fail(1))
		r.write(0, 4096)
		announced := 0
		held := r.disks["a"].Hold(func(q *blockdev.Request) bool {
			if announcesSlotOne(q) {
				announced++
			}
			return isSuperblockWrite(q) && announced == 2
		})
		go func() { _, _ = r.volume.Replace(1, "b", false) }() // it may wait for the held round
		second := <-held
		refusal := make(chan error, 1)
		go func() { refusal <- r.volume.Fail(0) }()
		synctest.Wait()
		r.disks["a"].Intercept(nil)
		second.Run()
		wantError(t, <-refusal, "last good member")
		r.converge()
	})
}

// In a sparse pair, a mend levels the mirrors by making or filling a hole.
func TestHolesAreNotBelievedWhileAMendChangesThem(t *testing.T) {
	const torn = rigColumnBytes - 4096
	tear := func(r *rig, onto string) {
		r.config.NoChecksums = true // so that the lower slot wins
		r.open()
		r.idle()
		r.must(blockdev.Do(r.volume, blockdev.Request{Op: blockdev.OpZero, Length: rigColumnBytes, FUA: true}))
		r.crash()
		r.disks[onto].Poke(r.noise(4096), superblock.DataOffset)
		r.disks[onto].Poke(r.noise(4096), superblock.DataOffset+torn)
		r.config.RebuildBytesPerSecond = 32 * kib
		r.open()
		synctest.Wait()
	}
	withRig(t, Level10, 2, func(r *rig) {
		tear(r, "a")
		held := r.disks["b"].Hold(once(data(blockdev.OpWrite)))
		mending := r.start(transferOf(blockdev.OpRead, make([]byte, 4096), torn))
		r.must(r.volume.Fail(0))
		extents, err := r.volume.Extents(torn, 4096)
		if r.must(err); extents[0].Hole {
			t.Error("block status calls data a hole")
		}
		(<-held).Run()
		r.must(<-mending)
	})
	withRig(t, Level10, 2, func(r *rig) {
		tear(r, "b")
		held := r.disks["b"].Hold(once(data(blockdev.OpFlush)))
		mending := r.start(transferOf(blockdev.OpRead, make([]byte, 4096), torn))
		time.Sleep(sweepPeriod / 2)
		second := r.start(transferOf(blockdev.OpRead, make([]byte, 4096), torn))
		if len(second) > 0 {
			t.Error("a read showed a hole that is not yet durable")
		}
		(<-held).Run()
		r.must(<-mending)
		r.must(<-second)
	})
}

func TestASourceThatMissedTheEndOfARebuildIsNotLeftBehind(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.must(r.volume.Fail(1))
		r.write(0, 4096)
		held := r.disks["a"].Hold(announcesSlotOne)
		go func() { _, _ = r.volume.Replace(1, "b", false) }() // it may wait for the held round
		announcement := <-held
		synctest.Wait()
		announcement.Refuse(errInjected)
		r.crash()

		// a has b down as rebuilding, so it would later start alone and unasked.
		r.disks["a"].FailIf(errInjected, data(blockdev.OpFlush))
		var err error
		if r.volume, err = Open(r.config); err == nil {
			t.Fatalf("b took over: %+v", r.volume.Status().Members)
		}
		r.abandon()
		r.open()
		r.converge()
	})
}
