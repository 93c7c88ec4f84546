package raid

import (
	"bytes"
	"fmt"
	"slices"
	"syscall"
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/superblock"
)

// flip changes one bit of a member behind the volume's back.
func (r *rig) flip(name string, memberOffset int64) {
	p := r.disks[name].Peek(memberOffset, 1)
	p[0] ^= 0x10
	r.disks[name].Poke(p, memberOffset)
}

func (r *rig) corrupt(name string, columnOffset int64) {
	r.flip(name, superblock.DataOffset+columnOffset+1234)
}

// misdirect makes a disk answer the next write at one offset as if it were done, and put the
// bytes at another, or nowhere if that is negative.
func (r *rig) misdirect(name string, from, to int64) {
	disk := r.disks[name]
	isNext := once(func(q *blockdev.Request) bool { return q.Op == blockdev.OpWrite && q.Offset == from })
	disk.Intercept(func(op *testdisk.Op) {
		if !isNext(&op.Request) {
			op.Run()
			return
		}
		if to >= 0 {
			disk.Poke(op.Data(), to)
		}
		op.Refuse(nil)
	})
}

// silentFaults each damage member a, and return the blocks of its first chunk that are wrong.
var silentFaults = map[string]func(r *rig) []int64{
	"flipped bit": func(r *rig) []int64 {
		r.corrupt("a", block)
		return []int64{block}
	},
	"zeros": func(r *rig) []int64 {
		r.disks["a"].Poke(make([]byte, 1024), superblock.DataOffset+2*block-512)
		return []int64{block, 2 * block}
	},
	"dropped write": func(r *rig) []int64 {
		r.misdirect("a", superblock.DataOffset+block, -1)
		r.write(block, block)
		return []int64{block}
	},
	"misplaced write": func(r *rig) []int64 {
		r.misdirect("a", superblock.DataOffset+block, superblock.DataOffset+3*block)
		r.write(block, block)
		return []int64{block, 3 * block}
	},
}

// eachSilentFault runs a test with the sums still in memory, and again with them on the disks.
func eachSilentFault(t *testing.T, level Level, test func(r *rig, damaged []int64)) {
	for name, fault := range silentFaults {
		for _, restart := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s/restart %v", name, restart), func(t *testing.T) {
				withVolume(t, level, 2, func(r *rig) {
					damaged := fault(r)
					if restart {
						r.restart()
					}
					test(r, damaged)
				})
			})
		}
	}
}

func TestAReadHealsSilentDamageFromTheMirror(t *testing.T) {
	eachSilentFault(t, Level10, func(r *rig, damaged []int64) {
		r.spoil("b", 0) // so that a must be read
		_, err := r.read(0, rigChunkBytes)
		r.must(err)
		r.converge()
		if a, b := r.member(0), r.member(1); a.ChecksumMismatches != int64(len(damaged)) || a.ChecksumHealed != a.ChecksumMismatches || b.ChecksumMismatches != 0 {
			r.Errorf("%+v and %+v", a, b)
		}
	})
}

func TestAScrubKnowsWhichCopyIsRight(t *testing.T) {
	eachSilentFault(t, Level10, func(r *rig, damaged []int64) {
		r.corrupt("b", 100*kib)
		wrongBytes := int64(len(damaged)+1) * block
		if task := r.scrub(true); task.MismatchBytes != wrongBytes || task.RepairedBytes != wrongBytes || task.UnreadableBytes != 0 {
			r.Errorf("%+v", task)
		}
		r.verifyMembers()
		if task := r.scrub(false); task.MismatchBytes != 0 {
			r.Errorf("the second scrub: %+v", task)
		}
	})
}

func TestOnRAID0ExactlyTheDamagedBlocksFail(t *testing.T) {
	eachSilentFault(t, Level0, func(r *rig, damaged []int64) {
		if task := r.scrub(true); task.State != TaskDone || task.UnreadableBytes != int64(len(damaged))*block {
			r.Errorf("%+v", task)
		}
		if s := r.volume.Status(); s.LostBytes != int64(len(damaged))*block || s.Lost[0].Offset != damaged[0] || s.State != StateClean {
			r.Errorf("%+v", s)
		}
		r.verifyExcept(damaged...)
		_, err := r.read(0, int64(len(r.want)))
		r.wantErrno(err, syscall.EIO)
		_, err = r.read(damaged[0]+100, 10)
		r.wantErrno(err, syscall.EIO)
		for _, offset := range damaged {
			r.write(offset, block)
		}
		r.wantLost()
		r.converge()
	})
}

