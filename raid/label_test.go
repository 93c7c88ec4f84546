package raid

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"slices"
	"testing"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/superblock"
)

const tib = 1 << 40

// diskShape is a size of disk and of sector.
type diskShape struct{ sizeBytes, sectorBytes int64 }

var gptShapes = []diskShape{{3 * tib, 512}, {20 * tib, 4096}}

func (s diskShape) options() testdisk.Options {
	return testdisk.Options{SectorBytes: int(s.sectorBytes)}
}

func eachShape(t *testing.T, shapes []diskShape, test func(t *testing.T, s diskShape)) {
	for _, s := range shapes {
		t.Run(fmt.Sprint(s), func(t *testing.T) { test(t, s) })
	}
}

// partition returns the bytes that a disk's only partition covers.
func (r *rig) partition(name string, s diskShape) (start, end int64) {
	r.Helper()
	disk, le := r.disks[name], binary.LittleEndian
	mbr := disk.Peek(0, 512)
	if !bytes.HasSuffix(mbr, []byte{0x55, 0xaa}) {
		r.Fatalf("%s has no partition table", name)
	}
	if mbr[450] != 0xee {
		start = int64(le.Uint32(mbr[454:])) * s.sectorBytes
		return start, start + int64(le.Uint32(mbr[458:]))*s.sectorBytes
	}
	for _, offset := range []int64{s.sectorBytes, s.sizeBytes - s.sectorBytes} {
		header := disk.Peek(offset, 92)
		entries := disk.Peek(int64(le.Uint64(header[72:]))*s.sectorBytes, 16*kib)
		if !bytes.HasPrefix(header, []byte("EFI PART")) || crc32.ChecksumIEEE(entries) != le.Uint32(header[88:]) {
			r.Fatalf("%s has no valid GPT at %d", name, offset)
		}
		start, end = int64(le.Uint64(entries[32:]))*s.sectorBytes, int64(le.Uint64(entries[40:])+1)*s.sectorBytes
	}
	return start, end
}

func (r *rig) wantCovered(s diskShape, names ...string) {
	r.Helper()
	for _, name := range names {
		if start, end := r.partition(name, s); start > 640*kib || end < s.sizeBytes-32*kib || end > s.sizeBytes {
			r.Fatalf("the partition of %s is from %d to %d, of %d", name, start, end, s.sizeBytes)
		}
		found, err := superblock.Read(r.disks[name].Clone(s.options()).Open())
		if err != nil || found.CopyDamaged || found.Overwritten || found.Label.CoveredBytes != s.sizeBytes {
			r.Fatalf("%s has %+v, %v", name, found.Label, err)
		}
	}
}

// reopenWhole requires that a start take both members as they are.
func (r *rig) reopenWhole() {
	r.Helper()
	for _, name := range r.config.Disks {
		d := r.config.withDefaults().opener().OpenOne(name)
		if d.Close(); !d.HoldsArray() || d.HeadLost || d.Repaired {
			r.Fatalf("%s: %v, %v, %+v", name, d.Holding().Reason, d.HeadLost, d.Traces)
		}
	}
	r.open()
	r.verify()
}

// enlarge gives the stopped members another shape.
func (r *rig) enlarge(from, to diskShape) {
	for _, name := range r.config.Disks {
		old := r.disks[name]
		disk := r.add(name, to.sizeBytes, to.options())
		disk.Poke(old.Peek(0, min(from.sizeBytes, 3*mib)), 0)
		disk.Poke(old.Peek(from.sizeBytes-mib, mib), from.sizeBytes-mib)
	}
}

func TestALabelCoversNewMembersOfAnySize(t *testing.T) {
	shapes := []diskShape{{roomyDiskBytes, 512}, {100*mib + 512, 512}, {2*tib - 512, 512}, {2 * tib, 512}, {3 * tib, 4096}, {16 * tib, 4096}}
	eachShape(t, shapes, func(t *testing.T, s diskShape) {
		withRig(t, Level10, 2, func(r *rig) {
			r.useDisks(s.sizeBytes, rigColumnBytes, s.options())
			r.createAs(withChecksums)
			larger := diskShape{s.sizeBytes + 17*tib, s.sectorBytes}
			r.add("new", larger.sizeBytes, s.options())
			r.replace(0, "new")
			r.converge()
			r.wantCovered(s, "a", "b")
			r.wantCovered(larger, "new")
			r.close()
			r.must(wipe(r.config.withDefaults(), []string{"a", "b", "new"}))
			for name, size := range map[string]int64{"b": s.sizeBytes, "new": larger.sizeBytes} {
				if ends := slices.Concat(r.disks[name].Peek(0, mib), r.disks[name].Peek(size-mib, mib)); slices.Max(ends) != 0 {
					r.Errorf("wiping has left something on %s", name)
				}
			}
		})
	})
}

