package raid

import (
	"testing"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/superblock"
)

// firstTablePage returns its member offset, and what matches a read of it.
func (r *rig) firstTablePage() (offset int64, isRead func(*blockdev.Request) bool) {
	offset = r.volume.metadata.Geometry().Table.Offset
	return offset, func(q *blockdev.Request) bool { return q.Op == blockdev.OpRead && q.Offset == offset }
}

func TestChecksumsAreStoredThoughOneMirrorIsCutOff(t *testing.T) {
	withRig(t, Level10, 2, func(r *rig) {
		r.open()
		r.write(0, 4096)
		_, isTableRead := r.firstTablePage()
		r.disks["b"].FailIf(blockdev.ErrDisconnected, isTableRead)
		r.idle()
		if r.volume.Status().Checksums.CoveredBytes == 0 {
			t.Error("no checksum has reached the table")
		}
		r.close()
	})
}

func TestZeroingReplacesChecksumsThatCouldNotBeReadAtTheStart(t *testing.T) {
	withRig(t, Level0, 2, func(r *rig) {
		for _, name := range r.config.Disks {
			r.add(name, superblock.DataOffset+superblock.TablePageSpanBytes, testdisk.Options{})
		}
		r.open()
		r.write(0, 4096)
		_, isTableRead := r.firstTablePage()
		r.close()
		r.disks["a"].FailIf(errInjected, isTableRead)
		r.open()
		r.letGo("a")
		r.must(blockdev.Do(r.volume, blockdev.Request{Op: blockdev.OpZero, Length: int64(len(r.want))}))
		clear(r.want)
		r.openWithout()
		r.verify()
	})
}

func TestAHoleAfterACrashIsJudgedByTheNewestTable(t *testing.T) {
	withRig(t, Level10, 2, func(r *rig) {
		r.open()
		r.write(rigColumnBytes-4096, 4096)
		r.idle()
		// A write's bits reach both members, its checksum only b, and its data neither.
		r.clone("a", "a0")
		r.clone("b", "b0")
		r.must(blockdev.WriteAt(r.volume, r.noise(4096), 0))
		bitmaps := r.disks["a"].Peek(superblock.BitmapOffset, superblock.BitmapCount*superblock.Bytes)
		r.idle()
		table, isTableRead := r.firstTablePage()
		r.disks["b0"].Poke(r.disks["b"].Peek(table, superblock.TablePageBytes), table)
		r.crash()
		r.config.Disks = []string{"a0", "b0"}
		for _, name := range r.config.Disks {
			r.disks[name].Poke(bitmaps, superblock.BitmapOffset)
		}
		r.disks["b0"].Hold(isTableRead)
		r.open()
		r.letGo("b0")
		r.converge()
	})
}

func TestAReturningMemberGetsTheChecksumsThatReachedTheTableWithoutIt(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.write(0, 4096)
		r.must(r.volume.mirrors()[0].Sweeper.Sweep(true, r.volume.shared.Open))
		r.must(r.volume.Fail(1)) // with clean bitmaps, and the new checksum only in its log
		r.idle()
		r.replace(1, "b")
		r.converge()
		r.must(r.volume.Fail(0))
		r.crash()
		r.restartOn("b")
		r.verify()
	})
}
