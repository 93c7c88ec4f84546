package raid

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"ssrd/raid/internal/superblock"
)

// Each testdata/release-*.tar.gz has arrays that this release's binary wrote. It filled each with
// version 1 of every sector, and stopped. In a second run it gave the first half version 2 and
// flushed: with slot 0 absent for "degraded", and then it was killed for "killed".

const releaseVolumeBytes = 256 * kib

func releaseContent() (content []byte) {
	for sector := range releaseVolumeBytes / 512 {
		line := fmt.Sprintf("v%d sector %6d", 2-2*sector*512/releaseVolumeBytes, sector)
		content = append(content, strings.Repeat(line, 32)...)
	}
	return content
}

// serveWhole lets background work end, and requires the newest data.
func serveWhole(t *testing.T, names []string) *Volume {
	t.Helper()
	v := openFiles(t, Config{Disks: names})
	for _, task := range v.Status().Tasks {
		awaitTask(t, v, task.ID)
	}
	got := make([]byte, releaseVolumeBytes)
	if must(t, readThrough(v, got, 0)); !bytes.Equal(got, releaseContent()) {
		t.Fatalf("the volume is wrong from byte %d", firstDifference(got, releaseContent()))
	}
	return v
}

func TestArraysOfEveryReleaseOpenWholeAndUpgrade(t *testing.T) {
	for release, format := range map[string]int{"9d87395": 1, "eaeed3b": 2} {
		for _, array := range []string{"raid10-clean", "raid10-killed", "raid10-degraded", "raid0-clean", "raid0-killed"} {
			for _, servedFirst := range []bool{false, true} {
				t.Run(fmt.Sprint(release, "/", array, "/served first: ", servedFirst), func(t *testing.T) {
					names, err := filepath.Glob(filepath.Join(unpack(t, "testdata/release-"+release+".tar.gz"), array+"-*"))
					must(t, err)
					present := names
					if array == "raid10-degraded" {
						present = names[1:]
					}
					if servedFirst {
						v := serveWhole(t, present)
						if must(t, v.Close()); v.Status().FormatVersion != format {
							t.Errorf("serving has changed the format to %d", v.Status().FormatVersion)
						}
					}
					must(t, Upgrade(present))
					must(t, serveWhole(t, present).Close())
					wantConverted(t, serveWhole(t, names), names)
				})
			}
		}
	}
}

func wantConverted(t *testing.T, v *Volume, names []string) {
	t.Helper()
	id, err := v.Scrub(false)
	must(t, err)
	task, s := awaitTask(t, v, id), v.Status()
	if task.MismatchBytes+task.UnreadableBytes > 0 || s.State != StateClean || *s.Checksums != (ChecksumStatus{CoveredBytes: releaseVolumeBytes, AdoptedBlocks: s.Checksums.AdoptedBlocks}) {
		t.Errorf("%+v, %s, %+v", task, s.State, s.Checksums)
	}
	// Every release refuses a disk whose primary superblock has a newer version than its own.
	for _, name := range names {
		member, err := os.ReadFile(name)
		if must(t, err); binary.LittleEndian.Uint32(member[superblock.PrimaryOffset+12:]) != superblock.Version {
			t.Errorf("an earlier release would take %s", name)
		}
	}
}
