package raid

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/internal/disk/probe"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/superblock"
)

// wantLabel checks for an MBR whose one partition, of type "non-FS data", shows no data.
func (r *rig) wantLabel(name string) {
	r.Helper()
	disk := r.disks[name]
	mbr, sector := disk.Peek(0, 512), int64(512)
	start, length := int64(binary.LittleEndian.Uint32(mbr[454:]))*sector, int64(binary.LittleEndian.Uint32(mbr[458:]))*sector
	s := r.superblockOf(name)
	endsInData := start+length > superblock.DataOffset && start+length < s.RoomyBytes()
	// The log of checksums may follow the partition's first 124 KiB.
	if mbr[510] != 0x55 || mbr[511] != 0xaa || mbr[450] != 0xda || length == 0 || endsInData || !probe.IsZero(disk.Peek(start, 124*kib)) {
		r.Fatalf("the label of %s is %x", name, mbr[446:])
	}
}

func TestEveryNewMemberIsLabelledUnlessTheArrayIsOfFormat1(t *testing.T) {
	eachFormat(t, Level10, 2, func(r *rig) {
		r.addBlank("new")
		r.replace(0, "new")
		r.converge()
		for _, name := range []string{"new", "b"} {
			if r.volume.Status().FormatVersion > 1 {
				r.wantLabel(name)
			} else if s, err := superblock.Decode(r.disks[name].Peek(0, superblock.Bytes)); err != nil || s.Format != 1 {
				r.Errorf("%s has %+v, %v", name, s, err)
			}
		}
	})
}

func TestAnArraySurvivesTheLossOfAMembersFirstMiB(t *testing.T) {
	for _, level := range []Level{Level0, Level10} {
		for _, zeros := range []bool{true, false} {
			withRig(t, level, 2, func(r *rig) {
				r.useDisks(roomyDiskBytes, rigColumnBytes, testdisk.Options{})
				r.createAs(withChecksums)
				for slot, name := range r.config.Disks {
					r.write(0, 2*rigChunkBytes)
					r.crash() // the bitmaps that are lost had something to say
					head := r.noise(mib)
					if zeros {
						clear(head)
					}
					r.disks[name].Poke(head, 0)
					switch {
					case zeros:
						r.open()
					case level == Level0:
						r.follow("ssrd pick " + name)
					default:
						r.follow("ssrd serve")
						r.forceIn(slot, name)
						r.config.Disks = []string{"a", "b"}
					}
					r.verify()
					r.converge()
					if label := r.disks[name].Peek(510, 2); !bytes.Equal(label, []byte{0x55, 0xaa}) {
						r.Errorf("%s did not get its label back", name)
					}
					r.restart()
					r.converge()
				}
			})
		}
	}
}

func TestAFormattedMemberOfARAID0LosesOnlyWhatWasOverwritten(t *testing.T) {
	withRig(t, Level0, 2, func(r *rig) {
		r.useDisks(roomyDiskBytes, rigColumnBytes, testdisk.Options{})
		r.createAs(withChecksums)
		r.close()
		r.disks["a"].Poke(r.noise(mib+block), 0)
		r.follow("ssrd pick a")
		r.idle()
		r.verifyExcept(0)
	})
}

func TestASlightlyShorterReplacementIsAccepted(t *testing.T) {
	for _, diskBytes := range []int64{100 * mib, 8 << 30} {
		withRig(t, Level10, 2, func(r *rig) {
			r.useDisks(diskBytes, 0, testdisk.Options{})
			r.config.ChunkBytes, r.config.regionBytes, r.want = 0, 0, make([]byte, rigColumnBytes)
			r.createAs(withChecksums)
			r.add("new", diskBytes-mib, testdisk.Options{})
			r.replace(0, "new")
			r.idle()
			r.close()
			r.disks["new"].Poke(make([]byte, mib), 0) // it still has room for its backup
			r.restartOn("new", "b")
			r.idle()
			r.wantState(StateClean, MemberActive, MemberActive)
			r.verify()
		})
	}
}

