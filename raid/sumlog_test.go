package raid

import (
	"fmt"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/seam"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/superblock"
)

func (r *rig) checksums() ChecksumStatus { return *r.volume.Status().Checksums }

// corruptColumn damages a block of the first column on all its members.
func (r *rig) corruptColumn(columnOffset int64) {
	for _, name := range r.config.Disks[:r.config.Level.mirrors()] {
		r.corrupt(name, columnOffset)
	}
}

func TestACrashRevivesNoLostBlock(t *testing.T) {
	for _, level := range []Level{Level0, Level10} {
		eachChecksumFormat(t, level, func(r *rig) {
			r.corruptColumn(block)
			r.verifyExcept(block)
			r.write(0, block) // in the same region
			r.crash()
			r.open()
			r.idle()
			r.verifyExcept(block)
			r.wantLost(Range{block, block})
		})
	}
}

func TestACrashAdoptsNothingInARegionWrittenSomeSecondsAgo(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		const earlier = 4 * rigRegionBytes
		r.corruptColumn(earlier + block)
		r.write(earlier, block)
		r.keepWriting(2*sweepPeriod + time.Second)
		r.crash()
		r.open()
		if r.idle(); r.checksums().AdoptedBlocks != 0 {
			r.Errorf("%+v", r.checksums())
		}
		r.verifyExcept(earlier + block)
	})
}

func TestStatusCountsTheBlocksThatACrashLeavesOnTrust(t *testing.T) {
	for _, level := range []Level{Level0, Level10} {
		eachChecksumFormat(t, level, func(r *rig) {
			r.must(r.tryWrite(0, 3*block))
			r.abandon() // a kill, so the data stays and its checksums go
			r.open()
			if r.converge(); r.checksums().AdoptedBlocks != 3 || r.checksums().StaleBytes != 0 {
				r.Errorf("%+v", r.checksums())
			}
		})
	}
}

func TestAfterACrashTheMirrorThatKeptADurableWriteWins(t *testing.T) {
	for _, liar := range []string{"a", "b"} {
		for _, fua := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s drops it, FUA %v", liar, fua), func(t *testing.T) {
				withVolume(t, Level10, 2, func(r *rig) {
					r.misdirect(liar, superblock.DataOffset, -1)
					request := transferOf(blockdev.OpWrite, r.noise(block), 0)
					request.FUA = fua
					copy(r.want, request.Buffers[0])
					if r.must(blockdev.Do(r.volume, request)); !fua {
						r.must(blockdev.Flush(r.volume))
					}
					for _, disk := range r.disks {
						disk.PowerCutLosingAll()
					}
					r.abandon()
					r.open()
					if r.converge(); r.checksums().AdoptedBlocks != 0 {
						r.Errorf("%+v", r.checksums())
					}
				})
			})
		}
	}
}

func TestACutWhileTheLogSettlesLeavesASoundMirrorItsChecksums(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.idle()
		r.corrupt("a", 4*rigRegionBytes)
		g := r.volume.metadata.Geometry()
		ringOffset, ringBytes := g.LogOffset()+block, g.Table.LogBytes-block
		var logged atomic.Bool
		r.disks["b"].Intercept(func(op *testdisk.Op) {
			if q := &op.Request; q.Op == blockdev.OpWrite && ringOffset <= q.Offset && q.Offset < ringOffset+ringBytes {
				logged.Store(true)
			}
			if !logged.Load() || op.Request.Op != blockdev.OpFlush {
				op.Run()
			}
		})
		r.must(r.tryWrite(0, block))
		for !logged.Load() {
			r.pass(time.Second)
		}
		r.disks["b"].PowerCutLosingAll()
		r.abandon()
		r.disks["a"].Poke(make([]byte, ringBytes), ringOffset)
		r.open()
		r.converge()
	})
}

func TestAStopThatLeavesBitsSetStillKnowsWhichMirrorIsRight(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.misdirect("a", superblock.DataOffset, -1)
		r.write(0, block)
		bitmaps := r.disks["a"].Peek(superblock.BitmapOffset, superblock.BitmapCount*superblock.Bytes)
		r.close()
		r.disks["a"].Poke(bitmaps, superblock.BitmapOffset)
		r.open()
		r.converge()
	})
}

