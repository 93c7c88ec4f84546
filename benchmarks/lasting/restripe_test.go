package lasting

import (
	"bytes"
	"flag"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"ssrd/array"
	"ssrd/benchmarks/modeldisk"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/bubble"
	"ssrd/internal/study/diskmodel"
	"ssrd/raid"
)

var restripeGiB = flag.Int64("restripe-gib", 0, "measure a restripe from four disks to six, with so much data on each")

// filler stands for data, since zeros are not copied.
const filler = 0x5a

func TestRestripe(t *testing.T) {
	if *restripeGiB == 0 {
		t.Skip("-restripe-gib runs it")
	}
	for _, m := range models() {
		kind := modeldisk.Kind{Model: m, ForgetBytes: *restripeGiB << 30, Filler: filler}
		t.Run(m.String()+"/idle", func(t *testing.T) { measureIdleRestripe(t, kind) })
		t.Run(m.String()+"/reads", func(t *testing.T) { measureBusyRestripe(t, kind) })
	}
}

// withData runs work on an array whose first dataBytes have been written, and have their checksums in the table.
func withData(t *testing.T, kind modeldisk.Kind, pairs int, dataBytes int64, work func(*testing.T, *array.Array)) {
	bubble.Test(t, func(t *testing.T) {
		volume, data := openPairs(t, kind, pairs, true), bytes.Repeat([]byte{filler}, 8<<20)
		time.Sleep(time.Second) // the disks are measured while they are idle
		for offset := int64(0); offset < dataBytes; offset += int64(len(data)) {
			if err := blockdev.WriteAt(volume, data, offset); err != nil {
				t.Fatal(err)
			}
		}
		time.Sleep(10 * time.Minute)
		a := newArray(t, volume)
		work(t, a)
		if err := a.Close(); err != nil {
			t.Error(err)
		}
	})
}

// moveData adds a pair, and returns once the data has been moved. The models take no time to zero the new space.
func moveData(t *testing.T, volume *raid.Volume) (megabytesPerSecond float64) {
	began, dataBytes := time.Now(), volume.Geometry().SizeBytes
	if _, err := volume.Add([]string{"4", "5"}, raid.AddOptions{}); err != nil {
		t.Fatal(err)
	}
	for r := volume.Status().Restripe; r != nil && r.MovedBytes < dataBytes; r = volume.Status().Restripe {
		if time.Sleep(50 * time.Millisecond); r.Problem != "" {
			t.Fatal(r.Problem)
		}
	}
	return float64(dataBytes) / 1e6 / time.Since(began).Seconds()
}

func measureIdleRestripe(t *testing.T, kind modeldisk.Kind) {
	dataBytes := 2 * kind.ForgetBytes
	var rate, restriped, created float64
	withData(t, kind, 2, dataBytes, func(t *testing.T, a *array.Array) {
		rate = moveData(t, a.Volume())
		time.Sleep(10 * time.Minute)
		if size := a.RefreshSize(); size != 3*kind.ForgetBytes {
			t.Fatalf("the volume has %d bytes", size)
		}
		restriped = readStreams(t, a, dataBytes)
	})
	withData(t, kind, 3, dataBytes, func(t *testing.T, a *array.Array) { created = readStreams(t, a, dataBytes) })
	t.Logf("%.0f MB/s. Eight streams then get %.0f MB/s, and %.0f on an array that was created on six disks", rate, restriped, created)
	if kind.Model == diskmodel.Nearline() && rate < 150 || restriped < 0.95*created {
		t.Error("want 150 MB/s on nearline disks, and 95% for the streams")
	}
}

func measureBusyRestripe(t *testing.T, kind modeldisk.Kind) {
	withData(t, kind, 2, 2*kind.ForgetBytes, func(t *testing.T, a *array.Array) {
		var rate float64
		alone, _ := readAtRandom(t, a, func() { time.Sleep(time.Minute) })
		beside, percentile := readAtRandom(t, a, func() { rate = moveData(t, a.Volume()) })
		t.Logf("%.0f MB/s. Reads take %.1f ms, and %.1f alone; their 99th percentile is %.0f ms", rate, 1e3*beside.Seconds(), 1e3*alone.Seconds(), 1e3*percentile.Seconds())
		if beside > 2*alone {
			t.Error("that is more than twice as long")
		}
	})
}

// readAtRandom starts 25 reads a second during work, however long each takes.
func readAtRandom(t *testing.T, a *array.Array, work func()) (mean, percentile time.Duration) {
	const period = time.Second / 25
	var mu sync.Mutex
	var times []time.Duration
	var readers sync.WaitGroup
	ended := make(chan struct{})
	readers.Go(func() {
		random, sizeBytes := rand.New(rand.NewPCG(uint64(time.Now().Unix()), 0)), a.RefreshSize()
		for ticks := time.Tick(period); ; {
			select {
			case <-ended:
				return
			case <-ticks:
			}
			offset, began := random.Int64N(sizeBytes/blockdev.BlockBytes)*blockdev.BlockBytes, time.Now()
			readers.Go(func() {
				if _, err := a.ReadAt(make([]byte, blockdev.BlockBytes), offset); err != nil {
					t.Error(err)
				}
				mu.Lock()
				defer mu.Unlock()
				times, mean = append(times, time.Since(began)), mean+time.Since(began)
			})
		}
	})
	work()
	close(ended)
	readers.Wait()
	slices.Sort(times)
	return mean / time.Duration(len(times)), times[len(times)*99/100]
}
