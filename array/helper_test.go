package array

import (
	"bytes"
	"flag"
	"math/rand/v2"
	"testing"

	"go.uber.org/goleak"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid"
)

const (
	kib = 1 << 10
	mib = 1 << 20
	gib = 1 << 30
)

var seed = flag.Uint64("seed", 1, "seed of the random tests")

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func seeded(t *testing.T, stream uint64) *rand.Rand {
	t.Logf("-seed=%d", *seed)
	return rand.New(rand.NewPCG(*seed, stream))
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// overDevices returns an array that is closed, and checked for leaks, with the test.
func overDevices(t testing.TB, level raid.Level, chunkBytes int64, devices []blockdev.Device, options Options) *Array {
	t.Helper()
	volume, err := raid.Model(level, chunkBytes, devices)
	must(t, err)
	a, err := New(volume, options)
	must(t, err)
	t.Cleanup(func() {
		must(t, a.Close())
		if a.admission.stuckPages != 0 || a.admission.main.pinnedPages != 0 ||
			a.budget.readsInFlight != 0 || a.budget.lentPages != 0 || a.budget.prefetchInFlight != 0 || a.writeLocks.Overlaps(0, a.gate.sizeBytes.Load()) {
			t.Errorf("left over after Close: %+v", a.budget)
		}
	})
	return a
}

// overTestDisks returns a RAID 0 array whose first 8 MiB are all on the disk returned.
func overTestDisks(t *testing.T, options Options) (*Array, *testdisk.Disk) {
	disks, devices := testdisk.NewSet(2, 8*mib)
	return overDevices(t, raid.Level0, 8*mib, devices, options), disks[0]
}

func isRead(r *blockdev.Request) bool  { return r.Op == blockdev.OpRead }
func isWrite(r *blockdev.Request) bool { return r.Op == blockdev.OpWrite }

func filled(value byte, length int) []byte { return bytes.Repeat([]byte{value}, length) }

func write(t *testing.T, a *Array, p []byte, offset int64) {
	t.Helper()
	_, err := a.WriteAt(p, offset)
	must(t, err)
}

func expectRead(t *testing.T, a *Array, want []byte, offset int64) {
	t.Helper()
	got := filled(0xee, len(want))
	_, err := a.ReadAt(got, offset)
	must(t, err)
	if !bytes.Equal(got, want) {
		t.Fatalf("%d bytes at %d are wrong", len(want), offset)
	}
}

func startRead(a *Array, length int, offset int64) ([]byte, blockdev.Waiter) {
	p, waiter := make([]byte, length), blockdev.NewWaiter()
	a.StartRead(p, offset, waiter)
	a.Kick()
	return p, waiter
}
