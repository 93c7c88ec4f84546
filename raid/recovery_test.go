package raid

import (
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"ssrd/internal/disk/advice"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/superblock"
)

// advised returns the step of a refusal whose command begins so.
func (r *rig) advised(refusal error, beginning string) advice.Step {
	r.Helper()
	for _, step := range advice.Explain(refusal).Advice {
		if strings.HasPrefix(step.Command.String(), beginning) {
			return step
		}
	}
	r.Fatalf("%q is not advised by: %v", beginning, refusal)
	return advice.Step{}
}

// follow has the start refused, and runs a command that it advises. It leaves the volume open.
func (r *rig) follow(beginning string) advice.Step {
	r.Helper()
	var refusal error
	r.refused(func() error { r.volume, refusal = Open(r.config); return refusal })
	step := r.advised(refusal, beginning)
	r.config.Disks = strings.Split(step.Command[slices.Index(step.Command, "--disks")+1], ",")
	if r.config.Degraded = slices.Contains(step.Command, "--degraded"); step.Command[1] == "pick" {
		r.must(Pick(r.config, step.Command[2]))
	}
	r.open()
	return step
}

// forceIn has a replacement refused, and runs the command that it advises.
func (r *rig) forceIn(slot int, name string) {
	r.Helper()
	var refusal error
	r.refused(func() error { _, refusal = r.volume.Replace(slot, name, false); return refusal })
	step := r.advised(refusal, "ssrd replace "+strconv.Itoa(slot)+" "+name+" --force")
	result, err := r.volume.ReplaceWith(slot, name, ReplaceOptions{Force: true})
	if r.must(err); step.GivesUp == "" || result.Effects[0].GivesUp != step.GivesUp {
		r.Errorf("the advice gives up %q, and the command %+v", step.GivesUp, result.Effects)
	}
}

func TestAnIdleOriginalIsNotOverwrittenFromAUsedClone(t *testing.T) {
	for _, lastRunLacksIt := range []bool{false, true} {
		eachFormat(t, Level10, 2, func(r *rig) {
			r.close()
			_, clones := r.cloneAll()
			r.use(clones, 1)
			if lastRunLacksIt {
				r.config.Degraded = true
				r.use([]string{"B"}, 1)
			}
			r.config.Disks = []string{"a", "B"}
			r.refusesToOpen("a is not the member that the array last ran with")
			r.follow("ssrd serve --disks B")
			r.verify()
			r.forceIn(0, "a")
			r.converge()
		})
	}
}

func TestABackupIsLeftAloneThoughItsOwnStartsHideThatItIsOne(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.close()
		r.clone("b", "backup")
		r.restartOn("a", "b")
		r.config.Degraded = true
		for range superblock.MaxRuns {
			r.restartOn("a")
		}
		r.use([]string{"a"}, 1)
		r.restartOn("backup")
		r.restartOn("backup")
		r.close()
		check := r.untouched("backup")
		r.restartOn("a", "backup")
		r.idle()
		if m := r.member(1); m.State != MemberFailed || !strings.Contains(m.Problem, "too many starts") {
			r.Errorf("%+v", m)
		}
		check()
	})
}

func TestAnOriginalDoesNotCatchUpWithACloneWhoseWritesItLacks(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.close()
		originals, clones := r.cloneAll()
		for range superblock.MaxRuns + 1 {
			r.restartOn(originals...)
		}
		r.use(clones, 1)
		r.config.Degraded = true
		for range 2 * superblock.MaxRuns {
			r.restartOn("B")
		}
		check := r.untouched("a")
		r.restartOn("a", "B")
		r.idle()
		r.wantState(StateDegraded, MemberFailed, MemberActive)
		check()
		r.forceIn(0, "a")
		r.converge()
	})
}

func TestASnapshotFromMidRunDoesNotCatchUpThoughItsOwnStartsHideItsAge(t *testing.T) {
	withPlainVolume(t, Level10, 2, func(r *rig) {
		r.idle()
		time.Sleep(time.Hour) // for the bitmap to clear
		r.clone("b", "snapshot")
		r.fill()
		r.config.Degraded = true
		for range 4 {
			r.restartOn("snapshot")
		}
		r.use([]string{"a"}, 4)
		r.restartOn("a", "snapshot")
		r.idle()
		r.wantState(StateDegraded, MemberActive, MemberFailed)
		r.forceIn(1, "snapshot")
		r.converge()
	})
}

