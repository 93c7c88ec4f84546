package raid

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/superblock"
)

// addMembers lists the disks too, and makes those that do not exist.
func (r *rig) addMembers(names ...string) Addition {
	r.Helper()
	for _, name := range names {
		if r.disks[name] == nil {
			r.add(name, rigDiskBytes, testdisk.Options{}).Poke(r.noise(rigColumnBytes), superblock.DataOffset)
			r.must(superblock.Claim(r.disks[name].Open()))
			r.clone(name, name) // which is not in use
		}
		if !slices.Contains(r.config.Disks, name) {
			r.config.Disks = append(r.config.Disks, name)
		}
	}
	result, err := r.volume.Add(names, AddOptions{})
	r.must(err)
	return result
}

// finishRestripe requires the data on every member where the new layout has it, and zeros in the new space.
func (r *rig) finishRestripe(wantBytes int64) {
	r.Helper()
	time.Sleep(5 * time.Minute)
	if status := r.volume.Status(); status.Restripe != nil || status.SizeBytes != wantBytes {
		r.Fatalf("the volume has %d bytes, want %d; the restripe is at %+v", status.SizeBytes, wantBytes, status.Restripe)
	}
	r.want = append(r.want, make([]byte, wantBytes-int64(len(r.want)))...)
	r.converge()
	id := r.scrub(false).ID
	if time.Sleep(time.Minute); r.task(id).State != TaskDone || r.task(id).MismatchBytes+r.task(id).UnreadableBytes > 0 {
		r.Errorf("the scrub: %+v", r.task(id))
	}
}

// withSlowRestripe has moved a part of the data from four disks to six.
func withSlowRestripe(t *testing.T, test func(r *rig)) {
	withRig(t, Level10, 4, func(r *rig) {
		r.config.RebuildBytesPerSecond = 8 * kib
		r.open()
		r.fill()
		r.addMembers("e", "f")
		time.Sleep(10*time.Second + time.Millisecond)
		if moved := r.movedBytes(); moved < 128*kib || moved > 256*kib {
			r.Fatalf("%d bytes were moved in 10 s, at 8 KiB a second for each of two pairs", moved)
		}
		test(r)
	})
}

func (r *rig) movedBytes() int64 {
	synctest.Wait()
	return r.volume.Status().Restripe.MovedBytes
}

func (r *rig) wantStandstill() {
	r.Helper()
	before := r.movedBytes()
	if time.Sleep(10 * time.Second); r.movedBytes() != before {
		r.Fatalf("the watermark has moved from %d to %d", before, r.movedBytes())
	}
}

func TestAddedMembersGetTheirShareOfTheData(t *testing.T) {
	for _, c := range []struct {
		level     Level
		from      int
		added     []string
		sizeBytes int64
	}{
		{Level10, 2, []string{"x", "y"}, 0},
		{Level10, 4, []string{"x", "y"}, 0},
		{Level10, 2, []string{"u", "v", "w", "x", "y", "z"}, 0},
		{Level0, 3, []string{"x"}, 0},
		{Level0, 3, []string{"x", "y"}, 3*rigColumnBytes - 20*kib},
		{Level0, 3, []string{"x"}, 8 * kib},
	} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			withRig(t, c.level, c.from, func(r *rig) {
				r.config.SizeBytes = c.sizeBytes
				r.open()
				r.fill()
				result := r.addMembers(c.added...)
				wantBytes := int64((c.from+len(c.added))/c.level.mirrors()) * rigColumnBytes
				if c.sizeBytes == 8*kib {
					wantBytes = 4 * rigChunkBytes
				}
				if r.finishRestripe(wantBytes); result.SizeBytes != wantBytes || r.task(result.TaskID).State != TaskDone {
					r.Errorf("%+v, and the task %+v", result, r.task(result.TaskID))
				}
				r.openWithout() // with the size that it was created with
				r.verify()
			})
		})
	}
}

