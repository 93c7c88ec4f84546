package checksum

import (
	"errors"
	"hash/crc32"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/internal/rig/bubble"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/superblock"
)

const (
	testPages   = 300
	columnBytes = testPages * superblock.TablePageSpanBytes
	tableOffset = superblock.DataOffset + columnBytes
	blockBytes  = blockdev.BlockBytes
)

// column is a table on two members, in virtual time.
type column struct {
	*testing.T
	*Table
	config             Config
	disks              []*testdisk.Disk
	drives, distrusted []*drive.Drive
}

type noOwner struct{}

func (noOwner) Fault(*drive.Drive, error)                   {}
func (noOwner) HoldLimit(*drive.Drive, error) time.Duration { return 0 }

func withColumn(t *testing.T, format int, test func(c *column)) {
	bubble.Test(t, func(t *testing.T) {
		disks, devices := testdisk.NewSet(2, tableOffset+testPages*pageBytes)
		c := &column{T: t, disks: disks}
		for _, device := range devices {
			c.drives = append(c.drives, drive.New(device, new(atomic.Int32), noOwner{}))
		}
		g := superblock.Geometry{Format: format, Mirrors: 2, Members: 2, ChunkBytes: blockBytes, VolumeBytes: columnBytes}
		g.Table = superblock.Table{Offset: tableOffset, Salt: 7}
		c.config = Config{
			Geometry: g.WithLog(0), HangTimeout: time.Minute, Limits: Limits{CachePages: LeastCachePages, WaitingBytes: 8 << 10},
			Members:  func() ([]*drive.Drive, int) { return c.drives, len(c.drives) },
			Distrust: func(d *drive.Drive, _ error) { c.distrusted = append(c.distrusted, d) },
		}
		c.start(NewLog)
		test(c)
	})
}

// start reports whether the log was whole.
func (c *column) start(history History) bool {
	c.Helper()
	c.config.Generation++
	c.Table = New(c.config)
	whole, err := c.Upkeep.Open(history)
	c.must(err)
	c.must(c.Upkeep.Secure(goOn))
	return whole
}

func (c *column) reopen() {
	c.Helper()
	if !c.start(Crashed) {
		c.Fatal("the log is damaged")
	}
}

func goOn() bool { return true }

