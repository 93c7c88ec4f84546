package raid

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/probe"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/superblock"
)

func TestParseLevel(t *testing.T) {
	for want, spellings := range map[Level][]string{
		Level0:  {"0", "raid0", "RAID 0"},
		Level10: {"10", "1/0", "1-0", "1+0", "raid10", " Raid10 "},
		"":      {"", "1", "5", "0+1", "raid"},
	} {
		for _, text := range spellings {
			if got, err := ParseLevel(text); got != want || (err != nil) != (want == "") {
				t.Errorf("ParseLevel(%q) = %q, %v", text, got, err)
			}
		}
	}
}

func TestCreationRefusals(t *testing.T) {
	for name, c := range map[string]struct {
		prepare func(r *rig)
		words   []string
	}{
		"no level":  {func(r *rig) { r.config.Level = "" }, []string{"--raid"}},
		"odd count": {func(r *rig) { r.config.Disks = r.config.Disks[:3] }, []string{"even number"}},
		"one disk":  {func(r *rig) { r.config.Disks = r.config.Disks[:1] }, []string{"from 2 to 64"}},
		"no disks":  {func(r *rig) { r.config.Disks = nil }, []string{"--disks"}},
		"chunk":     {func(r *rig) { r.config.ChunkBytes = 12 * kib }, []string{"power of two"}},
		"too large": {func(r *rig) { r.config.SizeBytes = 64 * mib }, []string{"too small", "--size"}},
		"tiny disk": {func(r *rig) { r.add("c", 512, testdisk.Options{}) }, []string{"c is too small"}},
		"read-only": {func(r *rig) { r.config.ReadOnly = true }, []string{"--read-only"}},
		"one gone":  {func(r *rig) { r.unplug("b"); r.config.SizeBytes = 4096 }, []string{"b is not available", "--disks"}},
		"all gone":  {func(r *rig) { r.unplug("a", "b", "c", "d") }, []string{"--size", "d is not available"}},
		"in use":    {func(r *rig) { r.disks["d"].Open(); r.config.Force = true }, []string{"d is in use"}},
		"unreadable": {func(r *rig) { r.disks["c"].FailIf(errInjected, anything); r.config.Force = true },
			[]string{"c cannot be read"}},
		"hanging": {func(r *rig) { r.disks["c"].Hold(anything) }, []string{"c cannot be read", "no answer"}},
		"ext4":    {func(r *rig) { r.disks["b"].Poke([]byte{0x53, 0xef}, 1080) }, []string{"b holds", "--force"}},
		"data at the end": {func(r *rig) { r.disks["d"].Poke([]byte{1}, rigDiskBytes-1) },
			[]string{"d holds unknown data", "--force"}},
		"used spare":   {func(r *rig) { r.addSpare("s", rigDiskBytes).Poke([]byte{1}, 0) }, []string{"spare s holds"}},
		"small spare":  {func(r *rig) { r.addSpare("s", rigDiskBytes-4096) }, []string{"s is too small"}},
		"RAID 0 spare": {func(r *rig) { r.addSpare("s", rigDiskBytes); r.config.Level = Level0 }, []string{"--spares"}},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, Level10, 4, func(r *rig) {
				c.prepare(r)
				r.refusesToOpen(c.words...)
			})
		})
	}
}

func (r *rig) addSpare(name string, sizeBytes int64) *testdisk.Disk {
	r.config.Spares = append(r.config.Spares, name)
	return r.add(name, sizeBytes, testdisk.Options{})
}