func TestAddRefusesWithNothingWritten(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		refuses := func(names []string, words ...string) {
			r.Helper()
			r.refused(func() error { _, err := r.volume.Add(names, AddOptions{}); return err }, words...)
		}
		r.add("c", rigDiskBytes, testdisk.Options{})
		r.add("d", rigDiskBytes, testdisk.Options{})
		r.add("small", rigDiskBytes-4*kib, testdisk.Options{})
		r.add("used", rigDiskBytes, testdisk.Options{}).Poke([]byte("XFSB"), 0)
		r.clone("a", "twin")
		refuses(nil, "name the disks")
		refuses([]string{"c"}, "in pairs")
		refuses([]string{"c", "small"}, "small is too small")
		refuses([]string{"c", "used"}, "used holds", "ssrd add c used --force")
		refuses([]string{"c", "absent"}, "absent")
		refuses([]string{"c", "a"}, "a is in service in slot 0")
		refuses([]string{"c", "twin"}, "twin is in service in slot 0")
		refuses(slices.Repeat([]string{"c"}, 64), "can have 64 members")
		if preview, err := r.volume.Add([]string{"c", "used"}, AddOptions{Force: true, DryRun: true}); err != nil || preview.Effects[1].GivesUp == "" || r.disks["c"].Changes() > 0 {
			r.Errorf("a dry run: %+v, %v", preview, err)
		}
		r.must(r.volume.Fail(1))
		r.idle()
		refuses([]string{"c", "d"}, "degraded")
	})
}

func TestAPausedRestripeStaysSoAcrossARestart(t *testing.T) {
	withSlowRestripe(t, func(r *rig) {
		r.must(r.volume.PauseRestripe())
		r.write(0, int64(len(r.want))) // across the watermark
		r.crash()
		r.open()
		r.idle()
		r.wantStandstill()
		r.verify()
		_, scrubErr := r.volume.Scrub(false)
		_, addErr := r.volume.Add([]string{"g", "h"}, AddOptions{})
		for _, err := range []error{scrubErr, addErr, r.volume.Grow(0)} {
			wantError(r.T, err, "disks are being added")
		}
		_, err := r.volume.ResumeRestripe()
		r.must(err)
		r.finishRestripe(3 * rigColumnBytes)
		wantError(r.T, r.volume.PauseRestripe(), "no disks are being added")
	})
}

// Every release refuses a required feature that it does not know.
func TestOnlyARestripeHasItsRequiredFeature(t *testing.T) {
	withSlowRestripe(t, func(r *rig) {
		want := func(features uint32) {
			r.Helper()
			for name, disk := range r.disks {
				for _, offset := range []int64{superblock.PrimaryOffset, rigBackupOffset} {
					if got := binary.LittleEndian.Uint32(disk.Peek(offset+20, 4)); got != features {
						r.Errorf("%s requires %d at %d, want %d", name, got, offset, features)
					}
				}
			}
		}
		want(8)
		r.finishRestripe(3 * rigColumnBytes)
		want(0)
	})
}

func TestARestripeWaitsForAMemberToBeReplaced(t *testing.T) {
	for _, slot := range []int{0, 5} {
		withSlowRestripe(t, func(r *rig) {
			r.must(r.volume.Fail(slot))
			r.wantStandstill()
			wantError(r.T, fmt.Errorf("%s", r.volume.Status().Restripe.Waiting), fmt.Sprintf("slot %d is back or replaced", slot))
			r.add("new", rigDiskBytes, testdisk.Options{})
			r.replace(slot, "new")
			r.finishRestripe(3 * rigColumnBytes)
		})
	}
}

func TestARestripeStopsAtALostBlockUntilItIsWritten(t *testing.T) {
	withSlowRestripe(t, func(r *rig) {
		const lostOffset = 2 * 12 * rigChunkBytes
		r.badBlock("a", 12*rigChunkBytes)
		r.badBlock("b", 12*rigChunkBytes)
		time.Sleep(5 * time.Minute)
		status := r.volume.Status()
		if !slices.Equal(status.Lost, []Range{{lostOffset, 4 * kib}}) || status.Restripe.MovedBytes > lostOffset {
			r.Fatalf("lost are %v, and the restripe is at %+v", status.Lost, status.Restripe)
		}
		wantError(r.T, fmt.Errorf("%s", status.Restripe.Problem), fmt.Sprint("volume offset ", lostOffset))
		if slots, offset := status.Locate(lostOffset); !slices.Equal(slots, []int{0, 1}) || offset != superblock.DataOffset+12*rigChunkBytes {
			r.Errorf("it is said to be at %d in slots %v", offset, slots)
		}
		r.write(lostOffset, 4*kib)
		r.finishRestripe(3 * rigColumnBytes)
	})
}