func TestABlockThatIsWrongOnBothMirrorsFails(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.corrupt("a", block)
		r.corrupt("b", block) // they agree, so only the checksum can tell
		r.corrupt("a", 0)
		r.corrupt("b", 2*block)
		r.scrub(true)
		r.restart()
		r.verifyExcept(block)
	})
}

func TestACopyIsMadeOnlyFromBlocksThatVerify(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.corrupt("a", 0)
		r.corrupt("b", block)
		r.addBlank("successor")
		r.replace(0, "successor")
		r.idle()
		r.verifyMembers()

		r.pull("a")
		r.corrupt("b", 2*block)
		r.rebuildWithout(0, "successor")
		r.wantLost(Range{2 * block, block})
		r.config.Degraded = true
		r.restartOn("new")
		r.corrupt("new", 200*kib) // the table came with the data
		r.verifyExcept(2*block, 200*kib)
	})
}

func TestAPartialWriteGivesOldDamageNoNewChecksum(t *testing.T) {
	for _, op := range []blockdev.Op{blockdev.OpWrite, blockdev.OpZero} {
		for _, part := range []Range{{block, 512}, {2*block - 512, 1024}, {512, block}, {2*block - 512, 2 * block}} {
			for _, level := range []Level{Level0, Level10} {
				withVolume(t, level, 2, func(r *rig) {
					r.corrupt("a", block)
					request, content := blockdev.Request{Op: op, Offset: part.Offset, Length: part.Length}, make([]byte, part.Length)
					if op == blockdev.OpWrite {
						content = r.noise(part.Length)
						request.Buffers = [][]byte{content}
					}
					if err := blockdev.Do(r.volume, request); level == Level0 {
						r.wantErrno(err, syscall.EIO)
						r.restart()
						r.verifyExcept(block)
					} else {
						r.must(err)
						copy(r.want[part.Offset:], content)
						r.verifyMembers()
						r.restart()
						r.converge()
					}
				})
			}
		}
	}
}

// tableFaults each damage a member's table, which is at an offset.
var tableFaults = map[string]func(r *rig, name string, table int64){
	"flipped bit": func(r *rig, name string, table int64) { r.flip(name, table+5) },
	"zeros":       func(r *rig, name string, table int64) { r.disks[name].Poke(make([]byte, block), table) },
	"noise":       func(r *rig, name string, table int64) { r.disks[name].Poke(r.noise(block), table) },
	"another sector": func(r *rig, name string, table int64) {
		r.disks[name].Poke(r.disks[name].Peek(table+512, 512), table)
	},
	"unreadable": func(r *rig, name string, table int64) { r.spoil(name, table-superblock.DataOffset) },
}

func TestADamagedTableCostsNoData(t *testing.T) {
	for name, fault := range tableFaults {
		for _, level := range []Level{Level0, Level10} {
			t.Run(fmt.Sprintf("%s/%v", name, level), func(t *testing.T) {
				withVolume(t, level, 2, func(r *rig) {
					r.close()
					table := r.superblockOf("a").Table.Offset
					fault(r, "a", table)
					if level == Level10 {
						r.corrupt("a", 0) // the mirror's table still tells
					}
					r.open()
					r.verify()
					if task := r.scrub(false); task.State != TaskDone || task.UnreadableBytes != 0 {
						r.Errorf("%+v", task)
					}
					r.converge()
					r.close()
					r.corrupt("a", 0)
					if level == Level10 {
						r.config.Disks, r.config.Degraded = []string{"a"}, true
					}
					r.open()
					r.verifyExcept(0) // the scrub has made the table whole
				})
			})
		}
	}
}

func TestALostWriteToTheTableMakesNoDataLookCorrupt(t *testing.T) {
	for _, landing := range []int64{-1, superblock.DataOffset + 2*block} {
		withVolume(t, Level0, 2, func(r *rig) {
			r.misdirect("a", r.superblockOf("a").Table.Offset, landing)
			r.write(0, block)
			r.restart()
			if landing < 0 {
				r.verify()
			} else {
				r.verifyExcept(2 * block)
			}
		})
	}
}