// Without checksums the lower slot would win, so an old checksum must not favour the other.
func TestAChecksumThatWasNotLoggedNeverPrefersADroppedWrite(t *testing.T) {
	for name, afterCrash := range map[string]struct {
		format
		then func(r *rig)
	}{
		"format 2": {formatTwo, func(*rig) {}},
		"upgraded": {formatTwo, func(r *rig) { r.must(upgrade(r.config)) }},
		"with a damaged log, and another crash": {withChecksums, func(r *rig) {
			for _, disk := range r.config.Disks {
				r.flip(disk, r.superblockOf(disk).LogOffset())
				r.disks[disk].Hold(data(blockdev.OpRead))
			}
			r.open()
			r.crash()
		}},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, Level10, 2, func(r *rig) {
				r.createAs(afterCrash.format)
				clear(r.want[:block]) // whose checksum is the same in all formats
				r.must(blockdev.WriteAt(r.volume, r.want[:block], 0))
				r.restart()
				r.misdirect("b", superblock.DataOffset, -1)
				r.write(0, block)
				r.crash()
				afterCrash.then(r)
				r.open()
				r.converge()
			})
		})
	}
}

func TestAnOlderRecordOfTheLogMakesNoNewerDataLookCorrupt(t *testing.T) {
	for _, level := range []Level{Level0, Level10} {
		var written []byte
		atEveryCut(t, level, 2, func(r *rig) {
			r.createAs(withChecksums)
			r.write(0, block)
			r.must(r.volume.mirrors()[0].Sweeper.Sweep(true, r.volume.shared.Open))
			written = r.noise(block)
			r.must(blockdev.WriteAt(r.volume, written, 0)) // so the table gets a sum that the log lacks
			r.must(r.volume.mirrors()[0].Flush())
			copy(r.want, written)
		}, func(r *rig) error { return r.volume.mirrors()[0].Table.Upkeep.Lap(r.volume.shared.Open) }, func(r *rig) {
			r.open()
			r.converge()
		})
	}
}

func TestALargeLogMovesWithItsTableWhereverGrowthIsCut(t *testing.T) {
	const columnBytes = 256 * mib
	atEveryCut(t, Level10, 2, func(r *rig) {
		r.useDisks(2*columnBytes+8*mib, columnBytes, testdisk.Options{})
		r.config.regionBytes, r.config.windowBytes, r.want = 0, 0, make([]byte, 4*block)
		if r.createAs(withChecksums); r.superblockOf("a").LogOffset() < superblock.DataOffset {
			r.Fatal("the log is a small one")
		}
		r.write(0, block)
	}, func(r *rig) error {
		if err := r.volume.Grow(2 * columnBytes); err != nil {
			return err
		}
		return blockdev.Do(r.volume, blockdev.Request{Op: blockdev.OpZero, FUA: true, Offset: columnBytes / 2, Length: block})
	}, func(r *rig) {
		r.config.SizeBytes, r.config.RebuildBytesPerSecond = 0, block
		if r.open(); r.checksums().StaleBytes >= columnBytes {
			r.Fatalf("the log was lost: %+v", r.checksums())
		}
		r.verify()
		r.config.RebuildBytesPerSecond = 0
		r.restart()
		r.idle()
		r.corruptColumn(0)
		r.verifyExcept(0)
	})
}

func TestGrowthThatLeavesRoomOnlyForASmallLogBlamesNoMember(t *testing.T) {
	const columnBytes, grownBytes, smallLogPages = 512 * mib, 1024 * mib, 64
	withRig(t, Level10, 2, func(r *rig) {
		r.useDisks(grownBytes+4*mib, columnBytes, testdisk.Options{})
		r.config.regionBytes, r.config.windowBytes, r.want = 0, 0, make([]byte, 4*block)
		r.createAs(withChecksums)
		before := r.superblockOf("a").Table.LogBytes
		for range smallLogPages {
			r.write(0, block)
			r.must(r.volume.mirrors()[0].Table.Upkeep.Secure(r.volume.shared.Open)) // which ends a page
		}
		r.must(r.volume.Grow(grownBytes))
		if after := r.superblockOf("a").Table.LogBytes; after >= before {
			r.Fatalf("the log went from %d to %d bytes", before, after)
		}
		r.write(block, block)
		r.crash()
		r.config.SizeBytes, r.config.RebuildBytesPerSecond = 0, block
		if r.open(); r.checksums().StaleBytes >= columnBytes || r.volume.Status().State != StateResyncing {
			r.Fatalf("%+v", r.volume.Status())
		}
		r.verify()
	})
}

