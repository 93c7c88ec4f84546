package cachedisk_test

import (
	"bytes"
	"crypto/sha256"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"ssrd/internal/cachedisk"
	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/fixture"
	"ssrd/internal/rig/testdisk"
)

var writeFixture = flag.Bool("fixture.write", false, "save disk images of the current format, if there are none")

// The SHA-256 of the volume in every fixture: one was killed with writes in its log, and
// the other stopped with a warm read cache.
const (
	killedChecksum = "10631c8e07e9c3c5d00de3377a03760e7c382555ef894bf16afa48ce8d2bf9bc"
	warmChecksum   = "912d9e9dbf640e3711b061922ba54c2f8b4406e8f2f452328c4215e0d6236f7f"
)

func fixturePath(state string, version int) string {
	return fmt.Sprintf("testdata/format-%d-%s.tar.gz", version, state)
}

// TestOldFormatsStillRead must pass for ever.
func TestOldFormatsStillRead(t *testing.T) {
	for version := 1; version <= header.Version; version++ {
		for _, absent := range []string{"x", "y"} {
			r := unpackRig(t, fixturePath("killed", version))
			delete(r.ssds, absent)
			r.open().learnContent(killedChecksum)
			r.close()
			r.checkMembers()
		}
		r := unpackRig(t, fixturePath("warm", version)).open()
		r.learnContent(warmChecksum)
		r.wantHits(hotBytes / lineBytes)
	}
}

// The program of the release eaeed3b was killed with these writes in a log that had wrapped, over
// older data on the members of a RAID 0.
func TestADirtyLogOfTheReleaseIsReplayedWhole(t *testing.T) {
	for name, change := range map[string]func(*rig){
		"from both disks":      func(*rig) {},
		"from the first":       func(r *rig) { delete(r.ssds, "y") },
		"from a read-only one": func(r *rig) { delete(r.ssds, "x"); r.protect("y") },
	} {
		t.Run(name, func(t *testing.T) {
			r := unpackRig(t, "testdata/release-eaeed3b-killed.tar.gz")
			for _, w := range []struct {
				offset, length int
				fill           byte
			}{
				{0, 7 * mib, 0x11}, {mib + 512, 30 * kib, 0xa1}, {2 * mib, 256 * kib, 0xa2}, {2*mib + 4*kib, 4 * kib, 0xa3},
				{2*mib + 8*kib, 4 * kib, 0}, {3*mib + 1024, 512, 0xa4}, {31 * mib, 8 * kib, 0xa5},
			} {
				copy(r.want[w.offset:], bytes.Repeat([]byte{w.fill}, w.length))
			}
			if slices.ContainsFunc(r.readMembers(), func(m []byte) bool { return bytes.Contains(m, r.want[2*mib:][:512]) }) {
				t.Fatal("the log is drained already")
			}
			change(r)
			r.open().check(0, volumeBytes)
			r.close()
			r.checkMembers()
		})
	}
}

func (r *rig) learnContent(wantChecksum string) {
	r.t.Helper()
	r.must(blockdev.ReadAt(r.cache, r.want, 0))
	if checksum := fmt.Sprintf("%x", sha256.Sum256(r.want)); checksum != wantChecksum {
		r.t.Fatalf("the volume's checksum is %s", checksum)
	}
}

func unpackRig(t *testing.T, path string) *rig {
	r := newRig(t, cachedisk.WriteBack)
	r.must(fixture.Unpack(path, r.beside("")))
	for name := range r.ssds {
		image, err := os.ReadFile(r.beside(name))
		r.must(err)
		r.ssds[name] = testdisk.New(int64(len(image)), testdisk.Options{Name: name})
		r.ssds[name].Poke(image, 0)
	}
	return r
}

func TestWriteFixture(t *testing.T) {
	if !*writeFixture {
		t.Skip("run with -fixture.write after a change of format")
	}
	killed := newRig(t, cachedisk.WriteBack)
	killed.config.LogBytes = mib
	killed.open()
	// These are drained, and leave the ring close to where it wraps.
	for i := range int64(50) {
		killed.write(16*mib+i*32*kib, 16*kib, byte(1+i))
	}
	killed.crash(func() {
		killed.write(mib+512, 30*kib, 0xa1)
		killed.write(2*mib, 16*kib, 0xa2)
		killed.write(2*mib+4*kib, 4*kib, 0xa3)
		killed.zero(2*mib+8*kib, 4*kib)
		killed.write(3*mib+1024, 512, 0xa4)
	})
	for state, r := range map[string]*rig{"killed": killed, "warm": warmRig(t, cachedisk.WriteBack)} {
		for name, ssd := range r.ssds {
			r.must(os.WriteFile(r.beside(name), ssd.Peek(0, ssdBytes), 0o600))
		}
		path := fixturePath(state, header.Version)
		r.must(os.MkdirAll(filepath.Dir(path), 0o755))
		r.must(fixture.Pack(r.beside(""), path))
		t.Logf("%s: %x", state, sha256.Sum256(r.want))
	}
}
