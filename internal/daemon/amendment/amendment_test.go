package amendment

import (
	"slices"
	"testing"

	"ssrd/internal/cachedisk"
)

func writeBackOn(disks ...string) CacheSetup {
	return CacheSetup{Disks: disks, Mode: cachedisk.WriteBack}
}

func TestCacheDisksLastUntilTheSettingsAreEditedOrTheyAreDetached(t *testing.T) {
	listed := Listed{Cache: writeBackOn("/a", "/b")}
	set := Set{}.WithCache(listed, writeBackOn("/a", "/c"))
	for _, c := range []struct {
		name         string
		settings     CacheSetup
		known, lasts bool
	}{
		{"the same settings", writeBackOn("/a", "/b"), true, true},
		{"another order", writeBackOn("/b", "/a"), true, true},
		{"other disks", writeBackOn("/a", "/d"), true, false},
		{"another mode", CacheSetup{Disks: []string{"/a", "/b"}, Mode: cachedisk.WriteThrough}, true, false},
		{"detached since", writeBackOn("/a", "/b"), false, false},
	} {
		if got := set.Surviving(Listed{Cache: c.settings}, c.known); got.Empty() == c.lasts {
			t.Errorf("%s: %+v", c.name, got.Cache)
		}
	}
	if back := set.WithCache(listed, writeBackOn("/b", "/a")); !back.Empty() {
		t.Errorf("a change back to the settings leaves %+v", back.Cache)
	}
}

func TestSparesLastUntilTheSettingsAgree(t *testing.T) {
	listed := Listed{Spares: []string{"/old"}}
	set := Set{}.WithSpare(listed, "/new", true).WithSpare(listed, "/old", false)
	if got := set.Surviving(listed, false); !slices.Equal(got.AddedSpares, []string{"/new"}) || !slices.Equal(got.RemovedSpares, []string{"/old"}) {
		t.Errorf("with the same settings: %+v", got)
	}
	if got := set.Surviving(Listed{Spares: []string{"/new"}}, false); !got.Empty() {
		t.Errorf("once the settings agree: %+v", got)
	}
	if got := set.WithSpare(listed, "/new", false).WithSpare(listed, "/old", true); !got.Empty() {
		t.Errorf("undone: %+v", got)
	}
}
