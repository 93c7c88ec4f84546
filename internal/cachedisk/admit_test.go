package cachedisk_test

import (
	"bytes"
	"testing"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/member"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid"
)

func TestAStartWithoutTheLogIsRefused(t *testing.T) {
	r := crashedRig(t)
	_, err := raid.Open(r.volume)
	r.wantError(err, raid.ErrWriteLog, "--cache-disks", "ssrd uncache")

	r.ssds = map[string]*testdisk.Disk{"x": newSSD("x")}
	for _, r.volume.Force = range []bool{false, true} {
		r.wantRefusal(raid.ErrWriteLog, "x is blank", "y is", "--accept-loss")
	}
}

func TestALogFromAnEarlierRunDoesNotStandInForTheCurrentOne(t *testing.T) {
	r := crashedRig(t)
	earlier := r.cloneSSDs()
	r.open().crash(func() { r.write(8*mib, 4*kib, 9) })
	current := r.ssds

	r.ssds = earlier
	r.wantRefusal(raid.ErrWriteLog, "x is out of date", "y is out of date")

	r.ssds["y"] = current["y"]
	r.open().check(0, volumeBytes)
}

func TestAnOldCopyOfTheMembersDoesNotOverwriteALaterLog(t *testing.T) {
	r := newRig(t, cachedisk.WriteBack)
	r.open().close()
	old := r.readMembers()
	r.open().close()
	r.open().crash(r.writeSome)
	r.writeMembers(old)
	r.wantRefusal(raid.ErrWriteLog, "from a later run")
}

// pokeExt4Magic is enough for a disk to count as someone else's.
func (r *rig) pokeExt4Magic(name string) { r.ssds[name].Poke([]byte{0x53, 0xef}, 1080) }

func TestOtherPeoplesDisksAreRefused(t *testing.T) {
	other := crashedRig(t)
	for name, c := range map[string]struct {
		spoil func(*rig)
		says  string
	}{
		"a file system": {func(r *rig) { r.pokeExt4Magic("y") }, "--force"},
		"another array's cache disk": {func(r *rig) {
			r.ssds["y"], r.volume.Force = other.ssds["y"], true
		}, "y is a cache disk of the ssrd array"},
		"a member": {func(r *rig) {
			r.ssds["y"].Poke(other.readMembers()[0][:mib], 0)
			r.volume.Force = true
		}, "ssrd wipe y"},
		"too small": {func(r *rig) { r.ssds["y"] = testdisk.New(3*mib, testdisk.Options{}) }, "y is too small"},
		"absent":    {func(r *rig) { delete(r.ssds, "y") }, member.ErrAbsent.Error()},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, cachedisk.WriteBack)
			r.createMembers()
			c.spoil(r)
			r.wantRefusal(nil, c.says)
		})
	}
}

// A unit file keeps its --force, and a name may come to lead to another disk.
func TestForceOverwritesOnlyAtTheFirstAttachment(t *testing.T) {
	r := newRig(t, cachedisk.WriteBack)
	r.volume.Force = true
	r.pokeExt4Magic("y")
	r.open().wantState(cachedisk.StateWriteBack)
	r.close()

	r.ssds["y"] = newSSD("y")
	r.pokeExt4Magic("y")
	before := r.ssds["y"].Peek(0, ssdBytes)
	r.open().wantState(cachedisk.StateWriteThrough)
	r.writeSome()
	if e := r.awaitEvent(cachedisk.EventDiskFailed); e.Disk != "y" {
		t.Errorf("the event is about %s", e.Disk)
	}
	r.close()
	if !bytes.Equal(before, r.ssds["y"].Peek(0, ssdBytes)) {
		t.Error("the file system was written to")
	}
}

func TestOneDiskUnderTwoNamesIsNoMirror(t *testing.T) {
	r := newRig(t, cachedisk.WriteBack)
	r.createMembers()
	r.config.OpenDisk = nil
	r.config.Disks = []string{r.newSSDFile("ssd"), r.linkTo("ssd")}
	r.wantRefusal(member.ErrDuplicate)
}

func TestBadConfigurationsNameTheirCause(t *testing.T) {
	r := &rig{t: t}
	for says, config := range map[string]cachedisk.Config{
		"unknown cache mode":  {Mode: "around"},
		"one or two disks":    {Disks: []string{"x", "y", "z"}},
		"name each disk once": {Disks: []string{"x", "x"}},
		"needs --cache-disks": {Mode: cachedisk.WriteBack},
		"--cache-unmirrored":  {Disks: []string{"x"}, Mode: cachedisk.WriteBack},
		"multiple of 64K":     {Disks: []string{"x"}, LogBytes: 200 * kib},
	} {
		r.wantError(config.Validate(), nil, says)
	}
	for text, want := range map[string]cachedisk.Mode{" Write-Back": cachedisk.WriteBack, "write through": cachedisk.WriteThrough} {
		if got, err := cachedisk.ParseMode(text); got != want || err != nil {
			t.Errorf("%q gives %q, %v", text, got, err)
		}
	}
}

func TestACloneThatHasRunSinceLeavesTheOriginalsLogAlone(t *testing.T) {
	r := newRig(t, cachedisk.WriteBack)
	r.open().close()
	clone, clonedSSDs := r.readMembers(), r.cloneSSDs()
	r.open().crash(r.writeSome)
	original, originalSSDs := r.readMembers(), r.ssds

	r.writeMembers(clone)
	r.ssds = clonedSSDs
	r.open().close()
	r.ssds = originalSSDs
	r.open().wantState(cachedisk.StateWriteThrough)
	r.close()

	r.writeMembers(original)
	r.open().check(0, volumeBytes)
}
