package checksum

import (
	"errors"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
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
	config Config
	disks  []*testdisk.Disk
	drives []*drive.Drive
}

type noOwner struct{}

func (noOwner) Fault(*drive.Drive, error)                   {}
func (noOwner) HoldLimit(*drive.Drive, error) time.Duration { return 0 }

func withColumn(t *testing.T, test func(c *column)) {
	synctest.Test(t, func(t *testing.T) {
		disks, devices := testdisk.NewSet(2, tableOffset+testPages*pageBytes)
		c := &column{T: t, disks: disks}
		for _, device := range devices {
			c.drives = append(c.drives, drive.New(device, new(atomic.Int32), noOwner{}))
		}
		c.config = Config{
			Place: superblock.Table{Offset: tableOffset, Salt: 7}, ColumnBytes: columnBytes, HangTimeout: time.Minute, CachePages: LeastCachePages, PendingSectors: 64,
			Members: func() ([]*drive.Drive, int) { return c.drives, len(c.drives) }, Fail: func(*drive.Drive, error) {},
		}
		c.reopen()
		test(c)
	})
}

func (c *column) reopen() {
	c.config.Generation++
	c.Table = New(c.config)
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
	want := []Sum{Of(p[:blockBytes]), Of(p[blockBytes : 2*blockBytes]), Zeros}
	if got := Append(nil, [][]byte{p[:1], nil, p[1:5000], p[5000:]}); !slices.Equal(got, want) || want[0] == want[1] {
		t.Errorf("got %v, want %v", got, want)
	}
	if Zeros != 0x98f94189 {
		t.Errorf("%#x is not the CRC32C of 4,096 zeros", Zeros)
	}
	for crc := range uint32(firstKnown) {
		if !fromCRC(crc).Known() {
			t.Errorf("the CRC %d passes for a reserved value", crc)
		}
	}
}

func TestWaitingSumsAreBoundedAndNoneIsLost(t *testing.T) {
	withColumn(t, func(c *column) {
		const seed = 1
		random, want := rand.New(rand.NewPCG(seed, 0)), slices.Repeat([]Sum{Unknown}, testPages*pageBlocks)
		c.Logf("seed %d", seed)
		for range 500 {
			c.must(c.MakeRoom())
			first := random.IntN(len(want) - 2)
			want[first], want[first+1] = fromCRC(random.Uint32()), fromCRC(random.Uint32())
			if c.Set(int64(first)*blockBytes, want[first:first+2]); c.pendingSectors > c.config.PendingSectors+1 {
				c.Fatalf("%d sectors wait", c.pendingSectors)
			}
		}
		c.want(0, want...)
		c.must(c.Flush(goOn))
		for _, disk := range c.disks {
			if disk.Volatile(tableOffset) || c.pendingSectors != 0 || c.cache.Len() > 2*readAheadPages {
				c.Errorf("%d sectors wait, and %d pages are cached", c.pendingSectors, c.cache.Len())
			}
		}
		c.drives = c.drives[1:]
		c.reopen()
		c.want(0, want...)
		c.must(c.Count(goOn))
		if known := slices.DeleteFunc(want, func(s Sum) bool { return !s.Known() }); c.CoveredBytes() != int64(len(known))*blockBytes {
			c.Errorf("%d bytes are covered, want %d blocks", c.CoveredBytes(), len(known))
		}
	})
}

func TestEachSectorComesFromTheMemberThatHasItNewest(t *testing.T) {
	withColumn(t, func(c *column) {
		c.Fill(0, pageBlocks*blockBytes, 10, false)
		c.must(c.Flush(goOn))
		old := c.disks[0].Peek(tableOffset, pageBytes)
		c.reopen()
		c.Fill(0, pageBlocks*blockBytes, 11, false)
		c.must(c.Flush(goOn))
		c.disks[0].Poke(old[:sectorBytes], tableOffset)
		c.disks[1].Poke(old[sectorBytes:], tableOffset+sectorBytes)
		c.reopen()
		c.must(c.Reconcile(0, columnBytes, goOn))
		for _, d := range slices.Clone(c.drives) {
			c.drives = []*drive.Drive{d}
			c.reopen()
			c.want(0, slices.Repeat([]Sum{11}, pageBlocks)...)
		}
		c.config.Place.Salt++
		c.reopen()
		c.want(0, Unknown)
	})
}

func TestAMemberThatDropsEveryTableWriteIsReported(t *testing.T) {
	withColumn(t, func(c *column) {
		c.disks[1].Intercept(func(op *testdisk.Op) {
			if op.Request.Op == blockdev.OpWrite {
				op.Refuse(nil)
				return
			}
			op.Run()
		})
		c.Set(0, []Sum{10})
		if err := c.Flush(goOn); !errors.Is(err, errNotKept) || c.pendingSectors != 1 {
			c.Fatalf("%v, with %d sectors waiting", err, c.pendingSectors)
		}
		c.Table.config.Fail = func(d *drive.Drive, _ error) {
			c.drives = slices.DeleteFunc(slices.Clone(c.drives), func(other *drive.Drive) bool { return other == d })
		}
		c.must(c.Flush(goOn))
		c.reopen()
		c.want(0, 10, Unknown)
	})
}

func TestSummariesAreForDisksThatSeekAndKeepToTheirMemory(t *testing.T) {
	for seek, first := range map[time.Duration]Source{100 * time.Microsecond: Disk, 8 * time.Millisecond: Summaries} {
		withColumn(t, func(c *column) {
			const secondShelf = shelfPages * superblock.TablePageSpanBytes
			sums := slices.Repeat([]Sum{10}, groupBlocks)
			c.Set(0, sums)
			c.Set(secondShelf, sums)
			c.must(c.Flush(goOn))
			c.disks[0].Intercept(func(op *testdisk.Op) { time.AfterFunc(seek, op.Run) })
			c.config.SummaryBytes = shelfSummaryBytes
			c.reopen()
			c.must(c.Count(goOn))
			got := []Source{c.SourceOf(0, blockBytes), c.SourceOf(secondShelf, blockBytes), c.SourceOf(columnBytes-blockBytes, blockBytes)}
			if want := []Source{first, Disk, Nothing}; !slices.Equal(got, want) {
				c.Fatalf("with seeks of %v: got %v, want %v", seek, got, want)
			}
			if first != Summaries {
				return
			}
			changed := slices.Concat(sums[1:], []Sum{11})
			verdicts := []Verdict{c.Verify(0, sums), c.Verify(0, changed), c.Verify(0, sums[1:])}
			c.Set((groupBlocks-1)*blockBytes, []Sum{11}) // outdates the summary
			if verdicts = append(verdicts, c.Verify(0, sums), c.Verify(0, changed)); !slices.Equal(verdicts, []Verdict{Good, Bad, Undecided, Undecided, Undecided}) {
				c.Errorf("%v", verdicts)
			}
			c.must(c.Flush(goOn))
			if c.Verify(0, changed) != Good || c.Verify(0, sums) != Bad {
				c.Error("the old summary is still believed")
			}
		})
	}
}