func TestAssemblyRefusals(t *testing.T) {
	for name, c := range map[string]struct {
		prepare func(r *rig)
		words   []string
	}{
		"level": {func(r *rig) { r.config.Level = Level0 }, []string{"RAID 10", "--raid"}},
		"chunk": {func(r *rig) { r.config.ChunkBytes = 4096 }, []string{"16 KiB", "--chunk"}},
		"size":  {func(r *rig) { r.config.SizeBytes = 4096 }, []string{"512 KiB", "--size"}},
		"clone": {func(r *rig) { r.clone("a", "b") }, []string{"a and b", "clone"}},
		"half":  {func(r *rig) { r.unplug("a", "d") }, []string{"b, c", "--degraded", "d is not available"}},
		"pair gone": {func(r *rig) { r.unplug("c", "d"); r.config.Degraded = true },
			[]string{"slots 2 and 3", "c is not available"}},
		"all but one blank": {func(r *rig) { r.blank("b", "c", "d") }, []string{"slots 2 and 3", "c is blank"}},
		"foreign":           {func(r *rig) { r.blank("b"); r.disks["b"].Poke([]byte{1}, 5000) }, []string{"b holds unknown data", "--disks"}},
		"cut short": {func(r *rig) {
			head := r.disks["d"].Peek(0, 3*4096)
			r.add("d", rigDiskBytes-4096, testdisk.Options{}).Poke(head, 0)
		}, []string{"d is too small"}},
		"both copies damaged": {func(r *rig) {
			r.disks["c"].Poke([]byte{0xff}, rigBackupOffset+100)
			r.disks["c"].Poke([]byte{0xff}, 4096+100)
		}, []string{"c holds damaged", "ssrd wipe c"}},
		"newer version":   {func(r *rig) { r.patchSuperblock("b", 12, 4) }, []string{"b holds", "version 4", "upgrade"}},
		"unknown feature": {func(r *rig) { r.patchSuperblock("b", 20, 0x80) }, []string{"b holds", "features 0x80", "upgrade"}},
		"other array": {func(r *rig) {
			r.blank("x", "y")
			r.config.Disks = []string{"x", "y"}
			r.open()
			r.close()
			r.config.Disks = []string{"a", "b", "c", "x"}
		}, []string{"a and x", "different arrays"}},
	} {
		t.Run(name, func(t *testing.T) {
			withVolume(t, Level10, 4, func(r *rig) {
				r.close()
				r.config.Force = true // which must make no difference
				c.prepare(r)
				r.refusesToOpen(c.words...)
			})
		})
	}
}

func (r *rig) blank(names ...string) {
	for _, name := range names {
		r.add(name, rigDiskBytes, testdisk.Options{})
	}
}

// patchSuperblock changes a field of the primary copy, and keeps its checksum right.
func (r *rig) patchSuperblock(name string, offset int, value uint32) {
	block := r.disks[name].Peek(superblock.PrimaryOffset, superblock.Bytes)
	binary.LittleEndian.PutUint32(block[offset:], value)
	length := binary.LittleEndian.Uint32(block[16:])
	binary.LittleEndian.PutUint32(block[8:], crc32.Checksum(block[12:length], crc32.MakeTable(crc32.Castagnoli)))
	r.disks[name].Poke(block, superblock.PrimaryOffset)
}

func TestEitherSuperblockCopySuffices(t *testing.T) {
	for _, level := range []Level{Level0, Level10} {
		withVolume(t, level, 2, func(r *rig) {
			for _, offset := range []int64{0, 30, 4096, 4096 + 140, rigBackupOffset, rigBackupOffset + 600} {
				r.close()
				r.disks["a"].Poke([]byte("damage"), offset)
				r.open()
				r.wantState(StateClean)
				r.verify()
			}
		})
	}
}

func TestForceOverwritesForeignDataAndSyncs(t *testing.T) {
	withRig(t, Level10, 2, func(r *rig) {
		r.add("a", 3*mib, testdisk.Options{}).Poke(r.noise(3*mib), 0)
		r.add("b", 3*mib, testdisk.Options{}).Poke(r.noise(3*mib), 0)
		r.config.Force, r.config.RebuildBytesPerSecond = true, mib
		r.open()
		r.wantState(StateResyncing)
		r.want, _ = r.read(0, 2*mib)
		r.converge()
		if tail := r.disks["b"].Peek(2*mib, mib); !probe.IsZero(tail) {
			t.Error("the last MiB, where other software keeps signatures, was left")
		}
	})
}

func TestFirstSyncIsSkippedWhenMirrorsAreKnownEqual(t *testing.T) {
	for _, c := range []struct{ plain, assumeClean, syncs bool }{{false, false, false}, {true, false, true}, {true, true, false}} {
		withRig(t, Level10, 2, func(r *rig) {
			r.add("b", rigDiskBytes, testdisk.Options{Plain: c.plain})
			r.config.AssumeClean = c.assumeClean
			r.open()
			r.converge()
			if tasks := r.volume.Status().Tasks; (len(tasks) > 0) != c.syncs {
				t.Errorf("%+v: tasks %+v", c, tasks)
			}
			if allocated := r.disks["a"].AllocatedBytes() + r.disks["b"].AllocatedBytes(); allocated > 2*(rigMetadataBytes+rigChecksumBytes) {
				t.Errorf("%+v: %d bytes allocated", c, allocated)
			}
		})
	}
}