// Half of the disks idle on their own while the others are written, and then come back one by one.
func TestADiskIsNotVouchedForByOneThatItIdledWith(t *testing.T) {
	for _, twin := range []bool{false, true} {
		for _, whileServing := range []bool{false, true} {
			withVolume(t, Level10, 4, func(r *rig) {
				r.close()
				written := []string{"a", "c"}
				if r.config.Degraded = true; twin {
					r.clone("d", "twin")
					written = append(written, "twin")
				}
				for range 4 {
					r.restartOn("b", "d")
				}
				r.use(written, 1)
				for range 4 {
					r.restartOn("a", "c")
				}
				if whileServing {
					r.replace(1, "b")
				} else {
					r.restartOn("a", "b", "c")
				}
				r.idle()
				r.restartOn("a", "b", "c", "d")
				if r.idle(); twin {
					r.wantState(StateDegraded, MemberActive, MemberActive, MemberActive, MemberFailed)
					r.forceIn(3, "d")
				}
				r.converge()
			})
		}
	}
}

func TestACopyFromTheSameRunIsRebuiltOnlyIfListed(t *testing.T) {
	withVolume(t, Level10, 4, func(r *rig) {
		uuid := r.volume.Status().UUID
		r.clone("a", "snapshot")
		r.must(r.volume.Fail(3))
		r.replace(3, "d")
		r.fill()
		r.close()
		r.pull("a")
		r.plugHost()
		check := r.untouched("snapshot")
		r.config.UUID = uuid
		r.restartOn()
		r.idle()
		r.verify()
		if m := r.member(0); m.State != MemberFailed || !strings.HasSuffix(m.Problem, "ssrd replace 0 snapshot") {
			r.Errorf("%+v", m)
		}
		check()
		r.restartOn("snapshot", "b", "c", "d")
		r.converge()
	})
}

func TestACopyDoesNotTakeTheOriginalsUnlistedMember(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.addBlank("new")
		r.replace(1, "new")
		r.idle()
		r.close()
		r.clone("a", "copy")
		r.plugHost()
		check, original := r.untouched("a", "new"), slices.Clone(r.want)
		r.config.Disks = []string{"copy"}
		r.refusesToOpen()
		r.config.Degraded = true
		r.restartOn("copy")
		r.put("new", r.pull("new")) // nor if it is plugged in now
		r.fill()
		check()
		r.want = original
		r.restartOn("a", "new")
		r.converge()
	})
}

func TestAListFromBeforeAReplacementStillStartsTheArray(t *testing.T) {
	for _, level := range []Level{Level0, Level10} {
		withVolume(t, level, 2, func(r *rig) {
			r.addBlank("new")
			r.replace(1, "new")
			r.plugHost()
			for range 2 {
				r.fill()
				r.restart()
				r.wantPaths("a", "new")
				r.converge()
			}
		})
	}
}

func TestAFormerMemberThatRunsOnItsOwnDoesNotTakeTheReplacements(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		for slot, name := range []string{"x", "y"} {
			r.addBlank(name)
			r.replace(slot, name)
			r.idle()
		}
		r.close()
		r.plugHost()
		check := r.untouched("x", "y")
		for _, r.config.Degraded = range []bool{true, false} {
			r.restartOn("b")
			r.verify()
		}
		check()
	})
}

func TestAStartThatWasCutShortDoesNotStopALongDegradedArray(t *testing.T) {
	withVolume(t, Level10, 4, func(r *rig) {
		for range superblock.MaxRuns + 1 {
			r.restartOn("a", "c", "d")
		}
		r.close()
		// As if the power had failed when the first round had reached only a.
		before := r.disks["a"].Clone(testdisk.Options{})
		r.clone("c", "C")
		r.clone("d", "D")
		r.disks["a"].Intercept(func(op *testdisk.Op) {
			if isSuperblockWrite(&op.Request) {
				before.Poke(op.Data(), op.Request.Offset)
				r.disks["a"].Intercept(nil)
			}
			op.Run()
		})
		r.open()
		r.close()
		r.put("A", before)
		r.restartOn("A", "C", "D")
		r.wantState(StateDegraded, MemberActive, MemberMissing, MemberActive, MemberActive)
		r.verify()
	})
}

func TestAnUnlistedBackupOfAReplacementIsLeftAlone(t *testing.T) {
	withVolume(t, Level10, 4, func(r *rig) {
		r.addBlank("new")
		r.replace(1, "new")
		r.fill()
		r.clone("new", "backup")
		r.fill()
		r.close()
		r.pull("new")
		r.plugHost()
		check := r.untouched("backup")
		r.open()
		r.fill()
		check()
	})
}