func TestAnOldTableOnOneMirrorIsOverruled(t *testing.T) {
	for _, name := range []string{"a", "b"} {
		withVolume(t, Level10, 2, func(r *rig) {
			table := r.superblockOf(name).Table.Offset
			old := r.disks[name].Peek(table, block)
			r.write(0, block)
			r.close()
			r.disks[name].Poke(old, table)
			r.open()
			r.converge()
		})
	}
}

func TestAfterACrashOnlyTheRegionsBeingWrittenAreUnverified(t *testing.T) {
	for _, level := range []Level{Level0, Level10} {
		withVolume(t, level, 2, func(r *rig) {
			r.write(0, block) // flushed, but its checksum is only in memory
			r.crash()
			offset := int64(4 * rigRegionBytes)
			for _, name := range r.config.Disks[:level.mirrors()] {
				r.corrupt(name, offset)
			}
			offset *= int64(2 / level.mirrors())
			r.config.RebuildBytesPerSecond = block
			r.open()
			if s := r.volume.Status(); s.Checksums.StaleBytes != rigRegionBytes || s.State != StateResyncing {
				r.Fatalf("%+v with %+v", s, s.Checksums)
			}
			r.verifyExcept(offset)
			r.idle()
			if s := r.volume.Status(); *s.Checksums != (ChecksumStatus{CoveredBytes: s.SizeBytes}) {
				r.Fatalf("%+v", s.Checksums)
			}
			for _, name := range r.config.Disks[:level.mirrors()] {
				r.corrupt(name, 0)
			}
			r.verifyExcept(0, offset)
		})
	}
}

func TestACutAtEveryRequestMakesNoDataLookCorrupt(t *testing.T) {
	for _, level := range []Level{Level0, Level10} {
		var written []byte
		atEveryCut(t, level, 2, func(r *rig) { r.createAs(withChecksums) }, func(r *rig) error {
			written = r.noise(block + 1024)
			err := blockdev.WriteAt(r.volume, written, rigChunkBytes-1024)
			r.idle()
			return err
		}, func(r *rig) {
			r.open()
			got, err := r.read(rigChunkBytes-1024, int64(len(written)))
			r.must(err)
			for i := 0; i < len(got); i += 512 {
				if sector := got[i:][:512]; bytes.Equal(sector, written[i:][:512]) {
					copy(r.want[rigChunkBytes-1024+i:], sector)
				}
			}
			r.converge()
			r.restart()
			r.verify()
		})
	}
}

func TestCoverageGrowsWithWritesAndScrubs(t *testing.T) {
	withRig(t, Level10, 2, func(r *rig) {
		const columnBytes = 5 * mib
		r.useDisks(8*mib, columnBytes, testdisk.Options{Plain: true})
		r.config.AssumeClean, r.config.regionBytes, r.config.windowBytes = true, 0, 0
		r.open()
		wantCovered := func(want int64) {
			r.Helper()
			if r.idle(); r.volume.Status().Checksums.CoveredBytes != want {
				r.Fatalf("%+v, want %d covered", r.volume.Status().Checksums, want)
			}
		}
		if wantCovered(0); r.disks["a"].Counters().ReadBytes >= superblock.DataOffset+columnBytes/2 {
			r.Errorf("creation made a pass over the disk: %+v", r.disks["a"].Counters())
		}
		r.write(512, 2*block)
		wantCovered(3 * block)
		r.restart()
		wantCovered(3 * block)
		r.scrub(false)
		wantCovered(columnBytes)
	})
}

