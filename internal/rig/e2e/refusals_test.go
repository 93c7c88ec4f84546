package e2e

import (
	"fmt"
	"hash/crc32"
	"io"
	"maps"
	"os"
	"strings"
	"testing"

	"ssrd/internal/rig/testtool"
)

// snapshot has each file's content, and the time of its last write.
func (s *sandbox) snapshot() map[string]string {
	s.Helper()
	entries, err := os.ReadDir(s.folder)
	s.must(err)
	files := map[string]string{}
	for _, entry := range entries {
		if files[entry.Name()] = entry.Type().String(); !entry.Type().IsRegular() {
			continue
		}
		info, err := entry.Info()
		s.must(err)
		file, err := os.Open(s.path(entry.Name()))
		s.must(err)
		sum := crc32.NewIEEE()
		_, err = io.Copy(sum, file)
		s.must(err)
		s.must(file.Close())
		files[entry.Name()] = fmt.Sprint(info.Size(), info.ModTime().UnixNano(), sum.Sum32())
	}
	return files
}

func (s *sandbox) unchangedSince(before map[string]string) {
	s.Helper()
	if now := s.snapshot(); !maps.Equal(before, now) {
		s.Fatalf("files changed from\n%v\nto\n%v", before, now)
	}
}

// refuses requires that a command fail with the given words, and change no file.
func (s *sandbox) refuses(script string, words ...string) {
	s.Helper()
	before := s.snapshot()
	s.fails(1, script, words...)
	s.unchangedSince(before)
}

// briefly would exit with 0 at once if it were not refused.
const briefly = "ssrd serve --run true "

func TestForeignDataNeedsForce(t *testing.T) {
	for content, format := range map[string]string{
		"ext4":         "mkfs.ext4 -q b.img",
		"XFS":          "truncate -s 300M b.img; mkfs.xfs -q b.img",
		"swap":         "mkswap -q b.img",
		"unknown data": "echo precious | dd of=b.img bs=1K seek=16000 conv=notrunc status=none",
	} {
		t.Run(content, func(t *testing.T) {
			s := newSandbox(t, "mkfs.ext4", "mkfs.xfs", "mkswap")
			s.run("truncate -s 16M a.img b.img; " + format)
			s.refuses(briefly+"--raid 10 --disks a.img,b.img --record log", "b.img", content, "--force")
			s.refuses("ssrd wipe --yes a.img b.img", "b.img", content)
			s.run(briefly + "--raid 10 --disks a.img,b.img --force")
		})
	}
}

func TestBadSettingsCreateNothing(t *testing.T) {
	s := newSandbox(t)
	s.write("file", "precious")
	s.write("typo.yaml", "cahce: 1G")
	for flags, word := range map[string]string{
		"--raid 5":                        "use 0 or 10",
		"--disks c.img":                   "even number",
		"c.img":                           "commas",
		"--chunk 3K":                      "power of two",
		"--chunk 0":                       "cannot be 0",
		"--size 0":                        "cannot be 0",
		"--size 64":                       "64G",
		"--size 8000":                     "8000M",
		"--cache lots":                    "not a size",
		"--cache 0":                       "cannot be 0",
		"--cache 1M --prefetch-cache 2M":  "prefetch cache",
		"--cach 1G":                       "did you mean --cache",
		"--prefetch psychic":              "psychic",
		"--prefetch-size big":             "--prefetch-size",
		"--prefetch lstm":                 "--model",
		"--prefetch lstm --model file":    "file",
		"--member-timeout 0s":             "--member-timeout",
		"--log-level loud":                "--log-level",
		"--config typo.yaml":              `nearest is "cache"`,
		"--config absent.yaml":            "absent.yaml",
		"--socket file":                   "not a socket",
		"--socket absent/s":               "absent/s",
		"--socket same --control same":    "in use",
		"--control file":                  "not a socket",
		"--record file":                   "already holds data",
		"--record a.img":                  "a.img",
		"--cpu-profile file":              "new file",
		"--listen 127.0.0.1:99999":        "HOST:PORT",
		"--metrics 127.0.0.1":             "HOST:PORT",
		"--tls-cert file":                 "--tls-key",
		"--tls-cert file --tls-key file":  "certificate",
		"--attach sideways":               "/dev/nbd0",
		`--name "$(printf '\377')"`:       "UTF-8",
		"--read-only":                     "--read-only",
		"--disks absent/c.img,absent/d.i": "absent",
	} {
		s.refuses(briefly+twoNewDisks+" "+flags, word)
	}
	s.refuses(briefly, "--disks")
	s.refuses(briefly+"--raid 10 --disks a.img,b.img", "--size")
	s.refuses(briefly+"--disks a.img,b.img --size 1G", "--raid")
}

