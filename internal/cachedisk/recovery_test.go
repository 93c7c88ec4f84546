package cachedisk_test

import (
	"bytes"
	"context"
	"syscall"
	"testing"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
)

// writeSome logs three records, of which the first has one block.
func (r *rig) writeSome() {
	r.write(8*mib, 4*kib, 1)
	r.write(3*mib+512, 70*kib, 2)
	r.write(3*mib+8*kib, 4*kib, 3)
}

// crashedRig has answered writes that only its log holds.
func crashedRig(t *testing.T) *rig {
	r := newRig(t, cachedisk.WriteBack).open()
	r.crash(func() {
		r.writeSome()
		r.must(blockdev.Flush(r.cache))
		r.write(20*mib, 4*kib, 4) // its record says that the others were flushed
	})
	return r
}

func (r *rig) damage(name string, offset int64) {
	r.ssds[name].Poke(bytes.Repeat([]byte{0xee}, 4*kib), offset)
}

func TestAnsweredWritesOutliveAKill(t *testing.T) {
	for name, change := range map[string]func(*rig){
		"as it was":                         func(*rig) {},
		"the first disk absent":             func(r *rig) { delete(r.ssds, "x") },
		"the second absent":                 func(r *rig) { delete(r.ssds, "y") },
		"a blank disk instead":              func(r *rig) { r.ssds["x"] = newSSD("x") },
		"in the other order":                func(r *rig) { r.config.Disks = []string{"y", "x"} },
		"in write-through":                  func(r *rig) { r.config.Mode = cachedisk.WriteThrough },
		"another log size":                  func(r *rig) { r.config.LogBytes = mib },
		"one header damaged":                func(r *rig) { delete(r.ssds, "y"); r.damage("x", headerOffset) },
		"a record's first block damaged":    func(r *rig) { r.damageBoth(0, 1) },
		"a record's first block unreadable": func(r *rig) { r.spoil(2, 1, "x", "y") },
		"read-only disks":                   func(r *rig) { r.protect("x", "y") },
		"a read-only disk and a blank one":  func(r *rig) { r.protect("x"); r.ssds["y"] = newSSD("y") },
		"copied to a disk that had a GPT": func(r *rig) {
			r.rescue("EFI PART", 512)
			r.open().wantState(cachedisk.StateWriteBack)
			r.crash(func() {})
		},
		"copied to a disk of md's": func(r *rig) { r.rescue("\xfc\x4e\x2b\xa9", 8*kib) },
		"each copy damaged":        func(r *rig) { r.damage("x", logOffset); r.damage("y", logOffset+4*kib) },
	} {
		t.Run(name, func(t *testing.T) {
			r := crashedRig(t)
			change(r)
			r.open().check(0, volumeBytes)
			r.close()
			r.checkMembers()
		})
	}
}

func TestANewDiskIsGivenTheLog(t *testing.T) {
	r := crashedRig(t)
	r.ssds["x"] = newSSD("x")
	r.open().crash(func() {})
	delete(r.ssds, "y")
	r.open().check(0, volumeBytes)
}

func TestReplayDoesNotUndoAChangeThatWentPastTheLog(t *testing.T) {
	r := newRig(t, cachedisk.WriteBack).open()
	r.crash(func() {
		r.write(mib, 8*kib, 1)
		r.write(4*mib, 8*kib, 1)
		r.write(0, 2*mib, 2) // longer than any record
		r.zero(4*mib, 4*kib)
	})
	r.open().check(0, volumeBytes)
}

func TestReadOnlyServesTheLogAndWritesNothing(t *testing.T) {
	r := crashedRig(t)
	unchanged := r.watchDisks()
	r.volume.ReadOnly = true
	r.open().check(0, volumeBytes)
	if err := blockdev.WriteAt(r.cache, make([]byte, 4*kib), 0); err == nil {
		t.Error("a write was taken")
	}
	r.wantError(r.cache.Detach(context.Background()), syscall.EPERM, "read-only")
	r.close()
	unchanged()
}

func TestTheLossOfBothDisksCanBeAccepted(t *testing.T) {
	r := newRig(t, cachedisk.WriteBack).open()
	r.write(0, 64*kib, 7)
	r.close()
	r.open().crash(r.writeSome)
	lost := r.ssds
	r.ssds = nil
	r.wantLoss(r.salvage(false), cachedisk.Loss{Unlisted: true})
	clear(r.want[64*kib:])
	r.checkMembers()

	r.ssds = lost
	r.wantRefusal(nil, "its loss was accepted", "ssrd wipe --force x")
}