func TestCreationSurvivesACutAtEveryRequest(t *testing.T) {
	for cutAt, finished := 0, false; !finished; cutAt++ {
		withRig(t, Level10, 2, func(r *rig) {
			for i, name := range r.config.Disks {
				r.add(name, rigDiskBytes, testdisk.Options{Manual: true, Plain: true, Seed: uint64(2*cutAt + i)})
			}
			opened := make(chan *Volume, 1)
			go func() { v, _ := Open(r.config); opened <- v }()
			for range cutAt {
				synctest.Wait()
				if ops := slices.Concat(r.disks["a"].Pending(), r.disks["b"].Pending()); len(ops) > 0 {
					ops[0].Run()
				}
			}
			synctest.Wait()
			finished = len(opened) > 0
			old := []*testdisk.Disk{r.disks["a"], r.disks["b"]}
			for i, name := range r.config.Disks {
				old[i].PowerCut()
				r.clone(name, name)
			}
			ended := make(chan struct{})
			go func() {
				if v := <-opened; v != nil {
					_ = v.Close()
				}
				close(ended)
			}()
			for synctest.Wait(); len(old[0].Pending())+len(old[1].Pending()) > 0; synctest.Wait() {
				slices.Concat(old[0].Pending(), old[1].Pending())[0].Run()
			}
			<-ended
			r.open()
			r.write(0, 8192)
			r.converge()
		})
	}
}

func TestEveryOrderGivesTheSameArray(t *testing.T) {
	withVolume(t, Level10, 4, func(r *rig) {
		r.openWithout("a")
		r.write(0, 100*kib)
		r.close()
		r.unplug()
		r.config.ReadOnly, r.config.Level, r.config.ChunkBytes = true, "", 0
		names := r.config.Disks
		for code := range 24 {
			rest := slices.Clone(names)
			r.config.Disks = nil
			for ; len(rest) > 0; rest = rest[1:] {
				pick := code % len(rest)
				code /= len(rest)
				rest[0], rest[pick] = rest[pick], rest[0]
				r.config.Disks = append(r.config.Disks, rest[0])
			}
			r.open()
			r.wantState(StateDegraded, MemberFailed, MemberActive, MemberActive, MemberActive)
			r.verify()
			r.close()
		}
	})
}

func TestMembersAreKnownUnderAnyName(t *testing.T) {
	withVolume(t, Level0, 3, func(r *rig) {
		r.close()
		r.disks["a"], r.disks["c"], r.disks["z"] = r.disks["c"], r.disks["a"], r.disks["b"]
		r.config.Disks = []string{"z", "a", "c"}
		r.open()
		r.converge()
	})
}

func TestABlankMemberIsLeftAlone(t *testing.T) {
	withVolume(t, Level10, 4, func(r *rig) {
		r.close()
		r.blank("c")
		r.config.Force = true
		r.open()
		r.idle()
		r.wantState(StateDegraded, MemberActive, MemberActive, MemberMissing, MemberActive)
		r.verify()
		if r.disks["c"].Changes() > 0 || r.volume.Status().Members[2].Path != "c" {
			t.Errorf("c was written to, or is not named: %+v", r.volume.Status())
		}
		r.replace(2, "c")
		r.converge()
	})
}

func TestHalfNeedsDegradedOnlyOnce(t *testing.T) {
	for _, absent := range [][]string{{"b"}, {"a", "d"}} {
		withVolume(t, Level10, 2*len(absent), func(r *rig) {
			r.close()
			r.unplug(absent...)
			r.refusesToOpen("--degraded")
			r.config.Degraded = true
			r.open()
			r.config.Degraded = false
			r.openWithout(absent...)
			r.write(0, 64*kib)
			r.openWithout()
			r.converge()
		})
	}
}