func TestOnDisksThatSeekARandomReadNeedsOneMemberRead(t *testing.T) {
	// With 64 columns, a column's share of the cache is smaller than this table.
	const columns, columnBytes, spanBytes = superblock.MaxMembers, 1 << 30, 64 * kib
	withRig(t, Level0, columns, func(r *rig) {
		r.config.ChunkBytes, r.config.regionBytes = spanBytes, 0
		r.useDisks(columnBytes+8*mib, columnBytes, testdisk.Options{})
		r.open()
		content, rows := r.noise(spanBytes), []int64{3, 5000, 9000, 16000}
		for _, row := range rows {
			r.must(blockdev.WriteAt(r.volume, content, row*columns*spanBytes))
		}
		r.close()
		r.delayReads("a", always(8*time.Millisecond))
		r.open()
		r.idle()
		r.corrupt("a", rows[0]*spanBytes+block)
		before := r.disks["a"].Counters().Reads
		for _, row := range slices.Concat(rows[1:], rows[:1]) {
			if reads := r.disks["a"].Counters().Reads - before; row == rows[0] && reads != len(rows)-1 {
				r.Errorf("%d reads took %d from the member", len(rows)-1, reads)
			}
			if got, err := r.read(row*columns*spanBytes+5*block, block); err != nil || !bytes.Equal(got, content[5*block:][:block]) {
				r.Fatalf("row %d is wrong: %v", row, err)
			}
		}
		r.corrupt("a", rows[1]*spanBytes+5*block)
		_, err := r.read(rows[1]*columns*spanBytes+5*block, block)
		r.wantErrno(err, syscall.EIO)
	})
}

func TestUpgradeAddsChecksumsAndMovesNothing(t *testing.T) {
	for _, level := range []Level{Level0, Level10} {
		for _, diskBytes := range []int64{rigDiskBytes, roomyDiskBytes} {
			withRig(t, level, 2, func(r *rig) {
				r.useDisks(diskBytes, rigColumnBytes, testdisk.Options{})
				r.createAs(formatOne)
				r.refused(func() error { return upgrade(r.config) }, "in use")
				r.close()
				r.must(upgrade(r.config))
				r.wantUpgraded()
			})
		}
	}
}

func (r *rig) wantUpgraded() {
	r.Helper()
	r.open()
	r.converge()
	r.scrub(false)
	if s := r.volume.Status(); s.FormatVersion != superblock.Version || s.Checksums.WeakBytes != 0 || s.Checksums.CoveredBytes != int64(len(r.want)) || s.SizeBytes != int64(len(r.want)) {
		r.Fatalf("%+v with %+v", s, s.Checksums)
	}
	for _, name := range r.config.Disks {
		r.wantLabel(name)
	}
	for _, name := range r.config.Disks[:r.config.Level.mirrors()] {
		r.corrupt(name, block)
	}
	r.verifyExcept(block)
}

func TestUpgradeSurvivesACutAtEveryRequest(t *testing.T) {
	for _, level := range []Level{Level0, Level10} {
		for _, diskBytes := range []int64{rigDiskBytes, roomyDiskBytes} {
			atEveryCut(t, level, 2, func(r *rig) {
				r.useDisks(diskBytes, rigRegionBytes, testdisk.Options{Seed: uint64(diskBytes)})
				r.createAs(formatOne)
				r.close()
			}, func(r *rig) error { return upgrade(r.config) }, func(r *rig) {
				r.open()
				r.verify()
				r.write(0, 2*block)
				r.converge()
				r.close()
				r.must(upgrade(r.config))
				r.wantUpgraded()
			})
		}
	}
}

func TestUpgradeWithoutRoomWritesNothingAndItsAdviceWorks(t *testing.T) {
	const columnBytes = 1 << 30 // its table does not fit in the first MiB
	withRig(t, Level10, 2, func(r *rig) {
		r.useDisks(superblock.DataOffset+columnBytes, columnBytes, testdisk.Options{})
		r.config.regionBytes, r.want = 0, make([]byte, rigColumnBytes)
		r.createAs(formatOne)
		r.close()
		r.refused(func() error { return upgrade(r.config) }, "no room for checksums", "ssrd replace", "Nothing was written")
		r.open()
		for slot, name := range []string{"c", "d"} {
			r.add(name, columnBytes+4*mib, testdisk.Options{})
			r.replace(slot, name)
			r.idle()
		}
		r.close()
		r.config.Disks, r.config.Degraded = []string{"c"}, true
		r.refused(func() error { return upgrade(r.config) }, "slot 1 is missing")
		r.config.Disks = []string{"c", "d"}
		r.must(upgrade(r.config))
		r.open()
		if r.verify(); r.volume.Status().Checksums == nil {
			r.Error("it has no checksums")
		}
	})
}
