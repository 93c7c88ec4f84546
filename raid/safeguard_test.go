package raid

import (
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/superblock"
)

// A disk whose write-back has failed shows its old bytes again, and only its next flush says so.
func TestARepairDoesNotSpreadAWriteLossThatItsSourceHasYetToReport(t *testing.T) {
	withPlainVolume(t, Level10, 2, func(r *rig) {
		source := r.disks["a"]
		old := source.Peek(superblock.DataOffset, 4096)
		r.must(r.tryWrite(0, 4096))
		source.Poke(old, superblock.DataOffset)
		source.FailIf(errInjected, data(blockdev.OpFlush))

		r.scrub(true)
		r.wantState(StateDegraded, MemberFailed, MemberActive)
		r.verify()
	})
}

func TestWhatAReadSettlesAfterACrashOutlastsTheNextCut(t *testing.T) {
	withPlainVolume(t, Level10, 2, func(r *rig) {
		const torn = rigColumnBytes - 4096
		r.tearMirrors("b")
		r.open()
		r.must(blockdev.ReadAt(r.volume, r.want[torn:], torn))

		r.disks["b"].PowerCutLosingAll()
		r.crash()
		r.config.Degraded = true
		r.openWithout("a")
		r.verify()
	})
}

func TestARegionIsCleanOnlyOnceItsWritesAreDurable(t *testing.T) {
	withPlainVolume(t, Level10, 2, func(r *rig) {
		r.must(r.tryWrite(0, 4096))
		r.idle()

		r.disks["b"].Poke(r.want[:4096], superblock.DataOffset) // it has written its cache back unasked
		r.disks["a"].PowerCutLosingAll()
		r.crash()
		r.open()
		r.converge()
	})
}

func TestAWriteThatOnlyARebuildsTargetTakesIsCopiedOverAgain(t *testing.T) {
	withSlowRebuild(t, func(r *rig, _ int) {
		time.Sleep(4 * time.Second) // the rebuild is halfway
		r.disks["a"].Intercept(func(op *testdisk.Op) {
			if data(blockdev.OpWrite)(&op.Request) {
				op.Refuse(errInjected)
			} else {
				op.Run()
			}
		})
		wantError(t, r.tryWrite(0, 4096), "injected")
		r.disks["a"].Intercept(nil)
		r.converge()
	})
}
