package lasting

import (
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"ssrd/array"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/bubble"
	"ssrd/internal/study/diskmodel"
	"ssrd/raid"
)

func TestCostOfChecksumsToStreams(t *testing.T) {
	if testing.Short() {
		t.Skip("it reads 40 GB")
	}
	for _, m := range models() {
		t.Run(m.String(), func(t *testing.T) {
			without, with := measureStreams(t, m, false), measureStreams(t, m, true)
			if t.Logf("%.1f MB/s with checksums and %.1f without: %.1f%%", with, without, 100*with/without); with < 0.9*without {
				t.Error("that is less than 90%")
			}
		})
	}
}

// measureStreams needs no long run, since reads cause no upkeep.
func measureStreams(t *testing.T, m diskmodel.Model, checksums bool) (megabytesPerSecond float64) {
	bubble.Test(t, func(t *testing.T) {
		volume := openVolume(t, m, checksums)
		if checksums {
			cover(t, volume)
		}
		a := newArray(t, volume)
		megabytesPerSecond = readStreams(t, a, *gib<<30)
		if err := a.Close(); err != nil {
			t.Error(err)
		}
	})
	return megabytesPerSecond
}

func newArray(t *testing.T, volume *raid.Volume) *array.Array {
	a, err := array.New(volume, array.Options{})
	if err != nil {
		t.Fatal(err)
	}
	return a
}

// readStreams spreads eight over the start of the volume.
func readStreams(t *testing.T, a *array.Array, withinBytes int64) (megabytesPerSecond float64) {
	const streams, readBytes, settle, lasting = 8, 64 << 10, 10 * time.Second, 10 * time.Second
	var count atomic.Int64
	var stop atomic.Bool
	var readers sync.WaitGroup
	for stream := range int64(streams) {
		readers.Go(func() {
			data, spanBytes := make([]byte, readBytes), withinBytes/streams
			for offset := int64(0); !stop.Load(); offset += readBytes {
				if _, err := a.ReadAt(data, stream*spanBytes+offset%spanBytes); err != nil {
					t.Error(err)
					return
				}
				count.Add(1)
			}
		})
	}
	time.Sleep(settle)
	count.Store(0)
	time.Sleep(lasting)
	megabytesPerSecond = float64(count.Load()) * readBytes / 1e6 / lasting.Seconds()
	stop.Store(true)
	readers.Wait()
	return megabytesPerSecond
}

// cover gives every block a checksum in the table.
func cover(t *testing.T, volume *raid.Volume) {
	time.Sleep(time.Second) // the disks are measured while they are idle
	if err := blockdev.Do(volume, blockdev.Request{Op: blockdev.OpZero, NoHole: true, Length: *gib << 30}); err != nil {
		t.Fatal(err)
	}
	time.Sleep(10 * time.Minute)
	if covered := volume.Status().Checksums.CoveredBytes; covered != *gib<<30 {
		t.Errorf("checksums cover only %d bytes", covered)
	}
}
