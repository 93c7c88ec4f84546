package raid

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/superblock"
)

// halfSwap leaves the blank disk "new" halfway to taking slot 0.
func (r *rig) halfSwap() (taskID int) {
	r.Helper()
	r.restartSlowly()
	r.addBlank("new")
	taskID = r.replace(0, "new")
	r.pass(8 * time.Second)
	if m := r.member(0); m.Path != "a" || m.State != MemberActive || m.Successor != "new" {
		r.Fatalf("slot 0 is %+v", m)
	}
	return taskID
}

func TestASwapTakesEachBlockFromTheCopyThatHasIt(t *testing.T) {
	eachFormat(t, Level10, 2, func(r *rig) {
		events := r.logEvents()
		r.spoil("a", 8*kib, 100*kib)
		mirror := r.spoil("b", 12*kib, 200*kib)
		r.addBlank("new")
		id := r.replace(0, "new")
		r.idle()
		if task := r.task(id); task.State != TaskDone || task.UnreadableBytes != 0 || mirror.left() != 0 {
			r.Fatalf("%+v left %d bad sectors on the mirror", task, mirror.left())
		}
		r.wantPaths("new", "b")
		r.wantEvents(events, "rebuild-finished 0 new")
		r.converge()
		if r.disks["a"].InUse() {
			r.Error("the former member is still open")
		}
		r.config.Degraded = true
		r.restartOn("new")
		r.verify()
	})
}

func TestASwapUnderWritesSurvivesTheLossOfAnyOldMember(t *testing.T) {
	for _, victim := range []string{"a", "b"} {
		eachFormat(t, Level10, 2, func(r *rig) {
			r.halfSwap()
			r.write(0, 8*kib)
			r.pull(victim)
			r.write(4*kib, 250*kib)
			r.pass(time.Minute)
			if m := r.member(0); m.Path != "new" || m.State != MemberActive {
				r.Fatalf("without %s: %+v", victim, r.volume.Status())
			}
			r.verify()
			r.config.Degraded = true
			r.restartOn("new")
			r.verify()
		})
	}
}

func TestASwapWorksOnRAID0(t *testing.T) {
	eachFormat(t, Level0, 2, func(r *rig) {
		r.halfSwap()
		r.write(1000, 400*kib)
		r.pass(time.Minute)
		r.wantPaths("new", "b")
		r.write(0, 8*kib)
		r.converge()
		r.close()
		r.refusesToOpen("a (slot 0) was replaced")
		r.restartOn("a", "b", "new")
		r.wantPaths("new", "b")
		r.converge()
	})
}

func TestASwapResumes(t *testing.T) {
	for _, level := range []Level{Level0, Level10} {
		for _, stop := range []func(*rig){(*rig).close, (*rig).crash} {
			eachFormat(t, level, 2, func(r *rig) {
				r.halfSwap()
				r.write(0, block)
				r.pass(4 * time.Second) // a sweep stores the progress
				stop(r)
				r.restartOn("a", "b", "new")
				if task := r.lastTask(); r.member(0).Successor != "new" || task.TotalBytes >= rigColumnBytes {
					r.Fatalf("it began again, or not at all: %+v", r.volume.Status())
				}
				r.idle()
				r.converge()
				r.wantPaths("new", "b")
			})
		}
	}
}

func TestASuccessorThatWasAwayGetsWhatItMissed(t *testing.T) {
	eachFormat(t, Level10, 2, func(r *rig) {
		r.halfSwap()
		r.restartOn("a", "b")
		r.write(0, 20*kib)
		r.converge()
		r.restartOn("a", "b", "new")
		r.idle()
		r.converge()
		r.wantPaths("new", "b")
	})
}

func TestASwapWaitsUntilItsSuccessorIsListed(t *testing.T) {
	eachFormat(t, Level10, 2, func(r *rig) {
		r.plugHost()
		r.halfSwap()
		r.restart()
		check := r.untouched("new")
		r.converge()
		check()
		r.restartOn("a", "b", "new")
		r.converge()
		r.wantPaths("new", "b")
	})
}