func TestAScrubGoesOnAfterARestartAndItsResultIsKept(t *testing.T) {
	eachFormat(t, Level10, 2, func(r *rig) {
		r.restartSlowly()
		r.corrupt("b", 0)
		r.corrupt("b", rigColumnBytes-block)
		_, err := r.volume.Scrub(true)
		r.must(err)
		r.pass(8 * time.Second)
		r.restart()
		if task := r.lastTask(); task.Kind != TaskScrub || task.DoneBytes < rigColumnBytes/2 || r.volume.Status().LastScrub != nil {
			r.Fatalf("%+v", r.volume.Status())
		}
		began := time.Now()
		r.idle()
		r.verifyMembers()
		r.crash()
		r.open()
		s := r.volume.Status()
		if last := s.LastScrub; last == nil || last.MismatchBytes != 2*block || last.RepairedBytes != 2*block ||
			last.Ended.Before(began) || last.Ended.After(began.Add(9*time.Second)) || len(s.Tasks) > 0 {
			r.Fatalf("%+v in %+v", last, s)
		}
		if last := r.metadata("b").LastScrub; !reflect.DeepEqual(last, s.LastScrub) {
			r.Errorf("the member says %+v", last)
		}
	})
}

func TestAPausedScrubKeepsItsPlaceUntilItIsResumedOrStopped(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		pauseHalfway := func() {
			r.restartSlowly()
			_, err := r.volume.Scrub(true)
			r.must(err)
			r.pass(8 * time.Second)
			r.must(r.volume.PauseScrub())
			if task := r.lastTask(); !task.Stopped {
				r.Fatalf("%+v", task)
			}
			r.crash()
			r.open()
			if s := r.volume.Status(); len(s.Tasks) > 0 || s.PausedScrubBytes < rigColumnBytes/3 {
				r.Fatalf("%+v", s)
			}
		}
		r.corrupt("b", 0)
		pauseHalfway()
		pausedBytes := r.volume.Status().PausedScrubBytes
		_, err := r.volume.Scrub(false)
		if r.must(err); r.lastTask().DoneBytes < pausedBytes {
			r.Errorf("%+v", r.lastTask())
		}
		if r.idle(); r.volume.Status().LastScrub.RepairedBytes != block || r.volume.Status().PausedScrubBytes != 0 {
			r.Errorf("%+v", r.volume.Status())
		}
		pauseHalfway()
		r.must(r.volume.StopScrub())
		if s := r.volume.Status(); s.PausedScrubBytes != 0 || s.LastScrub == nil {
			r.Errorf("%+v", s)
		}
	})
}

func TestAScrubSurvivesACrashButNotAStop(t *testing.T) {
	eachFormat(t, Level10, 2, func(r *rig) {
		wantError(r.T, r.volume.StopScrub(), "no scrub is running")
		r.scrub(false)
		last := r.volume.Status().LastScrub
		r.restartSlowly()
		_, err := r.volume.Scrub(false)
		r.must(err)
		r.pass(time.Second)
		r.crash()
		r.open()
		r.pass(time.Second)
		if task := r.lastTask(); task.Kind != TaskScrub || task.State != TaskRunning {
			r.Fatalf("%+v", task)
		}
		r.must(r.volume.StopScrub())
		if task := r.lastTask(); !strings.Contains(task.Error, "stopped") {
			r.Fatalf("%+v", task)
		}
		r.crash()
		r.open()
		if s := r.volume.Status(); len(s.Tasks) > 0 || last == nil || !reflect.DeepEqual(s.LastScrub, last) {
			r.Fatalf("%+v", s)
		}
	})
}

func TestScanListsArraysAndOnlyReads(t *testing.T) {
	withVolume(t, Level10, 4, func(r *rig) {
		uuid := r.volume.Status().UUID
		r.addBlank("blank")
		r.addBlank("foreign").Poke(r.noise(8*kib), 0)
		r.addBlank("new")
		r.replace(0, "new")
		r.idle()
		r.pull("d")
		r.idle()
		r.plugHost()
		check := r.untouched("a", "b", "c", "new", "blank", "foreign")
		config := r.config
		config.Disks = nil
		found, err := scan(config.withDefaults())
		r.must(err)
		want := []FoundArray{{UUID: uuid, Level: Level10, SizeBytes: int64(len(r.want)), Checksums: true, State: StateDegraded, Members: []FoundMember{
			{0, "new", MemberActive, ""}, {0, "a", MemberFailed, "former"}, {1, "b", MemberActive, ""}, {2, "c", MemberActive, ""}, {3, "", MemberFailed, ""},
		}}}
		if !reflect.DeepEqual(found, want) {
			r.Errorf("got %+v\nwant %+v", found, want)
		}
		config.Disks = []string{"b", "absent"}
		found, err = scan(config.withDefaults())
		if wantError(r.T, err, "absent"); len(found) != 1 || found[0].State != StateFailed || !strings.Contains(found[0].Problem, "slots 2 and 3") {
			r.Errorf("%+v", found)
		}
		check()
	})
}