func (c *column) must(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

func (c *column) want(firstBlock int64, want ...Sum) {
	c.Helper()
	got := make([]Sum, len(want))
	if c.must(c.Load(firstBlock*blockBytes, got)); !slices.Equal(got, want) {
		c.Fatalf("from block %d: got %v, want %v", firstBlock, got, want)
	}
}

func TestSumsDoNotDependOnWhereBuffersAreCut(t *testing.T) {
	p := make([]byte, 3*blockBytes)
	_, _ = rand.NewChaCha8([32]byte{}).Read(p[:2*blockBytes])
	for _, h := range []Hash{CRC32C, XXH3} {
		want := []Sum{h.Of(p[:blockBytes]), h.Of(p[blockBytes : 2*blockBytes]), Zeros}
		if got := h.Append(nil, [][]byte{p[:1], nil, p[1:5000], p[5000:]}); !slices.Equal(got, want) || want[0] == want[1] {
			t.Errorf("got %v, want %v", got, want)
		}
		if !want[0].AsLost().Matches(p[:blockBytes]) || want[1].Matches(p[:blockBytes]) || want[0].Weak() != (h == CRC32C) || Zeros.Weak() {
			t.Errorf("%v do not say what they are", want)
		}
	}
	for hash := range uint32(firstKnown) {
		if !unreserved(hash).Known() {
			t.Errorf("the hash %d passes for a reserved value", hash)
		}
	}
}

func TestOnlyXXH3TellsApartRecordsThatEndWithTheirOwnCRC(t *testing.T) {
	sealed := func(version byte) []byte {
		block := make([]byte, blockBytes-4)
		block[0] = version
		return le.AppendUint32(block, crc32.Checksum(block, castagnoli))
	}
	if CRC32C.Of(sealed(1)) != CRC32C.Of(sealed(2)) || XXH3.Of(sealed(1)) == XXH3.Of(sealed(2)) {
		t.Error("the hashes are not as they were taken to be")
	}
}

func TestWaitingSumsAreBoundedAndNoneIsLost(t *testing.T) {
	withColumn(t, 2, func(c *column) {
		const seed = 1
		random, want := rand.New(rand.NewPCG(seed, 0)), slices.Repeat([]Sum{Unknown}, testPages*pageBlocks)
		c.Logf("seed %d", seed)
		for range 500 {
			c.must(c.Upkeep.MakeRoom())
			first := random.IntN(len(want) - 2)
			want[first], want[first+1] = unreserved(random.Uint32()), unreserved(random.Uint32())|xxh3Flag
			if c.Set(int64(first)*blockBytes, want[first:first+2]); c.waiting.bytes > c.config.WaitingBytes+4*updateBytes {
				c.Fatalf("%d bytes wait", c.waiting.bytes)
			}
		}
		c.want(0, want...)
		c.must(c.Upkeep.Lap(goOn))
		for _, disk := range c.disks {
			if disk.Volatile(tableOffset) || c.waiting.bytes != 0 || c.cache.Len() > 2*readAheadPages {
				c.Errorf("%d bytes wait, and %d pages are cached", c.waiting.bytes, c.cache.Len())
			}
		}
		c.drives = c.drives[1:]
		c.reopen()
		c.want(0, want...)
		c.must(c.Count(goOn))
		if known := slices.DeleteFunc(want, func(s Sum) bool { return !s.Known() }); c.Totals().CoveredBytes != int64(len(known))*blockBytes {
			c.Errorf("%d bytes are covered, want %d blocks", c.Totals().CoveredBytes, len(known))
		}
	})
}

func TestEachSectorComesFromTheMemberThatHasItNewest(t *testing.T) {
	withColumn(t, 2, func(c *column) {
		c.Fill(0, pageBlocks*blockBytes, 10, false)
		c.must(c.Upkeep.Lap(goOn))
		old := c.disks[0].Peek(tableOffset, pageBytes)
		c.reopen()
		c.Fill(0, pageBlocks*blockBytes, 11, false)
		c.must(c.Upkeep.Lap(goOn))
		c.disks[0].Poke(old[:sectorBytes], tableOffset)
		c.disks[1].Poke(old[sectorBytes:], tableOffset+sectorBytes)
		c.reopen()
		c.must(c.Upkeep.Reconcile(0, columnBytes, goOn))
		for _, d := range slices.Clone(c.drives) {
			c.drives = []*drive.Drive{d}
			c.reopen()
			c.want(0, slices.Repeat([]Sum{11}, pageBlocks)...)
		}
		c.config.Geometry.Table.Salt++
		c.reopen()
		c.want(0, Unknown)
	})
}

func dropWrites(op *testdisk.Op) {
	if op.Request.Op == blockdev.OpWrite {
		op.Refuse(nil)
		return
	}
	op.Run()
}

func TestAMemberThatDropsATableWriteIsReported(t *testing.T) {
	withColumn(t, 2, func(c *column) {
		c.Set(0, []Sum{10})
		c.must(c.Upkeep.Lap(goOn))
		c.disks[1].Intercept(dropWrites)
		c.Set(0, []Sum{11})
		if err := c.Upkeep.Lap(goOn); !errors.Is(err, drive.ErrNotKept) || !c.Upkeep.Waiting() || !slices.Equal(c.distrusted, c.drives[1:]) {
			c.Fatalf("%v, with %d drives reported", err, len(c.distrusted))
		}
		c.drives = c.drives[:1]
		c.must(c.Upkeep.Lap(goOn))
		c.reopen()
		c.want(0, 11, Unknown)
	})
}

func TestAnOldPageJudgesNothing(t *testing.T) {
	for _, counted := range []bool{false, true} {
		withColumn(t, 2, func(c *column) {
			c.config.CachePages = 0
			c.Set(0, []Sum{10})
			c.must(c.Upkeep.Lap(goOn))
			old := c.disks[0].Peek(tableOffset, pageBytes)
			c.Set(0, []Sum{11})
			c.must(c.Upkeep.Lap(goOn))
			if c.reopen(); counted {
				c.must(c.Count(goOn))
			}
			c.disks[0].Poke(old, tableOffset)
			c.want(0, 11)
			c.disks[1].Poke(old, tableOffset)
			c.want(0, Unknown)
			c.Set(blockBytes, []Sum{12})
			c.must(c.Upkeep.Lap(goOn))
			c.want(0, Unknown, 12)
		})
	}
}

func TestAPageThatIsKnownIsReadFromOneMember(t *testing.T) {
	withColumn(t, 2, func(c *column) {
		c.config.CachePages = 0
		c.reopen()
		c.Set(0, []Sum{10})
		c.must(c.Upkeep.Lap(goOn))
		reads := func() int { return c.disks[0].Counters().Reads + c.disks[1].Counters().Reads }
		before := reads()
		if c.want(0, 10); reads() != before+1 {
			c.Errorf("%d reads", reads()-before)
		}
	})
}

func TestAMemberThatIsDroppedUnderALoadFailsNoRequest(t *testing.T) {
	withColumn(t, 2, func(c *column) {
		c.config.CachePages = 0
		c.reopen()
		c.disks[0].FailIf(syscall.EIO, func(r *blockdev.Request) bool { return r.Op == blockdev.OpRead })
		c.drives[1].Retire()
		accounts := [][]*drive.Drive{c.drives, c.drives[:1]}
		c.Table.config.Members = func() (drives []*drive.Drive, active int) {
			drives, accounts = accounts[0], accounts[1:]
			return drives, len(drives)
		}
		c.want(0, Unknown)
	})
}

func TestSummariesAreForDisksThatSeekAndKeepToTheirMemory(t *testing.T) {
	for seek, first := range map[time.Duration]Source{100 * time.Microsecond: Disk, 8 * time.Millisecond: Summaries} {
		withColumn(t, 2, func(c *column) {
			const thin, dense, beyondRoom = 0, superblock.TablePageSpanBytes, 2 * superblock.TablePageSpanBytes
			sums := slices.Repeat([]Sum{10}, groupBlocks)
			c.Set(thin, sums[:1])
			c.Set(dense, sums)
			c.Set(beyondRoom, sums)
			c.must(c.Upkeep.Lap(goOn))
			c.disks[0].Intercept(func(op *testdisk.Op) { time.AfterFunc(seek, op.Run) })
			c.config.SummaryBytes = pageSummaryBytes
			c.reopen()
			c.must(c.Count(goOn))
			var got []Source
			for _, offset := range []int64{thin, dense, beyondRoom, columnBytes - blockBytes} {
				got = append(got, c.SourceOf(offset, blockBytes))
			}
			if want := []Source{Disk, first, Disk, Nothing}; !slices.Equal(got, want) {
				c.Fatalf("with seeks of %v: got %v, want %v", seek, got, want)
			}
			if first != Summaries {
				return
			}
			verify := func(sums []Sum) Verdict { return c.Verify(dense, sums, sums) }
			changed := slices.Concat(sums[1:], []Sum{11})
			verdicts := []Verdict{verify(sums), verify(changed), c.Verify(dense, changed, sums), verify(sums[1:])}
			c.Set(dense+(groupBlocks-1)*blockBytes, []Sum{11}) // outdates the summary
			if verdicts = append(verdicts, verify(sums), verify(changed)); !slices.Equal(verdicts, []Verdict{Good, Bad, Good, Undecided, Undecided, Undecided}) {
				c.Errorf("%v", verdicts)
			}
			c.must(c.Upkeep.Lap(goOn))
			if verify(changed) != Good || verify(sums) != Bad {
				c.Error("the old summary is still believed")
			}
		})
	}
}

func TestLostBlocksHaveNoLimitAndOutlastARestart(t *testing.T) {
	for format := 2; format <= 3; format++ {
		withColumn(t, format, func(c *column) {
			const ranges = 3 * maxListedRanges
			c.Set(0, slices.Repeat([]Sum{Sum(10).AsLost(), 11}, ranges))
			c.must(c.Upkeep.Persist(0, 2*ranges*blockBytes))
			if c.reopen(); !c.MayBeLost(0, blockBytes) {
				c.Error("a lost block is ruled out before its page has been seen")
			}
			c.must(c.Count(goOn))
			if totals := c.Totals(); totals.LostBytes != ranges*blockBytes || len(totals.Lost) != maxListedRanges || c.MayBeLost(columnBytes-blockBytes, blockBytes) {
				c.Errorf("%d bytes are lost, and %d ranges listed", totals.LostBytes, len(totals.Lost))
			}
			if c.Verify(0, []Sum{10}, []Sum{10}) == Good {
				c.Error("a lost block passes without a repair")
			}
		})
	}
}