func TestASwapCanBeCancelled(t *testing.T) {
	for _, level := range []Level{Level0, Level10} {
		eachFormat(t, level, 2, func(r *rig) {
			id := r.halfSwap()
			r.addBlank("other")
			r.refused(func() error { _, err := r.volume.Replace(0, "other", false); return err }, "new is already replacing slot 0")
			r.refused(func() error { return r.volume.CancelReplace(1) }, "slot 1 has no successor")
			r.must(r.volume.CancelReplace(0))
			check := r.untouched("new")
			r.write(0, 64*kib)
			r.converge()
			if r.task(id).State == TaskRunning || r.member(0).Successor != "" || r.disks["new"].InUse() {
				r.Fatalf("the swap goes on: %+v", r.volume.Status())
			}
			r.restartOn("a", "b", "new")
			r.converge()
			r.wantPaths("a", "b")
			check()
			r.replace(0, "new")
			r.idle()
			r.converge()
			r.wantPaths("new", "b")
		})
	}
}

func TestASuccessorThatDiesCostsNothing(t *testing.T) {
	eachFormat(t, Level0, 2, func(r *rig) {
		id := r.halfSwap()
		r.pull("new")
		r.write(0, 64*kib)
		r.converge()
		if m := r.member(0); m.Path != "a" || m.SuccessorProblem == "" || r.task(id).State != TaskFailed {
			r.Fatalf("%+v", r.volume.Status())
		}
	})
}

func TestASwapSurvivesACutAtEveryRequest(t *testing.T) {
	for _, level := range []Level{Level0, Level10} {
		for _, f := range []format{withChecksums, formatOne} {
			t.Run(fmt.Sprintf("%v/%s", level, f), func(t *testing.T) {
				atEveryCut(t, level, 2, func(r *rig) {
					r.useDisks(rigDiskBytes, rigRegionBytes, testdisk.Options{})
					r.createAs(f)
					r.addBlank("new")
				}, func(r *rig) error {
					_, err := r.volume.Replace(0, "new", false)
					r.idle()
					return err
				}, func(r *rig) {
					r.restartOn("a", "b", "new")
					r.verify()
					r.write(0, block)
					r.converge()
					if r.member(0).Path == "a" {
						r.replace(0, "new")
						r.converge()
					}
					r.restartOn("new", "b")
					r.converge()
				})
			})
		}
	}
}

// wearOut returns more bad blocks than a member may have, each in a window of its own.
func wearOut() (offsets []int64) {
	for i := range int64(25) {
		offsets = append(offsets, i*2*block)
	}
	return offsets
}

func TestAScrubHealsAWornMemberAndItsMirror(t *testing.T) {
	eachFormat(t, Level10, 2, func(r *rig) {
		r.config.windowBytes = 2 * block
		events := r.logEvents()
		worn, other := r.spoil("a", wearOut()...), r.spoil("b", rigColumnBytes-block)
		if task := r.scrub(false); task.State != TaskDone || task.UnreadableBytes != 0 || worn.left()+other.left() != 0 {
			r.Fatalf("%+v left %d and %d bad sectors", task, worn.left(), other.left())
		}
		if a, b := r.member(0), r.member(1); !a.Worn || a.Repairs != 25 || b.Worn || b.Repairs != 1 {
			r.Fatalf("%+v and %+v", a, b)
		}
		r.wantEvents(events, "member-worn 0 a", "scrub-finished -1 ")
		before := r.disks["a"].Counters().Reads
		r.verifyExcept()
		if reads := r.disks["a"].Counters().Reads - before; reads != 0 {
			r.Errorf("the worn member got %d reads", reads)
		}
		r.spoil("b", 0)
		r.converge()
	})
}

