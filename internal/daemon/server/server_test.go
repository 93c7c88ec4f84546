package server

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"ssrd/internal/cachedisk"
	"ssrd/internal/rig/bubble"
	"ssrd/raid"
)

func TestAddressSpellings(t *testing.T) {
	for text, want := range map[string]string{
		"2000": "127.0.0.1:2000", ":2000": ":2000", "127.0.0.2": "127.0.0.2:10809",
		"::1": "[::1]:10809", "[::1]": "[::1]:10809", "[::1]:2000": "[::1]:2000",
	} {
		if got, err := resolveTCP(text, nbdPort); err != nil || got.String() != want {
			t.Errorf("%s gave %v, %v; want %s", text, got, err, want)
		}
	}
}

func TestOwnDeviceIsKnownUnderOtherNames(t *testing.T) {
	folder, err := filepath.EvalSymlinks(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]bool{"nbd1": true, "nbd1p2": true, "nbd10": false} {
		node := filepath.Join(folder, name)
		if err := os.WriteFile(node, nil, 0o600); err != nil {
			t.Fatal(err)
		}
		if err := os.Symlink(node, node+"-link"); err != nil {
			t.Fatal(err)
		}
		if got := isDeviceOrPartition(node+"-link", filepath.Join(folder, "nbd1")); got != want {
			t.Errorf("%s: %v", name, got)
		}
	}
}

func TestALateDiskIsAwaitedButNotForEver(t *testing.T) {
	folder := t.TempDir()
	bubble.Test(t, func(t *testing.T) {
		late := filepath.Join(folder, "by-id", "late")
		time.AfterFunc(2*time.Second-diskPoll/2, func() { _ = os.MkdirAll(late, 0o700) })
		const absent = "/dev/disk/by-id/ssrd-test-absent"
		for _, c := range []struct {
			disks   []string
			wait    time.Duration
			logEnds string
		}{
			{[]string{"nbd://localhost", filepath.Join(folder, "new.img")}, 0, ""},
			{[]string{late}, 2 * time.Second, "missing=" + late + " limit=30s\n"},
			{[]string{late, absent}, diskWait, `"gave up waiting for disks" missing=` + absent + "\n"},
		} {
			var log strings.Builder
			s := server{settings: Settings{Disks: c.disks}, diskSettings: diskSettings{volumeConfig: raid.Config{Disks: c.disks}}, logger: slog.New(slog.NewTextHandler(&log, nil))}
			began := time.Now()
			if s.awaitDisks(t.Context()); time.Since(began) != c.wait || !strings.HasSuffix(log.String(), c.logEnds) {
				t.Errorf("%q: waited for %v of virtual time, and logged:\n%s", c.disks, time.Since(began), &log)
			}
		}
	})
}

func TestALateCacheDiskIsAwaited(t *testing.T) {
	present, late := filepath.Join(t.TempDir(), "a.img"), filepath.Join(t.TempDir(), "ssd.img")
	if err := os.WriteFile(present, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	bubble.Test(t, func(t *testing.T) {
		time.AfterFunc(2*time.Second-diskPoll/2, func() { _ = os.WriteFile(late, nil, 0o600) })
		disks := diskSettings{volumeConfig: raid.Config{Disks: []string{present}}, cacheConfig: cachedisk.Config{Disks: []string{late}}}
		s := server{diskSettings: disks, logger: slog.New(slog.DiscardHandler)}
		began := time.Now()
		if s.awaitDisks(t.Context()); time.Since(began) != 2*time.Second {
			t.Errorf("waited for %v of virtual time", time.Since(began))
		}
	})
}

func TestMkfsAdviceCountsPairsNotDisks(t *testing.T) {
	advice := mkfsAdvice(raid.Geometry{ChunkBytes: 256 << 10, Members: 6, Columns: 3}, "/dev/nbd1")
	for _, want := range []string{"-b 4096 -E stride=64,stripe_width=192 /dev/nbd1\n", "-s size=4096 -d su=256k,sw=3 /dev/nbd1\n"} {
		if !strings.Contains(advice, want) {
			t.Errorf("%q is not in:\n%s", want, advice)
		}
	}
}

func TestMkfsAdviceGivesXFSWholeBlocksOnTwoDisksToo(t *testing.T) {
	if advice := mkfsAdvice(raid.Geometry{Members: 2, Columns: 1}, "/dev/nbd1"); !strings.Contains(advice, "mkfs.xfs -s size=4096 /dev/nbd1\n") {
		t.Error(advice)
	}
}
