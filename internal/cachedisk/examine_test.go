package cachedisk_test

import (
	"os"
	"testing"

	"ssrd/internal/cachedisk"
)

func TestExamineAndWipe(t *testing.T) {
	r, file := crashedRig(t), t.TempDir()+"/ssd"
	store := func() { r.must(os.WriteFile(file, r.ssds["y"].Peek(0, ssdBytes), 0o600)) }
	store()
	found, err := cachedisk.Examine(file)
	r.must(err)
	if !found.HoldsLog || found.LogBytes != 8*mib || found.Index != 1 || found.FormatVersion != 1 {
		t.Errorf("%+v", found)
	}
	_, err = cachedisk.CheckWipe(file, false)
	r.wantError(err, nil, "only copy", "ssrd uncache", "ssrd wipe --force "+file)
	if effect, err := cachedisk.CheckWipe(file, true); err != nil || effect.GivesUp == "" {
		t.Errorf("a forced wipe would do %+v, %v", effect, err)
	}
	r.wantError(cachedisk.Wipe(file, false), nil, "only copy")
	r.must(cachedisk.Wipe(file, true))
	_, err = cachedisk.Examine(file)
	r.wantError(err, cachedisk.ErrNotCacheDisk)

	r.open().close()
	store()
	r.must(cachedisk.Wipe(file, false))
	r.wantError(cachedisk.Wipe(r.volume.Disks[0], true), cachedisk.ErrNotCacheDisk)
}