func TestARefusalOffersAMemberThatIsNotListed(t *testing.T) {
	for _, level := range []Level{Level0, Level10} {
		withVolume(t, level, 2, func(r *rig) {
			r.addBlank("new")
			r.replace(1, "new")
			r.fill()
			r.restartOn("a", "new") // from now on a list without it is taken at its word
			r.close()
			r.config.Disks = []string{"a", "b"}
			r.plugHost()
			if step := r.follow("ssrd serve --disks a,b,new"); !strings.Contains(step.GivesUp, "new") {
				r.Errorf("%+v", step)
			}
			r.converge()
		})
	}
}

func TestAReusedMemberIsLeftAloneWhereverItsNewDataBegins(t *testing.T) {
	for _, offset := range []int64{0, 512, 8 * kib, 64 * kib, 704 * kib} {
		withRig(t, Level10, 2, func(r *rig) {
			r.useDisks(roomyDiskBytes, rigColumnBytes, testdisk.Options{})
			r.createAs(withChecksums)
			uuid := r.volume.Status().UUID
			r.close()
			r.disks["b"].Poke(r.noise(mib), offset)
			r.refusesToOpen("b holds unknown data, written over a former ssrd member")
			check := r.untouched("b")
			r.config.UUID = uuid
			r.open()
			r.fill()
			r.wantState(StateDegraded, MemberActive, MemberFailed)
			check()
			r.forceIn(1, "b")
			r.restart()
			r.converge()
		})
	}
}

func TestDecayInUnusedSpaceCostsAMemberNothing(t *testing.T) {
	withVolume(t, Level0, 2, func(r *rig) {
		r.close()
		r.disks["a"].Poke([]byte{1}, 600*kib)
		r.badBlock("b", 600*kib-superblock.DataOffset)
		r.open()
		r.converge()
	})
}

func TestAFormerMemberIsOnlyReadAfterARestart(t *testing.T) {
	eachFormat(t, Level10, 2, func(r *rig) {
		r.addBlank("new")
		r.replace(1, "new")
		r.idle()
		r.spoil("a", 0)
		r.spoil("new", 0)
		r.restartOn("a", "new") // which knows of no lost block
		check := r.untouched("b")
		r.replace(1, "b")
		r.converge()
		r.wantPaths("a", "new")
		check()
	})
}

func TestAnIdledBackupOfAFormerMemberSuppliesNoOldBlock(t *testing.T) {
	withPlainVolume(t, Level10, 2, func(r *rig) {
		r.close()
		r.clone("b", "backup")
		r.config.Degraded = true
		for range 6 {
			r.restartOn("backup")
		}
		r.restartOn("a", "b")
		r.fill()
		r.addBlank("new")
		r.replace(1, "new")
		r.idle()
		for range 6 {
			r.restartOn("a", "new")
		}
		r.spoil("a", 0)
		r.spoil("new", 0)
		r.restartOn("a", "new", "backup")
		if _, err := r.read(0, block); err == nil {
			r.Fatal("the backup has supplied a block that it lacks")
		}
		r.replace(1, "b")
		r.converge()
	})
}

func TestASplitAfterTwoSwapsNamesItsSidesAndEitherCanGoOn(t *testing.T) {
	for _, command := range []string{"ssrd pick b --disks a,b,x", "ssrd serve --disks a,x,y"} {
		withVolume(t, Level10, 2, func(r *rig) {
			old := slices.Clone(r.want)
			for slot, name := range []string{"x", "y"} {
				r.addBlank(name)
				r.replace(slot, name)
				r.idle()
			}
			r.write(0, rigChunkBytes)
			content := map[bool][]byte{false: r.want, true: old}[strings.Contains(command, "pick")]
			r.want, r.config.Degraded = old, true
			r.use([]string{"a", "b"}, 1)
			r.config.Disks, r.want = []string{"a", "b", "x", "y"}, content
			r.refusesToOpen("split brain", "x and b were each written without the other")
			r.refused(func() error { return Pick(r.config, "x") }, "b belongs to a clone of this array, or was used apart")
			r.follow(command)
			r.converge()
			r.restart()
			r.converge()
		})
	}
}