func TestCreationOfAGPTSurvivesACutAtEveryRequest(t *testing.T) {
	eachShape(t, gptShapes, func(t *testing.T, s diskShape) {
		atEveryCut(t, Level0, 2, func(r *rig) { r.useDisks(s.sizeBytes, rigColumnBytes, s.options()) }, func(r *rig) (err error) {
			r.volume, err = Open(r.config)
			return err
		}, func(r *rig) {
			r.open()
			r.wantCovered(s, "a", "b")
		})
	})
}

func TestWipingAGPTSurvivesACutAtEveryRequest(t *testing.T) {
	eachShape(t, gptShapes, func(t *testing.T, s diskShape) {
		erase := func(r *rig) error { return wipe(r.config.withDefaults(), []string{"a"}) }
		atEveryCut(t, Level0, 2, func(r *rig) {
			r.useDisks(s.sizeBytes, rigColumnBytes, s.options())
			r.createAs(noChecksums)
			r.close()
		}, erase, func(r *rig) { r.must(erase(r)) })
	})
}

func TestOnlyAnUpgradeCoversOldMembersAndSurvivesACutAtEveryRequest(t *testing.T) {
	eachShape(t, append(gptShapes, diskShape{100 * mib, 512}), func(t *testing.T, s diskShape) {
		for _, f := range []format{formatOne, formatTwo} {
			atEveryCut(t, Level0, 2, func(r *rig) {
				r.config.format = 2
				r.useDisks(s.sizeBytes, rigColumnBytes, s.options())
				r.createAs(f)
				if r.close(); f == formatTwo {
					if start, end := r.partition("a", s); start != 512*kib || end != mib {
						r.Fatalf("releases of format 2 would not know a partition from %d to %d", start, end)
					}
				}
			}, func(r *rig) error { return upgrade(r.config) }, func(r *rig) {
				r.reopenWhole()
				r.close()
				r.must(upgrade(r.config))
				r.wantCovered(s, "a", "b")
			})
		}
	})
}

func TestRelabellingALargerDiskSurvivesACutAtEveryRequest(t *testing.T) {
	for _, change := range [][2]diskShape{
		{{tib, 512}, {3 * tib, 512}}, {{3 * tib, 512}, {4 * tib, 512}}, {{3 * tib, 4096}, {20 * tib, 4096}}, {{3 * tib, 512}, {3 * tib, 4096}},
	} {
		from, to := change[0], change[1]
		atEveryCut(t, Level0, 2, func(r *rig) {
			r.useDisks(from.sizeBytes, rigColumnBytes, from.options())
			r.createAs(withChecksums)
			r.close()
			r.enlarge(from, to)
		}, func(r *rig) (err error) {
			r.volume, err = Open(r.config)
			return err
		}, func(r *rig) {
			r.reopenWhole()
			r.wantCovered(to, "a", "b")
		})
	}
}

func TestNoPartitionEndsInTheDataOfAMemberThatGrowthFills(t *testing.T) {
	s := diskShape{4 * mib, 512}
	withRig(t, Level10, 2, func(r *rig) {
		r.useDisks(s.sizeBytes, rigColumnBytes, s.options())
		r.createAs(noChecksums)
		r.wantCovered(s, "a", "b")
		r.growTo(3 * mib)
		if _, end := r.partition("a", s); end > superblock.DataOffset {
			r.Errorf("the partition ends at %d", end)
		}
		r.converge()
	})
}

// repairAsParted does to the start of a disk what parted does when it moves a backup GPT.
func (r *rig) repairAsParted(name string, s diskShape) {
	disk := r.disks[name]
	header, entries := disk.Peek(s.sectorBytes, 92), disk.Peek(28*kib, 16*kib)
	disk.Poke(make([]byte, 9*kib+s.sectorBytes), s.sectorBytes)
	binary.LittleEndian.PutUint64(header[72:], 2)
	disk.Poke(header, s.sectorBytes)
	disk.Poke(entries, 2*s.sectorBytes)
}

func TestBitmapsThatPartedHasZeroedAreNeverBelieved(t *testing.T) {
	eachShape(t, gptShapes, func(t *testing.T, s diskShape) {
		atEveryCut(t, Level10, 2, func(r *rig) {
			r.useDisks(s.sizeBytes, rigColumnBytes, s.options())
			r.createAs(noChecksums)
			r.config.Degraded = true
			r.openWithout("b")
			r.write(rigColumnBytes-blockdev.BlockBytes, blockdev.BlockBytes)
			r.close()
			r.unplug()
			r.repairAsParted("a", s)
			r.repairAsParted("b", s)
		}, func(r *rig) (err error) {
			r.volume, err = Open(r.config)
			return err
		}, func(r *rig) {
			r.open()
			r.converge()
			r.wantCovered(s, "a", "b")
		})
	})
}
