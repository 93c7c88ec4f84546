package testdisk

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/bubble"
)

func write(t *testing.T, device blockdev.Device, value byte, offset, length int64, fua bool) {
	t.Helper()
	r := blockdev.Request{Op: blockdev.OpWrite, FUA: fua, Offset: offset, Length: length, Buffers: [][]byte{garbage(length, value)}}
	if err := blockdev.Do(device, r); err != nil {
		t.Fatal(err)
	}
}

func TestAPowerCutKeepsWhatIsDurableAndAnyVersionOfTheRest(t *testing.T) {
	for _, sectorBytes := range []int{512, 4096} {
		seen := map[[2]byte]bool{}
		for seed := range uint64(300) {
			disk := New(1<<20, Options{Seed: seed, SectorBytes: sectorBytes})
			device := disk.Open()
			write(t, device, 1, 0, 3*4096, false)
			if err := blockdev.Flush(device); err != nil {
				t.Fatal(err)
			}
			write(t, device, 2, 4096, 2*4096, false)
			write(t, device, 3, 4096, 4096, false)
			write(t, device, 4, 8192, 512, true)
			disk.PowerCut()
			got := disk.Peek(0, 3*4096)
			if !bytes.Equal(got[:4096], garbage(4096, 1)) || !bytes.Equal(got[8192:8704], garbage(512, 4)) {
				t.Fatalf("seed %d lost durable data", seed)
			}
			seen[[2]byte{got[4096], got[4096+512]}] = true
			if err := blockdev.Flush(device); !errors.Is(err, ErrGone) {
				t.Fatalf("a device outlived the cut: %v", err)
			}
		}
		if want := map[int]int{512: 9, 4096: 3}[sectorBytes]; len(seen) != want {
			t.Errorf("%d-byte sectors: outcomes %v, want %d", sectorBytes, seen, want)
		}
	}
}

func TestAFlushCoversOnlyEarlierWritesAndAWriteInFlightTears(t *testing.T) {
	var lost, torn bool
	for seed := range uint64(50) {
		bubble.Test(t, func(t *testing.T) {
			disk := New(1<<20, Options{Seed: seed})
			device := disk.Open()
			held := disk.Hold(func(r *blockdev.Request) bool { return r.Op == blockdev.OpFlush || r.Offset > 0 })
			go func() { _ = blockdev.Flush(device) }()
			flush := <-held
			write(t, device, 1, 0, 512, false)
			flush.Run()
			go func() { _ = blockdev.WriteAt(device, garbage(4096, 2), 4096) }()
			inFlight := <-held
			disk.PowerCut()
			inFlight.Run()
			page := disk.Peek(4096, 4096)
			lost, torn = lost || disk.Peek(0, 1)[0] == 0, torn || slices.Min(page) != slices.Max(page)
		})
	}
	if !lost || !torn {
		t.Errorf("lost %v, torn %v", lost, torn)
	}
}

func TestOverlappingChangesPanic(t *testing.T) {
	device := New(1<<20, Options{}).Open()
	device.Submit(&blockdev.Request{Op: blockdev.OpZero, Length: 512})
	defer func() {
		if recover() == nil {
			t.Error("no panic")
		}
	}()
	device.Submit(&blockdev.Request{Op: blockdev.OpZero, Offset: 512, Length: 512})
}
