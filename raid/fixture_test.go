package raid

import (
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/fixture"
	"ssrd/raid/internal/superblock"
)

var writeFixture = flag.Bool("fixture.write", false, "save member images of the current format, if there are none")

// fixtureChecksum is the SHA-256 of the volume in every fixture.
const fixtureChecksum = "53f3dd85e52beb780c3264919114ca8dcc37c3b641d488b485d892b7f41200e1"

const fixtureBytes = 100 * kib

// TestOldFormatsStillRead must pass for ever. Each fixture has a RAID 0 on three members,
// and a RAID 10 on four whose slot 0 missed a write.
func TestOldFormatsStillRead(t *testing.T) {
	for version := 1; version <= superblock.Version; version++ {
		folder := unpack(t, fixturePath(version))
		for prefix, want := range map[string]Geometry{
			"raid0":  {Level0, 8 * kib, fixtureBytes, 3, 3},
			"raid10": {Level10, 8 * kib, fixtureBytes, 4, 2},
		} {
			names, err := filepath.Glob(filepath.Join(folder, prefix+"-*"))
			must(t, err)
			v := openFiles(t, Config{Disks: names})
			if want.Level == Level10 {
				if task := awaitTask(t, v, 1); task.Slot != 0 || task.TotalBytes != 16*kib {
					t.Errorf("version %d: %+v", version, task)
				}
				must(t, v.Fail(1))
			}
			content := make([]byte, fixtureBytes)
			must(t, readThrough(v, content, 0))
			if sum := fmt.Sprintf("%x", sha256.Sum256(content)); sum != fixtureChecksum || v.Geometry() != want {
				t.Errorf("version %d, %s: %+v with checksum %s", version, prefix, v.Geometry(), sum)
			}
		}
	}
}

func fixturePath(version int) string { return fmt.Sprintf("testdata/format-%d.tar.gz", version) }

func unpack(t *testing.T, path string) (folder string) {
	folder = t.TempDir()
	must(t, fixture.Unpack(path, folder))
	return folder
}

func TestWriteFixture(t *testing.T) {
	if !*writeFixture {
		t.Skip("run with -fixture.write after a change of format")
	}
	var content []byte
	for sector := range fixtureBytes / 512 {
		content = append(content, strings.Repeat(fmt.Sprintf("sector %8d\n", sector), 32)...)
	}
	folder := t.TempDir()
	for level, count := range map[Level]int{Level0: 3, Level10: 4} {
		config := Config{Level: level, ChunkBytes: 8 * kib, SizeBytes: fixtureBytes, regionBytes: 16 * kib}
		for slot := range count {
			config.Disks = append(config.Disks, filepath.Join(folder, fmt.Sprintf("%s-%d", string(level), slot)))
		}
		v := openFiles(t, config)
		must(t, errors.Join(blockdev.WriteAt(v, content[4096:], 4096), v.Close()))
		if level == Level10 {
			config.Disks = config.Disks[1:]
		}
		v = openFiles(t, config)
		must(t, errors.Join(blockdev.WriteAt(v, content[:4096], 0), v.Close()))
	}
	must(t, fixture.Pack(folder, fixturePath(superblock.Version)))
}
