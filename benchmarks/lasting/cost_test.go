package lasting

import (
	"encoding/binary"
	"flag"
	"math/rand/v2"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"ssrd/benchmarks/modeldisk"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/internal/disk/seam"
	"ssrd/internal/rig/bubble"
	"ssrd/internal/study/diskmodel"
	"ssrd/raid"
)

var (
	gib     = flag.Int64("gib", 16, "the size of the volume, which is one mirrored pair")
	minutes = flag.Float64("minutes", 0.5, "the virtual time of each run")
)

// periods is how many parts of a run have their rate listed.
const periods = 30

func models() []diskmodel.Model {
	return []diskmodel.Model{diskmodel.Nearline(), diskmodel.Desktop(), diskmodel.HDD()}
}

type load struct {
	name              string
	writeBytes        int64
	depth             int
	sequential, flush bool
	// leastShare of the rate without checksums must be left with them.
	leastShare float64
}

func loads() []load {
	return []load{
		{name: "random", writeBytes: 4096, depth: 32, leastShare: 0.85},
		{name: "flushed", writeBytes: 4096, depth: 1, flush: true, leastShare: 0.85},
		{name: "sequential", writeBytes: 1 << 20, depth: 8, sequential: true, leastShare: 0.9},
	}
}

// write gives every block a new checksum.
func (l load) write(volume *raid.Volume, data []byte, offset int64, random *rand.Rand) error {
	for at := 0; at < len(data); at += blockdev.BlockBytes {
		binary.LittleEndian.PutUint64(data[at:], random.Uint64())
	}
	if err := blockdev.WriteAt(volume, data, offset); err != nil || !l.flush {
		return err
	}
	return blockdev.Flush(volume)
}

func TestCostOfChecksums(t *testing.T) {
	for _, m := range models() {
		for _, l := range loads() {
			t.Run(m.String()+"/"+l.name, func(t *testing.T) {
				without, with := measure(t, m, l, false), measure(t, m, l, true)
				t.Logf("%.1f writes a second with checksums and %.1f without: %.1f%%", with, without, 100*with/without)
				if m == diskmodel.HDD() && l.flush {
					l.leastShare /= 2 // no cache hides the seek to the log
				}
				if with < l.leastShare*without {
					t.Errorf("that is less than %.0f%%", 100*l.leastShare)
				}
			})
		}
	}
}

func measure(t *testing.T, m diskmodel.Model, l load, checksums bool) (perSecond float64) {
	bubble.Test(t, func(t *testing.T) {
		volume := openVolume(t, m, checksums)
		var begun, ended atomic.Int64
		var stop atomic.Bool
		var writers sync.WaitGroup
		for seed := range l.depth {
			writers.Go(func() {
				random, data, places := rand.New(rand.NewPCG(uint64(seed), 0)), blockdev.AlignedBuffer(int(l.writeBytes)), *gib<<30/l.writeBytes
				for !stop.Load() {
					place := random.Int64N(places)
					if l.sequential {
						place = (begun.Add(1) - 1) % places
					}
					if err := l.write(volume, data, place*l.writeBytes, random); err != nil {
						t.Error(err)
						return
					}
					ended.Add(1)
				}
			})
		}
		period := time.Duration(*minutes*float64(time.Minute)) / periods
		var rates []float64
		for range periods {
			time.Sleep(period)
			rates = append(rates, float64(ended.Swap(0))/period.Seconds())
			perSecond += rates[len(rates)-1] / periods
		}
		t.Logf("checksums %v, every %v: %.0f", checksums, period, rates)
		stop.Store(true)
		writers.Wait()
		if err := volume.Close(); err != nil {
			t.Error(err)
		}
	})
	return perSecond
}

func openVolume(t *testing.T, m diskmodel.Model, checksums bool) *raid.Volume {
	return openPairs(t, modeldisk.Kind{Model: m, ForgetBytes: *gib << 30}, 1, checksums)
}

// openPairs makes a RAID 10 whose data is all forgotten. Its disks are named by number, and are made when they are opened.
func openPairs(t *testing.T, kind modeldisk.Kind, pairs int, checksums bool) *raid.Volume {
	defer seam.Set(seam.Seams{
		OpenDisk:  func(name string, _ member.Options) (blockdev.Device, error) { return newDisk(t, name, kind) },
		ListDisks: func() []member.BlockDevice { return nil },
	})()
	config := raid.Config{Level: raid.Level10, SizeBytes: kind.ForgetBytes * int64(pairs), AssumeClean: true, NoChecksums: !checksums}
	for slot := range 2 * pairs {
		config.Disks = append(config.Disks, strconv.Itoa(slot))
	}
	volume, err := raid.Open(config)
	if err != nil {
		t.Fatal(err)
	}
	return volume
}

func newDisk(t *testing.T, name string, kind modeldisk.Kind) (blockdev.Device, error) {
	fd, err := unix.MemfdCreate(name, unix.MFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), name)
	t.Cleanup(func() { _ = file.Close() }) // it is only memory
	if err := file.Truncate(modeldisk.MemberBytes(kind.ForgetBytes)); err != nil {
		return nil, err
	}
	return modeldisk.New(file, kind, diskmodel.GoTimer)
}