func TestARAID0InMidSwapAsksForTheOldMember(t *testing.T) {
	withVolume(t, Level0, 2, func(r *rig) {
		r.halfSwap()
		r.close()
		r.config.Disks = []string{"new", "b"}
		r.refusesToOpen("new (slot 0) is incomplete", "the member that it was replacing")
		if _, err := Check(r.config); strings.Contains(err.Error(), "mirror") {
			r.Error(err)
		}
	})
}

func TestNewUUIDRefusesANameThatIsNoMember(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.close()
		r.addBlank("blank")
		for name, word := range map[string]string{"typo": "typo is not available", "blank": "blank is blank"} {
			r.config.Disks = []string{"a", name}
			r.refused(func() error { _, err := newUUID(r.config); return err }, word)
		}
	})
}

func TestNewUUIDRefusesADiskThatAStartWouldLeaveAlone(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.config.Degraded = true
		for range superblock.MaxRuns + 1 {
			r.openWithout("a")
			r.write(0, block)
		}
		r.close()
		r.unplug()
		r.refused(func() error { _, err := newUUID(r.config); return err }, "a has been away for too many starts")
	})
}

func (r *rig) wantEffects(effects []Effect, want ...string) {
	r.Helper()
	if !slices.EqualFunc(effects, want, func(e Effect, want string) bool { return e.String() == want }) {
		r.Errorf("got %q\nwant %q", effects, want)
	}
}

func TestCheckSaysWhatAStartDoesWithEachDisk(t *testing.T) {
	withRig(t, Level10, 4, func(r *rig) {
		r.disks["d"].Poke([]byte("precious"), 0)
		r.config.Force = true
		preview, err := Check(r.config)
		r.must(err)
		r.wantEffects(preview.Effects[2:], "c is overwritten in full, for slot 2", "d is overwritten in full, for slot 3 (this gives up the other data on d)")

		r.open()
		r.must(r.volume.Fail(3))
		r.openWithout("a")
		r.write(0, block)
		r.close()
		r.unplug()
		r.addBlank("extra")
		r.addSpare("spare", rigDiskBytes)
		r.config.Disks = append(r.config.Disks, "extra")
		preview, err = Check(r.config)
		r.must(err)
		r.wantEffects(preview.Effects, "a gets what it lacks, for slot 0", "d is left as it is: failed by an operator",
			"extra is not used: it is blank", "spare is a spare, and is overwritten in full, for slot 3")
		if s := preview.Status; s.State != StateRebuilding || s.Members[0].State != MemberRebuilding {
			r.Errorf("%+v", s)
		}
		r.config.ReadOnly = true
		preview, err = Check(r.config)
		r.must(err)
		r.wantEffects(preview.Effects, "a is left as it is: it is out of date, and cannot catch up while read-only",
			"d is left as it is: failed by an operator", "extra is not used: it is blank", "spare is kept as a spare")
		r.config.ReadOnly = false
		r.open()
		r.idle()
		if m := r.member(3); m.Path != "spare" {
			r.Errorf("%+v", m)
		}
	})
}

func TestTheHalvesOfASplitAreOfferedOnlyToBeRead(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.runApart(0, [2]func(){func() { r.write(0, block) }, func() { r.write(block, block) }})
		_, refusal := Check(r.config)
		for _, half := range []string{"a", "b"} {
			if step := r.advised(refusal, "ssrd serve --disks "+half); !slices.Contains(step.Command, "--read-only") {
				r.Errorf("the advice is: %v", step)
			}
		}
	})
}

func TestDryRunsChangeNothing(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.runApart(0, [2]func(){func() { r.write(0, block) }, func() { r.write(block, block) }})
		check := r.untouched("a", "b")
		effects, err := CheckPick(r.config, "b")
		r.must(err)
		r.wantEffects(effects, "a is overwritten in full, for slot 0 (this gives up another version of the array's data on a)",
			"b is believed in slot 1 (this gives up any data that b lacks)")
		check()

		r.addSpare("spare", rigDiskBytes)
		r.follow("ssrd pick b")
		r.idle()
		check = r.untouched("a", "b", "spare")
		result, err := r.volume.ReplaceWith(0, "spare", ReplaceOptions{DryRun: true})
		r.must(err)
		r.wantEffects(result.Effects, "spare is overwritten in full, for slot 0",
			"a keeps the slot until that is complete, and is then left as it is. Swapping goes on after a restart, which needs both")
		r.idle()
		if check(); len(r.volume.Status().Spares) != 1 {
			r.Error("the spare is gone")
		}
	})
}
