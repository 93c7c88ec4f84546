package raid

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/superblock"
)

// cloneAll copies a, b... to A, B..., and returns both lists.
func (r *rig) cloneAll() (originals, clones []string) {
	for _, name := range r.config.Disks {
		r.clone(name, strings.ToUpper(name))
		clones = append(clones, strings.ToUpper(name))
	}
	return r.config.Disks, clones
}

// use starts the disks several times, and writes in the first of those runs.
func (r *rig) use(names []string, starts int) {
	r.Helper()
	for run := range starts {
		if r.restartOn(names...); run == 0 {
			r.write(0, 2*rigChunkBytes)
		}
	}
	r.close()
}

// refusesMixtures tries each list that has a disk from either side, and in reverse.
func (r *rig) refusesMixtures(x, y []string, words ...string) {
	r.Helper()
	for choice := 1; choice < 1<<len(x)-1; choice++ {
		mixture := slices.Clone(x)
		for i := range x {
			if choice>>i&1 == 1 {
				mixture[i] = y[i]
			}
		}
		for _, r.config.Degraded = range []bool{false, true} {
			r.config.Disks = mixture
			r.refusesToOpen(words...)
			slices.Reverse(mixture)
		}
	}
}

func TestAMixtureOfClonesIsRefusedHoweverTheirGenerationsCompare(t *testing.T) {
	for _, starts := range [][2]int{{1, 1}, {1, 3}, {3, 1}, {1, superblock.MaxRuns + 2}} {
		for _, level := range []Level{Level0, Level10} {
			t.Run(fmt.Sprint(starts), func(t *testing.T) {
				eachFormat(t, level, 2, func(r *rig) {
					r.close()
					originals, clones := r.cloneAll()
					r.use(clones, starts[0])
					r.use(originals, starts[1])
					if level == Level0 && starts[1] > superblock.MaxRuns {
						r.refusesMixtures(originals, clones, "is an old copy") // the fork itself is forgotten
					} else {
						r.refusesMixtures(originals, clones, "clone", "ssrd new-uuid")
					}
					r.restartOn(originals...)
					r.converge()
				})
			})
		}
	}
}

func TestClonesOfFirstReleaseMembersAreToldApart(t *testing.T) {
	withRig(t, Level10, 4, func(r *rig) {
		r.createAs(noChecksums)
		r.close()
		for _, name := range r.config.Disks {
			r.makeFormatOne(name)
		}
		originals, clones := r.cloneAll()
		r.use(clones, 1)
		r.use(originals, 2)
		r.refusesMixtures(originals, clones, "clone", "ssrd new-uuid")
	})
}

func TestASnapshotTakenInMidRunIsToldApartOnceItHasRun(t *testing.T) {
	for _, stop := range []func(*rig){(*rig).close, (*rig).crash} {
		for _, level := range []Level{Level0, Level10} {
			eachFormat(t, level, 2, func(r *rig) {
				r.write(0, block)
				originals, clones := r.cloneAll()
				r.write(0, 4*rigChunkBytes)
				stop(r)
				r.use(clones, 1)
				r.refusesMixtures(originals, clones, "clone", "ssrd new-uuid")
			})
		}
	}
}

func TestReplaceRefusesADiskOfAClone(t *testing.T) {
	eachFormat(t, Level10, 2, func(r *rig) {
		r.close()
		originals, clones := r.cloneAll()
		r.use(clones, 1)
		r.use(originals, 2)
		r.open()
		r.must(r.volume.Fail(0))
		r.refused(func() error { _, err := r.volume.Replace(0, "A", false); return err }, "clone", "--force")
		_, err := r.volume.Replace(0, "A", true)
		r.must(err)
		r.converge()
		r.restartOn("A", "b")
		r.converge()
	})
}

func TestACloneUnderAMissingMembersNameIsLeftAlone(t *testing.T) {
	eachFormat(t, Level10, 2, func(r *rig) {
		r.close()
		originals, clones := r.cloneAll()
		r.use(clones, 1)
		r.restartOn(originals...)
		r.pull("a")
		r.write(0, 2*rigChunkBytes)
		r.put("a", r.pull("A"))
		check := r.untouched("a")
		r.idle()
		if m := r.member(0); m.State != MemberFailed || !strings.Contains(m.Problem, "clone") {
			r.Errorf("%+v", m)
		}
		check()
		r.verify()
	})
}

func TestAMemberAwayForTooManyStartsIsLeftOut(t *testing.T) {
	eachFormat(t, Level10, 2, func(r *rig) {
		r.write(0, block)
		r.config.Degraded = true
		for range superblock.MaxRuns + 1 {
			r.openWithout("a")
			r.write(0, block)
		}
		check := r.untouched("a")
		r.restart()
		r.idle()
		if m := r.member(0); m.State != MemberFailed || !strings.Contains(m.Problem, "too many starts") {
			r.Fatalf("%+v", m)
		}
		check()
		r.refused(func() error { _, err := r.volume.Replace(0, "a", false); return err }, "too many starts", "--force")
		_, err := r.volume.Replace(0, "a", true)
		r.must(err)
		r.converge()
		r.restart()
		r.converge()
	})
}

func TestIdleStartsDoNotPutAMemberOutOfReach(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.config.Degraded = true
		for range 2 * superblock.MaxRuns {
			r.openWithout("a")
		}
		r.write(0, block)
		r.restart()
		r.converge()
	})
}