func TestAUUIDFindsItsMembersAndLocksNoOtherDisk(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		uuid := r.volume.Status().UUID
		r.addBlank("new")
		r.replace(0, "new")
		r.idle()
		r.close()
		r.cloneAll()
		r.config.Disks = []string{"A", "B"}
		_, err := newUUID(r.config)
		r.must(err)
		r.put("z", r.pull("b"))
		r.addBlank("blank")
		r.addBlank("blank too")
		r.plugHost()
		r.config.openDisk = func(name string, o member.Options) (blockdev.Device, error) {
			if !o.Shared && name != "a" && name != "new" && name != "z" {
				r.Errorf("%s was opened for writing", name)
			}
			return r.openDisk(name, o)
		}
		r.config.UUID = strings.ToUpper(uuid)
		r.restartOn()
		r.wantPaths("new", "z")
		r.converge()
		r.close()
		r.config.Disks = []string{"blank", "blank too"}
		r.refusesToOpen("no disk of the array", "ssrd scan")
	})
}

func TestCheckWritesNothingBesideAServer(t *testing.T) {
	withRig(t, Level10, 2, func(r *rig) {
		check := r.untouched("a", "b")
		if preview, err := Check(r.config); err != nil || preview.Exists {
			r.Fatalf("%+v, %v", preview, err)
		}
		check()
		r.createAs(withChecksums)
		r.write(0, block)
		check = r.untouched("a", "b")
		preview, err := Check(r.config)
		r.must(err)
		if s := r.volume.Status(); !preview.Exists || preview.Status.UUID != s.UUID || !preview.Continues(s.Run) || preview.Continues("1") {
			r.Errorf("%+v", preview)
		}
		wrong := r.config
		wrong.Level = Level0
		r.refused(func() error { _, err := Check(wrong); return err }, "leave out --raid")
		check()
		r.converge()
	})
}

// growTo also fills the new space, so that all of the volume can be checked.
func (r *rig) growTo(sizeBytes int64) {
	r.Helper()
	r.must(r.volume.Grow(sizeBytes))
	r.fillGrowth()
}

func (r *rig) fillGrowth() {
	r.Helper()
	old, size := int64(len(r.want)), r.volume.Geometry().SizeBytes
	r.want = append(r.want, make([]byte, size-old)...)
	r.write(old, size-old)
}

func TestGrowAfterSwappingInLargerDisks(t *testing.T) {
	for _, level := range []Level{Level0, Level10} {
		eachFormat(t, level, 2, func(r *rig) {
			size := int64(len(r.want))
			r.refused(func() error { return r.volume.Grow(0) }, "no room to grow")
			r.refused(func() error { return r.volume.Grow(size - block) }, "cannot shrink")
			for slot, name := range []string{"c", "d"} {
				r.refused(func() error { return r.volume.Grow(2 * size) }, fmt.Sprintf("(slot %d)", slot), "larger disk")
				r.add(name, rigDiskBytes+rigColumnBytes, testdisk.Options{}).Poke(r.noise(block), rigDiskBytes-block)
				_, err := r.volume.Replace(slot, name, true)
				r.must(err)
				r.idle()
			}
			if r.growTo(2 * size); r.volume.Status().SizeBytes != 2*size {
				r.Fatalf("%+v", r.volume.Status())
			}
			r.converge()
			r.config.SizeBytes = size // the configuration still has the first size
			r.restartOn("c", "d")
			r.converge()
		})
	}
}

func TestGrowWithNoSizeLeavesAMargin(t *testing.T) {
	withRig(t, Level10, 2, func(r *rig) {
		r.useDisks(8*mib, rigColumnBytes, testdisk.Options{})
		r.createAs(withChecksums)
		r.must(r.volume.Grow(0))
		if size := r.volume.Geometry().SizeBytes; size < 4*mib || size > 5*mib {
			r.Errorf("it grew to %d bytes", size)
		}
		r.idle()
		r.refused(func() error { return r.volume.Grow(0) }, "no room to grow")
		r.verify()
	})
}

func TestGrowIsRefusedUnlessTheArrayIsAtRest(t *testing.T) {
	withRig(t, Level10, 2, func(r *rig) {
		r.useDisks(4*mib, rigColumnBytes, testdisk.Options{})
		r.createAs(withChecksums)
		r.restartSlowly()
		_, err := r.volume.Scrub(false)
		r.must(err)
		r.refused(func() error { return r.volume.Grow(0) }, "scrub --stop")
		r.must(r.volume.StopScrub())
		r.must(r.volume.Fail(0))
		r.refused(func() error { return r.volume.Grow(0) }, "degraded")
	})
}