func TestAStaleMemberCannotStandInForItsMirror(t *testing.T) {
	withVolume(t, Level10, 4, func(r *rig) {
		before := slices.Clone(r.want)
		r.openWithout("a")
		r.write(0, 4096)
		r.close()
		r.unplug("b")
		r.config.Degraded = true
		r.refusesToOpen("a (slot 0) is out of date", "ssrd pick a --disks a,b,c,d")
		r.must(Pick(r.config, "a"))
		r.want, r.config.Degraded = before, false
		r.open()
		r.verify()
		r.openWithout()
		r.converge()
	})
}

func TestAnOldCopyOfAMemberIsNotBelieved(t *testing.T) {
	for _, level := range []Level{Level0, Level10} {
		for _, stop := range []func(*rig){(*rig).close, (*rig).crash} {
			withVolume(t, level, 2, func(r *rig) {
				r.close()
				r.clone("a", "old")
				r.open()
				r.fill()
				stop(r)
				r.clone("old", "a")
				if level == Level0 {
					r.refusesToOpen("a (slot 0) is an old copy")
					return
				}
				r.follow("ssrd serve --disks b")
				r.verify()
			})
		}
	}
}

// runApart serves from each half of a RAID 10 in turn, and returns what each then holds.
func (r *rig) runApart(extraRestarts int, writes [2]func()) (halves [2][]string, content [2][]byte) {
	for i, name := range r.config.Disks {
		halves[i%2] = append(halves[i%2], name)
	}
	common := r.want
	r.config.Degraded = true
	for i := range halves {
		r.want = slices.Clone(common)
		for range 1 + i*extraRestarts {
			r.openWithout(halves[1-i]...)
		}
		writes[i]()
		content[i] = r.want
	}
	r.close()
	r.unplug()
	return halves, content
}

func TestSplitBrainIsRefusedUntilAHalfIsPicked(t *testing.T) {
	for _, count := range []int{2, 4} {
		for variant := range 4 {
			extraRestarts, winner := variant/2*3, variant%2
			t.Run(fmt.Sprintf("%d disks, %d extra restarts, half %d", count, extraRestarts, winner), func(t *testing.T) {
				withVolume(t, Level10, count, func(r *rig) {
					// With four disks the halves write to different pairs, which is no better.
					halves, content := r.runApart(extraRestarts, [2]func(){
						func() { r.write(0, 4096) }, func() { r.write(5*rigChunkBytes, 4096) },
					})
					r.config.Force = true
					r.refusesToOpen("split brain", "ssrd pick a --disks a,b", "ssrd pick b --disks a,b")
					r.must(Pick(r.config, halves[winner][0]))
					r.want = content[winner]
					r.open()
					r.verify()
					r.converge()
				})
			})
		}
	}
}

func TestLookingAtEachHalfIsNoSplitBrain(t *testing.T) {
	for writer := range 3 {
		withVolume(t, Level10, 4, func(r *rig) {
			writes := [3]func(){r.verify, r.verify, r.verify}
			writes[writer] = func() { r.write(8192, 40*kib) }
			_, content := r.runApart(2, [2]func(){writes[0], writes[1]})
			r.want = content[writer%2]
			r.open()
			r.converge()
		})
	}
}

func TestPickRefusesToDiscardTheOnlyCurrentData(t *testing.T) {
	withVolume(t, Level10, 4, func(r *rig) {
		r.openWithout("a")
		r.write(0, 4096)
		r.close()
		r.unplug()
		r.refused(func() error { return Pick(r.config, "a") }, "nothing to pick", "b holds")
		r.refused(func() error { return Pick(r.config, "e") }, "e is not among")
	})
}

func TestReplaceRefusesAHalfThatRanApart(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		_, content := r.runApart(1, [2]func(){func() { r.write(0, 4096) }, func() { r.write(200*kib, 4096) }})
		r.want = content[0]
		r.openWithout("b")
		r.unplug()
		r.refused(func() error { _, err := r.volume.Replace(1, "b", false); return err }, "b was written apart from the member in slot 0", "--force")
		_, err := r.volume.Replace(1, "b", true)
		r.must(err)
		r.converge()
		r.openWithout()
		r.wantState(StateClean)
	})
}

