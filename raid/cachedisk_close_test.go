package raid_test

import (
	"bytes"
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/internal/rig/bubble"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid"
)

// hangRig is a RAID 0 on a and b, with the cache disks x and y. Its tests are here since only
// this package's tests can give a volume test disks.
type hangRig map[string]*testdisk.Disk

func (r hangRig) open(name string, _ member.Options) (blockdev.Device, error) {
	if r[name] == nil {
		return nil, member.ErrAbsent
	}
	return r[name].Open(), nil
}

func newHangRig() hangRig {
	r := hangRig{}
	for _, name := range []string{"a", "b", "x", "y"} {
		r[name] = testdisk.New(16<<20, testdisk.Options{Name: name})
	}
	return r
}

func (r hangRig) start(t *testing.T, mode cachedisk.Mode) *cachedisk.Cache {
	cache, err := cachedisk.Open(
		raid.Config{Disks: []string{"a", "b"}, Level: raid.Level0, SizeBytes: 1 << 20}.WithTestDisks(r.open),
		cachedisk.Config{Disks: []string{"x", "y"}, Mode: mode, OpenDisk: r.open})
	if err != nil {
		t.Fatal(err)
	}
	return cache
}

func (r hangRig) hang(name string) { r[name].Hold(func(*blockdev.Request) bool { return true }) }

func TestAStopWithCacheDisksGivesUpAHungMember(t *testing.T) {
	for _, mode := range []cachedisk.Mode{cachedisk.WriteThrough, cachedisk.WriteBack} {
		bubble.Test(t, func(t *testing.T) {
			r := newHangRig()
			cache, want, got := r.start(t, mode), bytes.Repeat([]byte{1}, 4096), make([]byte, 4096)
			if err := blockdev.WriteAt(cache, want, 0); err != nil {
				t.Fatal(err)
			}
			r.hang("a")
			ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
			defer cancel()
			if err := cache.Detach(ctx); !errors.Is(err, context.DeadlineExceeded) {
				t.Errorf("%s: the detach ended with %v", mode, err)
			}
			if cache.Close() == nil {
				t.Error("the stop passed for a clean one")
			}

			r["a"] = r["a"].Clone(testdisk.Options{Name: "a"})
			cache = r.start(t, mode)
			if err := blockdev.ReadAt(cache, got, 0); err != nil || !bytes.Equal(got, want) {
				t.Errorf("%s: the write is gone: %v", mode, err)
			}
			if err := cache.Close(); err != nil {
				t.Error(err)
			}
		})
	}
}

// The daemon takes an error for lost writes, and fails a mounted device's I/O.
func TestHungReadCachesDoNotFailAStop(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		r := newHangRig()
		cache := r.start(t, cachedisk.WriteThrough)
		for range 2 {
			if err := blockdev.ReadAt(cache, make([]byte, 512<<10), 0); err != nil {
				t.Fatal(err)
			}
		}
		synctest.Wait()
		r.hang("x") // at its saved index, and y only afterwards, at its header
		r["y"].Hold(func(request *blockdev.Request) bool { return request.Offset == 4096 })
		if err := cache.Close(); err != nil {
			t.Error(err)
		}
	})
}
