package raid

import (
	"bytes"
	"fmt"
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/seam"
	"ssrd/internal/rig/testdisk"
)

// eachChecksumFormat runs a test on a full volume of each format that has checksums. The table is
// not cached, as a large one would not be.
func eachChecksumFormat(t *testing.T, level Level, test func(r *rig)) {
	t.Helper()
	defer seam.Set(seam.Seams{Limits: seam.Limits{NoTableCache: true}})()
	for _, f := range []format{withChecksums, formatTwo} {
		t.Run(fmt.Sprintf("%v/%s", level, f), func(t *testing.T) {
			withRig(t, level, 2, func(r *rig) {
				r.createAs(f)
				test(r)
			})
		})
	}
}

func (r *rig) snapshot(name string) *testdisk.Disk { return r.disks[name].Clone(testdisk.Options{}) }

// keepWriting changes the first block once a second.
func (r *rig) keepWriting(duration time.Duration) {
	r.Helper()
	for range duration / time.Second {
		r.write(0, block)
		r.pass(time.Second)
	}
}

func TestAMemberRestoredFromMomentsAgoNeverOverwritesItsMirror(t *testing.T) {
	for _, name := range []string{"a", "b"} {
		eachChecksumFormat(t, Level10, func(r *rig) {
			old := r.snapshot(name)
			r.fill()
			r.crash()
			r.disks[name].Restore(old)
			r.open()
			r.wantState(StateClean) // so only the checksums can tell
			r.verify()
			r.scrub(true)
			r.converge()
		})
	}
}

func TestAMemberRestoredFromMinutesAgoIsRebuiltInFull(t *testing.T) {
	for _, atStart := range []bool{true, false} {
		eachFormat(t, Level10, 2, func(r *rig) {
			old := r.snapshot("a")
			r.fill()
			r.keepWriting(generationPeriod)
			if r.idle(); atStart {
				r.crash()
				r.disks["a"].Restore(old)
				r.open()
			} else {
				r.pull("a")
				r.idle()
				r.put("a", old.Clone(testdisk.Options{Name: "a"}))
			}
			r.converge()
		})
	}
}

func TestARestoredMemberStillSuppliesWhatItsMirrorCannotRead(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		old := r.snapshot("a")
		r.keepWriting(generationPeriod)
		r.pull("a")
		r.idle()
		r.spoil("b", rigColumnBytes-block)
		r.put("a", old.Clone(testdisk.Options{Name: "a"}))
		r.converge()
	})
}

func TestAnOldPageOfTheTableOnOneMemberCostsNoRead(t *testing.T) {
	for _, name := range []string{"a", "b"} {
		eachChecksumFormat(t, Level10, func(r *rig) {
			table, _ := r.firstTablePage()
			old := r.disks[name].Peek(table, block)
			r.fill()
			if r.idle(); bytes.Equal(old, r.disks[name].Peek(table, block)) {
				r.Fatal("the table has not changed")
			}
			r.disks[name].Poke(old, table)
			r.verify()
			r.crash()
			r.open()
			r.converge()
		})
	}
}

func TestGenerationsAdvanceOnlyWhileTheVolumeIsWritten(t *testing.T) {
	eachFormat(t, Level10, 2, func(r *rig) {
		r.write(0, block)
		for range 3 {
			before := r.superblockOf("a").Generation
			r.keepWriting(generationPeriod)
			if after := r.superblockOf("a").Generation; after != before+2 {
				r.Fatalf("a minute of writing went from generation %d to %d", before, after)
			}
		}
		r.pass(2 * generationPeriod)
		check := r.untouched("a", "b")
		for range 10 {
			r.verify()
			r.must(blockdev.Flush(r.volume))
			r.pass(generationPeriod)
		}
		check()
	})
}

func TestAdvancingTheGenerationSurvivesACutAtEveryRequest(t *testing.T) {
	for _, level := range []Level{Level0, Level10} {
		atEveryCut(t, level, 4, func(r *rig) { r.createAs(withChecksums) }, func(r *rig) error { return r.volume.metadata.Advance() }, func(r *rig) {
			r.open()
			r.wantState(StateClean)
			r.verify()
		})
	}
}

func TestARebuildWaitsQuietlyWhileTheGenerationAdvances(t *testing.T) {
	withVolume(t, Level10, 4, func(r *rig) {
		r.must(r.volume.Fail(0))
		r.addBlank("new")
		r.disks["b"].Hold(data(blockdev.OpRead))
		r.replace(0, "new")
		r.disks["c"].Hold(isSuperblockWrite)
		advanced := meanwhile(r.volume.metadata.Advance)
		r.letGo("b") // which would never come to rest if the rebuild kept trying to end
		r.write(rigChunkBytes, block)
		r.wantState(StateRebuilding)
		r.letGo("c")
		r.must(<-advanced)
		r.converge()
	})
}

func TestAMemberThatMissesAnUpgradeKeepsWhatItHas(t *testing.T) {
	for _, f := range []format{formatOne, formatTwo} {
		for _, atStart := range []bool{true, false} {
			withRig(t, Level10, 2, func(r *rig) {
				r.createAs(f)
				r.config.Degraded = true
				r.openWithout("b")
				r.write(0, block)
				r.close()
				r.must(upgrade(r.config))
				r.spoil("a", rigColumnBytes-block)
				if atStart {
					r.unplug()
				}
				r.open()
				r.unplug()
				r.converge()
				r.close()
				r.wantUpgraded()
			})
		}
	}
}