func TestARestripeKeepsHoles(t *testing.T) {
	withVolume(t, Level10, 4, func(r *rig) {
		r.must(blockdev.Do(r.volume, blockdev.Request{Op: blockdev.OpZero, Offset: 100 * kib, Length: 100 * kib}))
		clear(r.want[100*kib : 200*kib])
		r.addMembers("e", "f")
		r.finishRestripe(3 * rigColumnBytes)
		extents, err := r.volume.Extents(0, 3*rigColumnBytes)
		want := []blockdev.Extent{{Length: 100 * kib}, {Length: 100 * kib, Hole: true}, {Length: 312 * kib}, {Length: rigColumnBytes, Hole: true}}
		if r.must(err); !slices.Equal(extents, want) {
			r.Errorf("the extents are %v", extents)
		}
	})
}

func TestAReadThatOutlastsItsPlaceIsRepeated(t *testing.T) {
	withVolume(t, Level0, 2, func(r *rig) {
		var held *testdisk.Op
		isFirstRead := once(data(blockdev.OpRead))
		r.disks["a"].Intercept(func(op *testdisk.Op) {
			if isFirstRead(&op.Request) {
				held = op
			} else {
				op.Run()
			}
		})
		const offset = 4 * rigChunkBytes
		got := make([]byte, 4*kib)
		request, answer := transferOf(blockdev.OpRead, got, offset), blockdev.NewWaiter()
		request.Completion = answer
		r.volume.Prefetch([]*blockdev.Request{&request}) // a demand read would keep the disk to itself
		r.volume.Kick()
		synctest.Wait()
		r.addMembers("c")
		time.Sleep(5 * time.Second)
		if synctest.Wait(); r.volume.Status().Restripe != nil {
			r.Fatalf("the read holds up the restripe: %+v", r.volume.Status().Restripe)
		}
		held.Run()
		if r.must(<-answer); !bytes.Equal(got, r.want[offset:][:len(got)]) {
			r.Error("the read has the bytes that took its place")
		}
	})
}

func TestARestripeReadsBackWhatItHasMoved(t *testing.T) {
	for _, op := range []blockdev.Op{blockdev.OpWrite, blockdev.OpZero} {
		for _, c := range []struct {
			level       Level
			liars       []string
			noChecksums bool
		}{{Level0, []string{"a"}, false}, {Level10, []string{"a", "b"}, false}, {Level10, []string{"a"}, true}, {Level10, []string{"b"}, true}} {
			withRig(t, c.level, 2, func(r *rig) {
				r.config.NoChecksums = c.noChecksums
				r.open()
				r.fill()
				r.must(blockdev.Do(r.volume, blockdev.Request{Op: blockdev.OpZero, Offset: 128 * kib, Length: 64 * kib}))
				clear(r.want[128*kib : 192*kib])
				for _, name := range c.liars {
					isDropped := once(data(op))
					r.disks[name].Intercept(func(o *testdisk.Op) {
						if isDropped(&o.Request) {
							o.Refuse(nil)
						} else {
							o.Run()
						}
					})
				}
				r.addMembers("c", "d")
				r.finishRestripe(int64(4/c.level.mirrors()) * rigColumnBytes)
			})
		}
	}
}

func TestARestripeReadsBackZerosFromEveryMirror(t *testing.T) {
	for _, liar := range []string{"c", "d"} {
		withRig(t, Level10, 2, func(r *rig) {
			r.open()
			r.config.Disks = append(r.config.Disks, "c", "d")
			for _, name := range []string{"c", "d"} {
				r.add(name, rigDiskBytes, testdisk.Options{}).Poke(r.noise(rigColumnBytes), superblock.DataOffset)
			}
			r.dropChanges(liar, superblock.DataOffset, block)
			_, err := r.volume.Add([]string{"c", "d"}, AddOptions{Force: true})
			r.must(err)
			r.pass(time.Minute)
			if m := r.member(slices.Index(r.config.Disks, liar)); m.State == MemberActive {
				r.Errorf("%s has kept its old bytes, and is %+v", liar, m)
			}
		})
	}
}

