package checksum

import (
	"encoding/hex"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/zeebo/xxh3"

	"ssrd/internal/disk/drive"
	"ssrd/internal/disk/probe"
	"ssrd/raid/internal/superblock"
)

func (c *column) flush() {
	c.Helper()
	c.must(c.Upkeep.Log())
	for _, d := range c.drives {
		c.must(d.Flush())
	}
}

func (c *column) cutPower() {
	synctest.Wait()
	for i, disk := range c.disks {
		disk.PowerCut()
		c.drives[i] = drive.New(disk.Open(), new(atomic.Int32), noOwner{})
	}
}

func randomSum(random *rand.Rand) Sum {
	strong := unreserved(random.Uint32()) | xxh3Flag
	return []Sum{strong, strong, strong, strong, strong.AsLost(), unreserved(random.Uint32()), Zeros, Zeros.AsLost(), Trimmed, Unknown}[random.IntN(10)]
}

func TestEveryFlushedSumSurvivesAPowerCut(t *testing.T) {
	for seed := range uint64(20) {
		withColumn(t, 3, func(c *column) {
			c.Logf("seed %d", seed)
			random, want := rand.New(rand.NewPCG(seed, 0)), slices.Repeat([]Sum{Unknown}, 4*pageBlocks)
			c.config.RingBlocks, c.config.WaitingBytes = 2+random.Int64N(6), 1<<20
			c.start(NewLog)
			for range 100 {
				first := random.IntN(len(want))
				sums := want[first:][:1+random.IntN(len(want)-first)>>random.IntN(12)]
				for i, fill := 0, random.IntN(4) == 0; i < len(sums); i++ {
					if sums[i] = randomSum(random); fill {
						sums[i] = sums[0]
					}
				}
				if slices.Max(sums) == slices.Min(sums) {
					c.Fill(int64(first)*blockBytes, int64(len(sums))*blockBytes, sums[0], false)
				} else {
					c.Set(int64(first)*blockBytes, sums)
				}
				switch random.IntN(8) {
				case 0:
					c.must(c.Upkeep.Secure(goOn))
				case 1:
					c.flush()
					c.cutPower()
					c.reopen()
					c.want(0, want...)
				case 2:
					c.must(c.Upkeep.Log())
				}
			}
			if len(c.distrusted) > 0 {
				c.Error("a sound member was blamed")
			}
		})
	}
}

// One block in 4 billion is like this one, which was solved for.
func TestABlockWhoseHashEqualsTheSumOfZerosIsLoggedLikeAnyOther(t *testing.T) {
	block := make([]byte, blockBytes)
	_, _ = hex.Decode(block[4016:], []byte("2b16be58855255018ff8b8d1a0fb087c"))
	_, _ = hex.Decode(block[4080:], []byte("8f1b8ccad031ce450a05f13c160428af"))
	sum := XXH3.Of(block)
	if Sum(uint32(xxh3.Hash(block))) != Zeros || sum != (Zeros+3)|xxh3Flag || !sum.Matches(block) || sum.Matches(make([]byte, blockBytes)) {
		t.Fatalf("the hash %#x gives the sum %#x", xxh3.Hash(block), sum)
	}
	withColumn(t, 3, func(c *column) {
		sums := []Sum{sum, Zeros, sum, sum.AsLost(), Zeros.AsLost()}
		c.Set(0, sums)
		c.flush()
		c.cutPower()
		c.reopen()
		c.want(0, sums...)
	})
}

func TestAStartAfterLongFillsKeepsToItsMemory(t *testing.T) {
	withColumn(t, 3, func(c *column) {
		// That is more than a batch, so making room does not end a lap.
		c.config.WaitingBytes = 2 * batchPages * pageBlocks * changeBytes
		c.config.Geometry.VolumeBytes = 6 * columnBytes
		c.config.Geometry.Table.Offset = superblock.DataOffset // the data is never written
		c.start(NewLog)
		for number := range int64(6 * testPages) {
			c.must(c.Upkeep.MakeRoom())
			c.Fill(number*superblock.TablePageSpanBytes, superblock.TablePageSpanBytes, Zeros, false)
		}
		c.flush()
		c.cutPower()
		if c.reopen(); c.waiting.bytes > 5*c.config.WaitingBytes/2 {
			c.Errorf("%d bytes wait, with a limit of %d", c.waiting.bytes, c.config.WaitingBytes)
		}
		for number := range int64(6 * testPages) {
			c.want(number*pageBlocks, Zeros)
		}
	})
}

func TestAReadOnlyTableWritesNothingToMakeRoom(t *testing.T) {
	withColumn(t, 3, func(c *column) {
		c.Fill(0, 4*superblock.TablePageSpanBytes, Zeros, false)
		c.flush()
		c.config.ReadOnly = true
		c.Table = New(c.config)
		_, err := c.Upkeep.Open(Crashed)
		c.must(err)
		c.must(c.Upkeep.MakeRoom())
		if c.waiting.bytes < c.config.WaitingBytes || !probe.IsZero(c.disks[0].Peek(tableOffset, pageBytes)) {
			c.Errorf("%d bytes wait, and the others were written", c.waiting.bytes)
		}
	})
}

func TestDamageToTheLogIsMadeGoodOrNoticed(t *testing.T) {
	for _, page := range []int64{0, 1} {
		for damaged := 1; damaged <= 2; damaged++ {
			withColumn(t, 3, func(c *column) {
				c.Set(0, []Sum{10})
				c.must(c.Upkeep.Secure(goOn))
				for _, disk := range c.disks[:damaged] {
					disk.Poke(make([]byte, pageBytes), c.config.Geometry.LogOffset()+page*pageBytes)
				}
				if whole := c.start(Crashed); whole != (damaged == 1) {
					c.Fatalf("with page %d damaged on %d members, whole is %v", page, damaged, whole)
				} else if whole {
					c.drives = c.drives[:1]
					c.reopen()
					c.want(0, 10)
				}
			})
		}
	}
}

func TestPagesOfARunThatWasCutShortAreNotReplayedLater(t *testing.T) {
	withColumn(t, 3, func(c *column) {
		for range replayPages + 2 {
			c.Set(0, []Sum{10})
			c.log.closePage()
		}
		c.flush()
		for _, disk := range c.disks {
			disk.Poke(make([]byte, replayPages*pageBytes), c.config.Geometry.LogOffset()+pageBytes)
		}
		c.reopen()
		for range replayPages {
			c.Set(0, []Sum{11})
			c.must(c.Upkeep.Secure(goOn))
		}
		c.reopen()
		c.want(0, 11)
	})
}

func TestAMemberThatDropsALogWriteIsReported(t *testing.T) {
	withColumn(t, 3, func(c *column) {
		c.disks[0].Intercept(dropWrites)
		c.Set(0, []Sum{10})
		c.flush()
		c.disks[0].Intercept(nil)
		if c.must(c.Upkeep.Secure(goOn)); !slices.Equal(c.distrusted, c.drives[:1]) {
			c.Errorf("%d members were reported", len(c.distrusted))
		}
	})
}
