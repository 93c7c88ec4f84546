package raid_test

import (
	"bytes"
	"testing"
	"testing/synctest"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid"
)

// This test is here since only this package's tests can give a volume test disks.
func TestAStopWithCacheDisksGivesUpAHungMember(t *testing.T) {
	for _, mode := range []cachedisk.Mode{cachedisk.WriteThrough, cachedisk.WriteBack} {
		synctest.Test(t, func(t *testing.T) {
			disks := map[string]*testdisk.Disk{}
			open := func(name string, _ member.Options) (blockdev.Device, error) { return disks[name].Open(), nil }
			for _, name := range []string{"a", "b", "x", "y"} {
				disks[name] = testdisk.New(16<<20, testdisk.Options{Name: name})
			}
			start := func() *cachedisk.Cache {
				cache, err := cachedisk.Open(
					raid.Config{Disks: []string{"a", "b"}, Level: raid.Level0, SizeBytes: 1 << 20}.WithTestDisks(open, 0, 0),
					cachedisk.Config{Disks: []string{"x", "y"}, Mode: mode, OpenDisk: open})
				if err != nil {
					t.Fatal(err)
				}
				return cache
			}
			cache, want, got := start(), bytes.Repeat([]byte{1}, 4096), make([]byte, 4096)
			if err := blockdev.WriteAt(cache, want, 0); err != nil {
				t.Fatal(err)
			}
			disks["a"].Hold(func(*blockdev.Request) bool { return true })
			if cache.Close() == nil {
				t.Error("the stop passed for a clean one")
			}

			disks["a"] = disks["a"].Clone(testdisk.Options{Name: "a"})
			cache = start()
			if err := blockdev.ReadAt(cache, got, 0); err != nil || !bytes.Equal(got, want) {
				t.Errorf("%s: the write is gone: %v", mode, err)
			}
			if err := cache.Close(); err != nil {
				t.Error(err)
			}
		})
	}
}