func TestARestripeStoresThatAPlaceIsNoLongerLostBeforeItsWatermark(t *testing.T) {
	withRig(t, Level0, 2, func(r *rig) {
		r.config.NoChecksums = true // which would overrule a mark
		r.config.RebuildBytesPerSecond = 8 * kib
		r.open()
		r.fill()
		r.addMembers("c")
		r.must(r.volume.PauseRestripe())
		r.disks["c"].Poke(r.noise(block), superblock.DataOffset+2*rigChunkBytes) // a swap skips holes
		r.spoil("c", 2*rigChunkBytes)
		r.addBlank("new")
		r.replace(2, "new")
		r.pass(time.Hour)
		r.pull("c")
		r.config.Disks = []string{"a", "b", "new"}
		if r.metadata("new").LostBytes != block {
			r.Fatalf("the successor has no mark: %+v", r.metadata("new"))
		}
		var reached atomic.Bool
		r.disks["new"].Intercept(func(op *testdisk.Op) {
			if q := &op.Request; q.Op == blockdev.OpWrite && q.Offset == superblock.DataOffset+2*rigChunkBytes {
				reached.Store(true)
			}
			if reached.Load() && isSuperblockWrite(&op.Request) {
				op.Refuse(errInjected)
			} else {
				op.Run()
			}
		})
		_, err := r.volume.ResumeRestripe()
		r.must(err)
		if r.pass(time.Minute); !reached.Load() {
			r.Fatal("the restripe has not come to the marked place")
		}
		r.crash()
		r.config.RebuildBytesPerSecond = 0
		r.open()
		r.finishRestripe(3 * rigColumnBytes)
	})
}

func TestARestripeWaitsForWritesThatADeadConnectionMayHaveLeft(t *testing.T) {
	withRig(t, Level0, 2, func(r *rig) {
		r.config.RebuildBytesPerSecond = 8 * kib
		r.open()
		r.fill()
		r.addMembers("c")
		time.Sleep(3*time.Second + time.Millisecond)
		isCutOff := once(data(blockdev.OpWrite))
		r.disks["a"].Intercept(func(op *testdisk.Op) {
			if isCutOff(&op.Request) {
				op.Refuse(blockdev.ErrDisconnected)
			} else {
				op.Run()
			}
		})
		r.write(0, 4*kib)
		r.wantStandstill()
		r.finishRestripe(3 * rigColumnBytes)
	})
}

func TestAnAdditionThatIsCutShortBeforeItCountsCanBeRepeated(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		before := []*testdisk.Disk{r.disks["a"].Clone(testdisk.Options{Name: "a"}), r.disks["b"].Clone(testdisk.Options{Name: "b"})}
		for _, name := range []string{"a", "b"} {
			r.disks[name].Intercept(func(op *testdisk.Op) {
				if !isSuperblockWrite(&op.Request) {
					op.Run()
				}
			})
		}
		r.add("c", rigDiskBytes, testdisk.Options{})
		r.add("d", rigDiskBytes, testdisk.Options{})
		go func() { _, _ = r.volume.Add([]string{"c", "d"}, AddOptions{}) }() // the cut ends it
		r.crash()
		r.put("a", before[0])
		r.put("b", before[1])
		r.config.Disks = []string{"c", "d", "a", "b"}
		if r.open(); len(r.volume.Status().Members) != 2 || len(r.metadata("c").Slots) != 4 {
			r.Fatalf("%+v, beside %+v", r.volume.Status(), r.metadata("c"))
		}
		r.write(0, 64*kib)
		r.addMembers("d", "c")
		r.finishRestripe(2 * rigColumnBytes)
	})
}