func TestReadOnlyWritesNothing(t *testing.T) {
	withVolume(t, Level10, 4, func(r *rig) {
		r.write(0, 64*kib)
		r.crash()
		changes := func() (total uint64) {
			for _, disk := range r.disks {
				total += disk.Changes() + uint64(disk.Counters().Flushes)
			}
			return total
		}
		before := changes()
		r.config.ReadOnly = true
		r.openWithout("d")
		r.badBlock("a", 0)
		r.verify()
		r.wantErrno(r.tryWrite(0, 512), syscall.EPERM)
		r.wantErrno(blockdev.Do(r.volume, blockdev.Request{Op: blockdev.OpTrim, Length: 4096}), syscall.EPERM)
		r.wantErrno(r.volume.Fail(0), syscall.EPERM)
		r.must(blockdev.Flush(r.volume))
		r.idle()
		if r.close(); changes() != before {
			t.Error("a disk was changed or flushed")
		}
	})
}

func TestWipe(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		config := r.config.withDefaults()
		r.refused(func() error { return wipe(config, []string{"a"}) }, "a is in use")
		r.close()
		r.add("x", rigDiskBytes, testdisk.Options{}).Poke([]byte("precious"), 0)
		r.refused(func() error { return wipe(config, []string{"a", "x"}) }, "x has no ssrd metadata", "nothing was wiped")
		r.must(wipe(config, []string{"a"}))
		r.must(wipe(config, []string{"a", "b"}))
		if !bytes.Equal(r.disks["b"].Peek(0, rigDiskBytes), make([]byte, rigDiskBytes)) {
			t.Error("b is not blank")
		}
		r.config.Level, r.want = Level0, nil
		r.open()
		r.verify()
	})
}

func TestTheLargestArray(t *testing.T) {
	withRig(t, Level10, superblock.MaxMembers+2, func(r *rig) {
		r.config.SizeBytes = superblock.MaxMembers*rigChunkBytes - 4096
		for _, disk := range r.disks {
			r.must(superblock.Claim(disk.Open())) // spares reading two MiB of each
			disk.Sever()
		}
		r.refusesToOpen("from 2 to 64")
		r.config.Disks = r.config.Disks[:superblock.MaxMembers]
		r.open()
		r.fill()
		r.openWithout(r.config.Disks[superblock.MaxMembers-2])
		r.write(0, r.config.SizeBytes)
		r.openWithout()
		r.converge()
	})
}

func TestAFormerMemberThatWasReformattedIsForeign(t *testing.T) {
	for _, c := range []struct {
		content, magic string
		at, clearedTo  int64
	}{
		{"an MBR", "\x55\xaa", 510, 512},
		{"an MBR", "\x80\x20\x21\x00\x83", 446, 0}, // around what looks like boot code
		{"swap", "SWAPSPACE2", 4086, 4096},
		{"a Linux md", "\xfc\x4e\x2b\xa9", 4096, 0},
	} {
		withVolume(t, Level10, 2, func(r *rig) {
			r.must(r.volume.Fail(1))
			r.idle()
			r.disks["b"].Poke(make([]byte, c.clearedTo), 0)
			r.disks["b"].Poke([]byte(c.magic), c.at)
			r.refused(func() error {
				_, err := r.volume.Replace(1, "b", false)
				return err
			}, "b holds "+c.content)
			r.close()
			r.refusesToOpen("b holds " + c.content)
			r.refused(func() error { return wipe(r.config.withDefaults(), []string{"b"}) }, c.content)

			// What wipefs does undoes an accident.
			r.disks["b"].Poke(make([]byte, len(c.magic)), c.at)
			if c.content == "an MBR" {
				r.disks["b"].Poke(make([]byte, 2), 510)
			}
			r.open()
			r.replace(1, "b")
			r.converge()
		})
	}
}

func TestPickSettlesTwoPairsThatHaveOnlyIncompleteMembers(t *testing.T) {
	withVolume(t, Level10, 4, func(r *rig) {
		r.config.Degraded = true
		r.openWithout("a", "c")
		r.write(0, int64(len(r.want)))
		r.config.Degraded, r.config.RebuildBytesPerSecond = false, 1024
		r.openWithout()
		r.close()
		r.unplug("b", "d")
		r.refusesToOpen("a (slot 0) is incomplete", "ssrd pick a")
		r.must(Pick(r.config, "a"))
		r.open()
		r.wantState(StateDegraded, MemberActive, MemberMissing, MemberActive, MemberMissing)
	})
}