func TestAWriteThatTheLastMemberLosesMakesNoBlockLost(t *testing.T) {
	eachChecksumFormat(t, Level0, func(r *rig) {
		r.write(block, block) // sets the region's bits
		r.misdirect("a", superblock.DataOffset, -1)
		r.must(blockdev.WriteAt(r.volume, r.noise(block), 0))
		r.disks["a"].FailIf(errInjected, once(data(blockdev.OpFlush))) // which is how it owns up
		r.verify()
		r.abandon()
		r.open()
		r.converge()
	})
}

func TestTheLogKeepsChecksumsThatOnlyAFailedWriteHasPutInTheTable(t *testing.T) {
	withRig(t, Level0, 2, func(r *rig) {
		r.createAs(withChecksums)
		r.restart()
		table, _ := r.firstTablePage()
		disk, anchor := r.disks["a"], r.volume.metadata.Geometry().LogOffset()
		var refusing, trimmedEarly atomic.Bool
		refusing.Store(true)
		disk.Intercept(func(op *testdisk.Op) {
			switch q := &op.Request; {
			case q.Op == blockdev.OpWrite && q.Offset == table && refusing.Load():
				op.Apply()
				op.Refuse(errInjected)
				return
			case q.Op == blockdev.OpWrite && q.Offset == anchor && disk.Volatile(table):
				trimmedEarly.Store(true)
			}
			op.Run()
		})
		r.write(0, block)
		upkeep := &r.volume.mirrors()[0].Table.Upkeep
		r.must(upkeep.Secure(r.volume.mirrors()[0].Open))
		if upkeep.Lap(r.volume.mirrors()[0].Open) == nil {
			r.Fatal("the table was not written")
		}
		refusing.Store(false)
		if r.must(upkeep.Lap(r.volume.mirrors()[0].Open)); trimmedEarly.Load() {
			r.Error("the log let go of a checksum that a power cut could take from the table")
		}
	})
}

func TestAStopLeavesNothingStaleThoughAMemberFailsDuringIt(t *testing.T) {
	eachChecksumFormat(t, Level10, func(r *rig) {
		r.write(0, block)
		r.must(blockdev.Flush(r.volume))
		r.disks["b"].FailIf(errInjected, func(q *blockdev.Request) bool { return q.Op == blockdev.OpWrite && !q.FUA })
		r.close()
		r.corrupt("a", 0)
		r.pull("b")
		r.open()
		r.verifyExcept(0)
	})
}

func TestAfterACrashABadSectorBesideTheRightCopyDoesNotLetDamageWin(t *testing.T) {
	withRig(t, Level10, 2, func(r *rig) {
		r.createAs(withChecksums)
		r.write(0, block)
		r.must(blockdev.Flush(r.volume))
		r.crash()
		r.corrupt("a", 0)
		r.spoil("b", block)
		r.open()
		r.converge()
	})
}

func TestAPageThatWasUnreadableAtTheStartStillVerifies(t *testing.T) {
	eachChecksumFormat(t, Level0, func(r *rig) {
		_, isTableRead := r.firstTablePage()
		r.close()
		r.corrupt("a", block)
		r.disks["a"].FailIf(errInjected, isTableRead)
		r.open()
		r.letGo("a")
		r.verifyExcept(block)
	})
}

func TestThinlySpreadDataKeepsToTheStatedMemory(t *testing.T) {
	const columnBytes, indexBytes, blocks = 1 << 40, 4 * mib, 256
	heapBytes := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	defer seam.Set(seam.Seams{Limits: seam.Limits{NoTableCache: true, Summaries: true}})()
	withRig(t, Level10, 2, func(r *rig) {
		r.useDisks(columnBytes+2<<30, columnBytes, testdisk.Options{})
		r.config.regionBytes, r.config.AssumeClean = 0, true
		r.open()
		for i := range int64(blocks) {
			r.must(blockdev.WriteAt(r.volume, r.noise(block), i*(columnBytes/blocks)))
		}
		r.close()
		before := heapBytes()
		r.open()
		r.idle()
		if grown := heapBytes() - before; r.checksums().CoveredBytes != blocks*block || grown > indexBytes {
			r.Errorf("%+v take %d bytes", r.checksums(), grown)
		}
	})
}