func TestGrowSurvivesACutAtEveryRequest(t *testing.T) {
	for _, level := range []Level{Level0, Level10} {
		for _, f := range []format{withChecksums, formatOne} {
			t.Run(fmt.Sprintf("%v/%s", level, f), func(t *testing.T) {
				atEveryCut(t, level, 2, func(r *rig) {
					r.useDisks(roomyDiskBytes, rigRegionBytes, testdisk.Options{Plain: true})
					r.createAs(f)
					r.disks["b"].Poke(r.noise(block), superblock.DataOffset+2*rigRegionBytes-block)
					r.write(0, block)
				}, func(r *rig) error {
					err := r.volume.Grow(2 * r.config.SizeBytes)
					r.idle()
					return err
				}, func(r *rig) {
					r.open()
					r.verify()
					r.idle()
					r.must(r.volume.Grow(2 * r.config.SizeBytes))
					r.idle()
					added, err := r.read(r.config.SizeBytes, r.config.SizeBytes)
					r.must(err)
					r.want = append(r.want, added...)
					r.restart()
					r.converge()
					if f == withChecksums { // the table has moved with all that it knew
						for _, name := range r.config.Disks[:level.mirrors()] {
							r.corrupt(name, block)
						}
						r.verifyExcept(block)
					}
				})
			})
		}
	}
}

func TestGrowthMayDoubleTheRegions(t *testing.T) {
	const columnBytes = 2 << 40
	withRig(t, Level10, 2, func(r *rig) {
		r.useDisks(3*columnBytes, columnBytes, testdisk.Options{})
		r.config.regionBytes, r.want = 0, make([]byte, rigColumnBytes)
		r.createAs(withChecksums)
		before := r.metadata("a").RegionBytes
		r.write(0, block)
		r.must(r.volume.Grow(2 * columnBytes))
		if after := r.metadata("a").RegionBytes; after != 2*before {
			r.Fatalf("regions of %d bytes became %d", before, after)
		}
		r.idle()
		r.must(r.volume.Fail(0))
		last := r.noise(block)
		r.must(blockdev.WriteAt(r.volume, last, 2*columnBytes-block))
		r.write(0, block)
		r.crash()
		r.open()
		r.replace(0, "a")
		r.idle()
		r.must(r.volume.Fail(1))
		if got, err := r.read(2*columnBytes-block, block); err != nil || !bytes.Equal(got, last) {
			r.Errorf("the last block is wrong: %v", err)
		}
		r.verify()
	})
}

func TestWritesGoOnDuringGrowth(t *testing.T) {
	withRig(t, Level10, 4, func(r *rig) {
		r.useDisks(roomyDiskBytes+rigColumnBytes, rigColumnBytes, testdisk.Options{})
		r.createAs(withChecksums)
		for _, disk := range r.disks {
			disk.Intercept(func(op *testdisk.Op) { time.AfterFunc(time.Millisecond, op.Run) })
		}
		grown := make(chan error, 1)
		go func() { grown <- r.volume.Grow(4 * rigColumnBytes) }()
		for offset := int64(0); len(grown) == 0; offset += 5 * block {
			r.must(r.tryWrite(offset%(2*rigColumnBytes), block))
		}
		r.must(<-grown)
		r.fillGrowth()
		r.crash()
		r.open()
		r.converge()
		if task := r.scrub(false); task.MismatchBytes+task.UnreadableBytes != 0 {
			r.Errorf("%+v", task)
		}
	})
}

func TestGrowthLeavesNoMetadataInTheNewSpace(t *testing.T) {
	for _, level := range []Level{Level0, Level10} {
		withRig(t, level, 2, func(r *rig) {
			r.useDisks(roomyDiskBytes, rigColumnBytes, testdisk.Options{})
			r.open()
			r.fill()
			r.close()
			for name, small := range r.disks {
				r.add(name, 8*mib, testdisk.Options{}).Poke(small.Peek(0, roomyDiskBytes), 0)
			}
			r.open()
			r.must(r.volume.Grow(4 * mib))
			r.want = append(r.want, make([]byte, 4*mib-len(r.want))...)
			r.crash()
			r.open()
			r.converge()
		})
	}
}

func TestAScrubFindsBadSectorsOnRAID0WithoutChecksums(t *testing.T) {
	withPlainVolume(t, Level0, 2, func(r *rig) {
		r.spoil("a", block)
		if task := r.scrub(true); task.UnreadableBytes != block {
			t.Errorf("%+v", task)
		}
		r.wantLost(Range{block, block})
		r.verifyExcept(block)
	})
}