func TestAWornMemberIsSwappedForASpare(t *testing.T) {
	eachFormat(t, Level10, 2, func(r *rig) {
		r.addBlank("spare")
		r.config.Spares, r.config.windowBytes = []string{"spare"}, 2*block
		r.restart()
		r.spoil("a", wearOut()...)
		_, err := r.volume.Scrub(false)
		r.must(err)
		r.pass(time.Millisecond)
		r.spoil("b", 40*kib) // only the worn member has this one now
		r.idle()
		r.wantPaths("spare", "b")
		r.converge()
		r.restart()
		r.wantPaths("spare", "b")
	})
}

func TestASpareThatIsGoneIsToldOf(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.addBlank("spare")
		r.addBlank("good")
		r.config.Spares = []string{"spare", "good"}
		r.restart()
		r.pull("spare")
		if problems := r.volume.CheckSpares(); len(problems) != 1 || problems["spare"] == nil {
			r.Errorf("%v", problems)
		}
	})
}

func TestAnUnusableSpareIsLeftAlone(t *testing.T) {
	for name, spoil := range map[string]func(r *rig){
		"someone else's": func(r *rig) { r.addBlank("spare").Poke(r.noise(8*kib), 0) },
		"too small":      func(r *rig) { r.add("spare", rigDiskBytes-block, testdisk.Options{}) },
		"unreadable":     func(r *rig) { r.addBlank("spare").FailIf(errInjected, anything) },
		"in use":         func(r *rig) { r.addBlank("spare").Open() },
		"another array's": func(r *rig) {
			r.addBlank("spare")
			r.addBlank("its mirror")
			other := r.config
			other.Disks = []string{"spare", "its mirror"}
			v, err := Open(other)
			r.must(err)
			r.must(v.Close())
		},
	} {
		t.Run(name, func(t *testing.T) {
			withVolume(t, Level10, 2, func(r *rig) {
				spoil(r)
				check := r.untouched("spare")
				r.addBlank("good")
				r.config.Spares = []string{"spare", "absent", "good"}
				r.restart()
				if spares := r.volume.Status().Spares; !slices.Equal(spares, []string{"good"}) {
					r.Fatalf("the spares are %q", spares)
				}
				r.must(r.volume.Fail(0))
				r.converge()
				r.wantPaths("good", "b")
				check()
			})
		})
	}
}

// allocatedZeros is a disk that knows a range of itself as zeros which take up space.
type allocatedZeros struct {
	blockdev.Device
	start, end int64
}

func (d allocatedZeros) Extents(offset, length int64) (extents []blockdev.Extent, err error) {
	for i, edge := range []int64{d.start, d.end, offset + length} {
		if n := min(edge-offset, length); n > 0 {
			extents, offset, length = append(extents, blockdev.Extent{Length: n, Zero: i == 1}), offset+n, length-n
		}
	}
	return extents, nil
}

func TestARebuildKeepsAllocatedZerosAllocated(t *testing.T) {
	eachFormat(t, Level10, 2, func(r *rig) {
		const offset, length = 20 * kib, 100 * kib
		r.must(blockdev.Do(r.volume, blockdev.Request{Op: blockdev.OpZero, NoHole: true, Offset: offset, Length: length}))
		clear(r.want[offset:][:length])
		r.config.openDisk = func(name string, o member.Options) (blockdev.Device, error) {
			device, err := r.openDisk(name, o)
			if err == nil && name == "b" {
				device = allocatedZeros{device, superblock.DataOffset + offset, superblock.DataOffset + offset + length}
			}
			return device, err
		}
		r.restart()
		r.must(r.volume.Fail(0))
		allocated := make([]bool, rigColumnBytes/block)
		r.addBlank("new").Intercept(func(op *testdisk.Op) {
			if q := op.Request; q.Offset >= superblock.DataOffset && (q.Op == blockdev.OpWrite || q.Op == blockdev.OpZero && q.NoHole) {
				for at := q.Offset; at < q.Offset+q.Length; at += block {
					allocated[(at-superblock.DataOffset)/block] = true
				}
			}
			op.Run()
		})
		r.replace(0, "new")
		r.converge()
		if hole := slices.Index(allocated, false); hole >= 0 {
			r.Errorf("the new member has a hole at %d", hole*block)
		}
	})
}