// Its table has the array's salt, and would be believed wherever a hole leaves a page unwritten.
func TestAFormerMemberBringsNoChecksumsToItsNewColumn(t *testing.T) {
	withRig(t, Level0, 2, func(r *rig) {
		const columnBytes = 16 * mib
		r.config.SizeBytes, r.config.regionBytes, r.config.windowBytes = 2*columnBytes, mib, 512*kib
		for _, name := range []string{"a", "b", "c", "d"} {
			r.add(name, columnBytes+4*mib, testdisk.Options{})
		}
		r.open()
		r.fill()
		r.openWithout() // a stop brings the table up to date
		r.replace(0, "c")
		r.idle()
		r.disks["a"].Poke(r.noise(4*kib), superblock.DataOffset+columnBytes/2)
		r.refused(func() error { _, err := r.volume.Add([]string{"a"}, AddOptions{}); return err }, "a was in slot 0", "--force")
		_, err := r.volume.Add([]string{"a"}, AddOptions{Force: true})
		r.must(err)
		r.must(r.volume.PauseRestripe())
		swap := r.replace(2, "d") // which reads the places that hold no data yet
		if r.idle(); r.task(swap).State != TaskDone || r.task(swap).UnreadableBytes > 0 {
			r.Fatalf("the swap: %+v", r.task(swap))
		}
		_, err = r.volume.ResumeRestripe()
		r.must(err)
		r.finishRestripe(3 * columnBytes)
	})
}

func TestAMemberFromBeforeARestripeCannotBePicked(t *testing.T) {
	withVolume(t, Level0, 2, func(r *rig) {
		r.add("new", rigDiskBytes, testdisk.Options{})
		r.replace(0, "new")
		r.idle()
		r.addMembers("c")
		r.finishRestripe(3 * rigColumnBytes)
		r.close()
		r.refused(func() error { return Pick(r.config, "a") }, "do not fit together")
	})
}

func TestAPickThatUndoesAnAdditionSaysSoOfItsDisks(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		before := r.snapshot("b")
		r.addMembers("c", "d")
		r.finishRestripe(2 * rigColumnBytes)
		r.close()
		r.put("b", before)
		r.config.Disks = []string{"b", "c", "d"}
		effects, err := CheckPick(r.config, "b")
		r.must(err)
		r.wantEffects(effects[1:],
			"c is not used: it was added in slot 2, but the disks that serve are from before that",
			"d is not used: it was added in slot 3, but the disks that serve are from before that")
	})
}

func TestAMemberThatMissedOnlyTheWatermarkCanBePicked(t *testing.T) {
	withSlowRestripe(t, func(r *rig) {
		r.disks["a"].Intercept(func(op *testdisk.Op) {
			if isSuperblockWrite(&op.Request) {
				op.Refuse(errInjected)
			} else {
				op.Run()
			}
		})
		time.Sleep(5 * time.Second)
		r.crash()
		if own, others := r.metadata("a").Restripe, r.metadata("c").Restripe; own.MovedBytes >= others.MovedBytes {
			r.Fatalf("a has %+v, and c %+v", own, others)
		}
		r.unplug("b")
		r.must(Pick(r.config, "a"))
		r.open()
		r.verify()
	})
}

func TestAnEmptySlotNeedsNoSyncAndIsFilledByReplace(t *testing.T) {
	withRig(t, Level10, 4, func(r *rig) {
		r.config.Disks = []string{"a", EmptySlot, EmptySlot, "d"}
		r.must(superblock.Claim(r.disks["a"].Open()))
		r.disks["a"].Poke([]byte("not a hole"), superblock.DataOffset)
		r.clone("a", "a") // which is not in use
		r.open()
		r.fill()
		if tasks := r.volume.Status().Tasks; len(tasks) > 0 {
			r.Errorf("it has run %+v", tasks)
		}
		r.crash()
		r.open()
		r.wantState(StateDegraded, MemberActive, MemberMissing, MemberMissing, MemberActive)
		wantError(r.T, fmt.Errorf("%s", r.volume.Status().Members[1].Problem), "no redundancy")
		r.replace(1, "b")
		r.replace(2, "c")
		r.converge()
	})
}

func TestEmptySlotsLeaveEachColumnADisk(t *testing.T) {
	withRig(t, Level10, 2, func(r *rig) {
		r.config.Disks = []string{"a", "b", EmptySlot, EmptySlot}
		r.refusesToOpen("slots 2 and 3 mirror each other")
		r.config.Disks = []string{EmptySlot, EmptySlot}
		r.refusesToOpen("no disks")
		r.config.Disks, r.config.Level = []string{"a", EmptySlot}, Level0
		r.refusesToOpen("RAID 0 has no mirrors")
	})
}