func TestAssemblyRefusals(t *testing.T) {
	s := newSandbox(t)
	s.run(briefly + fourNewDisks + "; " + briefly + "--raid 10 --disks x.img,y.img --size 16M; ln -s a.img link; cp a.img clone.img")
	const all = "--disks a.img,b.img,c.img,d.img"
	for flags, words := range map[string][]string{
		all + " --raid 0":                              {"RAID 10", "--raid"},
		all + " --raid 0 --force":                      {"RAID 10", "ssrd wipe"},
		all + " --chunk 128K":                          {"--chunk"},
		all + " --size 1G":                             {"--size"},
		all + ",link --force":                          {"a.img", "link"},
		all + ",clone.img --force":                     {"a.img", "clone.img"},
		"--disks a.img,b.img,c.img,x.img":              {"x.img", "different arrays"},
		"--disks a.img,c.img":                          {"--degraded"},
		"--disks a.img,b.img --degraded":               {"slots 2 and 3"},
		"--disks a.img,b.img,m,n --raid 10 --size 32M": {"slots 2 and 3"},
	} {
		s.refuses(briefly+flags, words...)
	}
	s.contains(s.run("ssrd serve --disks a.img,gone.img,c.img,d.img --run 'ssrd status' 2>&1"), "level=WARN", "DEGRADED", "ssrd replace 1")
}

func TestDisksOfARunningServerAreRefused(t *testing.T) {
	s := newSandbox(t)
	s.serve(twoNewDisks)
	s.refuses(briefly+"--disks a.img,b.img --force", "a.img")
	s.refuses("ssrd wipe --yes a.img", "a.img")
	s.refuses("ssrd serve --raid 0 --disks x.img,y.img --size 16M --socket nbd.sock", "in use")
	s.contains(s.run("ssrd examine b.img"), "slot 1, active")
}

func TestMountedDiskIsRefusedEvenWithForce(t *testing.T) {
	s := newSandbox(t, "mkfs.ext4", "losetup")
	s.run("truncate -s 16M a.img b.img; mkfs.ext4 -q b.img; mkdir mount")
	loop := s.start("losetup --find --show b.img")
	if loop.wait() != 0 {
		testtool.Unavailable(t, "cannot make a loop device: "+loop.stderr.String())
	}
	device := strings.TrimSpace(loop.stdout.String())
	defer s.run("losetup --detach " + device)
	s.refuses("unshare --mount sh -c 'mount -o ro "+device+" mount && "+briefly+"--raid 10 --force --disks a.img,"+device+"'", device, "mounted")
}

func TestAStartShortOfMemoryWritesNothing(t *testing.T) {
	if *raceBinary {
		t.Skip("the race detector maps more than the limit")
	}
	s := newSandbox(t)
	s.run("truncate -s 16M a.img b.img")
	for _, ending := range []string{"--run true", "--check"} {
		s.refuses("ulimit -d 400000; ssrd serve --raid 10 --disks a.img,b.img --cache 512M "+ending, "memory", "--cache")
	}
}

func TestCheckRefusesADiskThatCannotBeWritten(t *testing.T) {
	s := newSandbox(t, "nbdkit")
	s.run(briefly + twoNewDisks)
	const exported = "nbdkit -r -U - file b.img --run 'ssrd serve --disks a.img,$uri "
	s.fails(1, exported+"--run true'", "read-only")
	s.fails(1, exported+"--check'", "read-only")
	s.run(exported + "--check --read-only'")
}

func TestWipeAsksFirst(t *testing.T) {
	s := newSandbox(t)
	s.run(briefly + twoNewDisks)
	s.refuses("ssrd wipe a.img b.img", "slot 1", "--yes")
	s.refuses("echo no | ssrd wipe a.img b.img", "nothing was changed")
	s.run("echo y | ssrd wipe a.img; ssrd wipe --yes a.img,b.img")
	s.fails(1, "ssrd examine b.img", "blank")
	s.run(briefly + "--raid 0 --disks a.img,b.img")
}