func TestNewUUIDMakesACopyAnArrayOfItsOwn(t *testing.T) {
	eachFormat(t, Level10, 2, func(r *rig) {
		before := r.volume.Status()
		r.refused(func() error { _, err := newUUID(r.config); return err }, "in use")
		r.close()
		originals, clones := r.cloneAll()
		r.config.Disks = clones
		uuid, err := newUUID(r.config)
		r.must(err)
		r.open()
		if s := r.volume.Status(); s.UUID != uuid || uuid == before.UUID || s.FormatVersion != before.FormatVersion {
			r.Fatalf("%s became %s: %+v", before.UUID, uuid, s)
		}
		r.converge()
		r.close()
		r.config.Disks = []string{originals[0], clones[1]}
		r.refusesToOpen("different arrays")
	})
}

func TestNewUUIDCanBeRunAgainAfterACutAtEveryRequest(t *testing.T) {
	for _, f := range []format{withChecksums, formatOne} {
		var old string
		atEveryCut(t, Level10, 4, func(r *rig) {
			r.config.SizeBytes = 2 * rigChunkBytes
			r.createAs(f)
			old = r.volume.Status().UUID
			r.must(r.volume.Fail(1)) // it takes no part in rounds, and must change too
			r.close()
		}, func(r *rig) error {
			_, err := newUUID(r.config)
			return err
		}, func(r *rig) {
			if _, err := Check(r.config); err != nil {
				r.refusesToOpen("run it again")
			}
			uuid, err := newUUID(r.config)
			r.must(err)
			if r.open(); uuid == old || r.volume.Status().UUID != uuid {
				r.Fatalf("%s became %s: %+v", old, uuid, r.volume.Status())
			}
			r.replace(1, "b")
			r.converge()
		})
	}
}

func TestContinues(t *testing.T) {
	eachFormat(t, Level10, 2, func(r *rig) {
		want := func(run string, continues bool) {
			r.Helper()
			if got := r.volume.Continues(run); got != continues {
				r.Errorf("Continues(%q) is %v", run, got)
			}
		}
		first := r.volume.Status().Run
		r.close()
		originals, clones := r.cloneAll()
		r.open()
		want(first, true)
		want("0123456789abcdef", false)
		want("not a run", false)
		idle := r.volume.Status().Run
		r.crash()
		r.open()
		want(idle, true)
		want(first, true)
		r.write(0, block)
		want(idle, true) // a run's own writes follow on from it
		writer := r.volume.Status().Run
		r.restartOn(clones...)
		want(writer, false)
		r.restartOn(originals...)
		want(writer, true)
		want(idle, false)
	})
}

func TestAHalfThatLeftInMidRunDoesNotOverwriteTheNewerData(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.add("successor", rigDiskBytes, testdisk.Options{})
		r.replace(1, "successor")
		r.idle()
		r.write(0, rigChunkBytes)
		r.close()
		// The replaced disk is started by mistake, and given a mirror. No client writes.
		r.config.Degraded = true
		r.restartOn("b")
		r.add("c", rigDiskBytes, testdisk.Options{})
		r.replace(0, "c")
		r.idle()
		r.refused(func() error { _, err := r.volume.Replace(1, "successor", false); return err }, "--force")
		r.close()
		r.config.Disks, r.config.Degraded = []string{"b", "c", "successor"}, false
		r.refusesToOpen("used apart")
		r.restartOn("a", "successor")
		r.converge()
	})
}

func TestIdleStartsDoNotHideThatAHalfLeftInMidRun(t *testing.T) {
	for _, idler := range [][]string{{"b", "c"}, {"successor"}} {
		withVolume(t, Level10, 2, func(r *rig) {
			r.addBlank("successor")
			r.addBlank("c")
			time.Sleep(time.Hour) // for the bitmap to clear, so that the next start writes nothing
			r.replace(1, "successor")
			r.idle()
			r.write(0, rigChunkBytes)
			r.config.Degraded = true
			r.restartOn("b")
			r.replace(0, "c")
			r.idle()
			for range superblock.MaxRuns {
				r.restartOn(idler...)
			}
			r.use([]string{"b", "c"}, 1)
			r.config.Disks = []string{"b", "c", "successor"}
			r.refusesToOpen("used apart")
		})
	}
}

func TestAPickIsNotAdvisedWithADiskThatWouldStopTheNextStart(t *testing.T) {
	withVolume(t, Level10, 4, func(r *rig) {
		r.close()
		_, clones := r.cloneAll()
		r.config.Degraded = true
		r.restartOn("B", "d")
		r.addBlank("new")
		r.restartOn("A", "C")
		r.replace(1, "new")
		r.idle()
		r.write(0, block)
		r.close()
		r.config.Disks, r.config.Degraded = []string{clones[0], "B", "new", "D"}, false
		r.follow("ssrd pick D")
		r.restart()
		r.verify()
	})
}

func TestAMemberWhoseStartWasOverwrittenIsNotCopiedOverAnIntactMirror(t *testing.T) {
	withRig(t, Level10, 2, func(r *rig) {
		r.config.NoChecksums, r.config.Degraded = true, true
		r.open()
		r.fill()
		r.openWithout("b") // which misses nothing
		r.close()
		r.disks["a"].Poke(r.noise(rigBackupOffset), 0)
		r.disks["a"].Poke(r.noise(4*kib), superblock.DataOffset)
		r.unplug()
		r.follow("ssrd serve --disks b")
		r.verify()
	})
}
