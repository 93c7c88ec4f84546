package e2e

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"ssrd/internal/cachedisk"
	"ssrd/internal/daemon/inventory"
	"ssrd/raid"
)

const (
	makeCacheDisks = "truncate -s 16M x.img y.img"
	writeThrough   = " --cache-disks x.img,y.img"
	writeBack      = writeThrough + " --cache-mode writeback"
	// smallCache keeps the memory cache from hiding what lies below it.
	smallCache = " --cache 64K"
)

func (s *sandbox) cacheStatus() cachedisk.Status {
	s.Helper()
	status := s.status().CacheDisks
	if status == nil {
		s.Fatal("the status has no cache disks")
	}
	return *status
}

func (s *sandbox) untilCacheState(state cachedisk.State) {
	s.Helper()
	s.until("the cache is in "+string(state), func() bool { return s.cacheStatus().State == state })
}

// scattered gives a qemu-io command with small requests in descending order, which are no stream.
func scattered(verb string, pattern int) string {
	command := `qemu-io -f raw -t writeback "$uri"`
	for i := 15; i >= 0; i-- {
		command += fmt.Sprintf(" -c '%s -P %d %dk 8k'", verb, pattern, i*1000)
	}
	return command
}

// killWithLog leaves an array on a.img and b.img whose members hold scattered pattern 1. Pattern 2
// was written over it and flushed, and is only in the log on x.img and y.img.
func (s *sandbox) killWithLog(moreFlags ...string) {
	s.Helper()
	s.run(makeCacheDisks)
	a, b := s.serveRemote("a"), s.serveRemote("b")
	flags := "--raid 10 --size 16M --assume-clean --disks " + remoteURI("a") + "," + remoteURI("b") + " " + strings.Join(moreFlags, " ")
	server := s.serve(flags)
	s.run(scattered("write", 1))
	server.stop()
	server = s.serve(flags + writeBack)
	a.signal(syscall.SIGSTOP)
	b.signal(syscall.SIGSTOP)
	s.run(scattered("write", 2) + " -c flush -c 'write -P 2 0 8k'") // the last record vouches for the flush
	for _, p := range []*process{server, a, b} {
		p.kill()
	}
	s.run("rm a.sock b.sock nbd.sock")
}

func TestAnArrayIsNotUsedWithoutItsLog(t *testing.T) {
	s := newSandbox(t, "nbdkit", "qemu-io")
	s.killWithLog()
	s.run("truncate -s 16M p.img q.img")
	for _, command := range []string{
		briefly + "--disks a.img,b.img", briefly + "--disks a.img,b.img --read-only", briefly + "--disks a.img,b.img --force",
		briefly + "--disks a.img,b.img --cache-disks p.img,q.img --force", briefly + "--disks a.img,b.img --cache-disks absent.img",
		"ssrd serve --check --disks a.img,b.img", "ssrd serve --check --disks a.img,b.img --cache-disks p.img",
		"ssrd uncache --disks a.img,b.img", "ssrd uncache --disks a.img,b.img --cache-disks p.img", "ssrd new-uuid a.img b.img",
	} {
		s.refuses(command, "cache disk", "--accept-loss")
	}
	s.refuses("ssrd wipe --yes a.img b.img x.img", "x.img", "write log", "ssrd wipe --force x.img")
	s.contains(s.run("ssrd scan a.img b.img"), "FAILED", "no current cache disk")
	s.contains(s.run("ssrd scan *.img"), "CLEAN", "write log in use", "cache    current     x.img")
	s.contains(s.run("ssrd examine a.img y.img"), "does not start without", "y.img: cache disk 1", "data that the members lack")

	before := s.snapshot()
	s.contains(s.run("ssrd serve --check --disks a.img,b.img"+writeBack), "would serve", "x.img goes on", "y.img goes on", "the write log holds 128 KiB")
	server := s.serve("--read-only --disks a.img,b.img" + writeBack)
	s.run(strings.Replace(scattered("read", 2), "qemu-io", "qemu-io -r", 1))
	s.fails(1, "ssrd uncache", "read-only")
	server.stop()
	s.unchangedSince(before)
}

func TestScanTellsOfOldMembersAndADamagedCacheDisk(t *testing.T) {
	s := newSandbox(t)
	s.run(makeCacheDisks + "; " + briefly + twoNewDisks + writeBack + "; cp a.img old-a; cp b.img old-b")
	s.serve(twoNewDisks + writeBack).kill()
	s.contains(s.run("ssrd scan old-a old-b x.img"), "cache    newer       x.img")
	s.contains(s.run("ssrd scan a.img b.img x.img"), "cache    current     x.img")
	s.refuses("ssrd serve --check --disks old-a,old-b"+writeBack, "old copy")
	s.run("for at in 4200 8300; do echo damage | dd of=y.img bs=1 seek=$at conv=notrunc; done")
	s.fails(1, "ssrd scan a.img b.img y.img", "y.img", "damaged")
}

func TestWaysBackFromAKillWithALog(t *testing.T) {
	for name, way := range map[string]string{
		"restart":             briefly + "--disks b.img,a.img --cache-disks y.img,x.img --cache-mode writeback",
		"write-through":       briefly + "--disks a.img,b.img" + writeThrough,
		"one disk is gone":    "rm x.img; " + briefly + "--disks a.img,b.img" + writeBack,
		"one disk is new":     "rm y.img; " + makeCacheDisks + "; " + briefly + "--disks a.img,b.img" + writeBack,
		"uncache":             "ssrd uncache --disks a.img,b.img" + writeThrough + "; ssrd scan --json x.img y.img | grep -qxF '[]'",
		"uncache by settings": `printf 'disks: a.img b.img\ncache-disks: [y.img]\nlisten: 1\n' >s.yaml; ssrd uncache --config s.yaml`,
		"no loss to accept":   "ssrd uncache --accept-loss --disks a.img,b.img --cache-disks x.img </dev/null",
	} {
		t.Run(name, func(t *testing.T) {
			s := newSandbox(t, "nbdkit", "qemu-io")
			s.killWithLog()
			s.run(way)
			s.serve("--disks a.img,b.img")
			s.run(scattered("read", 2))
		})
	}
}

func TestAcceptingTheLossOfTheLog(t *testing.T) {
	s := newSandbox(t, "nbdkit", "qemu-io")
	s.killWithLog()
	s.run("mkdir lost; mv x.img y.img lost")
	const accept = "ssrd uncache --accept-loss --disks a.img,b.img" + writeThrough
	s.refuses(accept+" </dev/null", "flushed ones too", "--yes")
	s.contains(s.run("echo y | "+accept), "fsck")
	server := s.serve("--disks a.img,b.img")
	s.run(scattered("read", 1) + "; " + scattered("write", 3))
	s.fails(1, "ssrd uncache", "without --cache-disks")
	server.stop()

	// A log that was given up must not come back over newer data.
	s.run("mv lost/* .")
	s.contains(s.run("ssrd scan *.img"), "cache    stale       x.img")
	s.refuses(briefly+"--disks a.img,b.img"+writeBack, "its loss was accepted", "ssrd wipe --force x.img")
	s.run("ssrd wipe --yes --force x.img y.img")
	s.serve("--disks a.img,b.img" + writeBack)
	s.run(scattered("read", 3))
}

func TestBlockStatusShowsWhatOnlyTheLogHolds(t *testing.T) {
	s := newSandbox(t, "nbdkit", "qemu-io", "nbdcopy")
	s.killWithLog("--checksums=false") // they would tell that the holes are not real
	s.run("fallocate --punch-hole --offset 1M --length 16M a.img; fallocate --punch-hole --offset 1M --length 16M b.img")
	s.serve("--read-only --disks a.img,b.img" + writeBack)
	s.run(`nbdcopy "$uri" copy; uri=copy; ` + scattered("read", 2))
	if readBytes := s.status().Reads.Bytes; readBytes >= 16<<20 {
		t.Errorf("the copy read %d bytes, so it did not go by the map", readBytes)
	}
}

func TestKillUnderLoadWithWriteBack(t *testing.T) {
	s := newSandbox(t, "fio")
	s.run(makeCacheDisks)
	s.killUnderLoad(writeBack+smallCache, func() {
		if status := s.cacheStatus(); status.State != cachedisk.StateWriteBack || status.Log.LoggedBytes == 0 {
			t.Fatalf("the log is not in use: %+v", status)
		}
	})
}

func TestCacheDiskDiesUnderLoad(t *testing.T) {
	for name, signal := range map[string]syscall.Signal{"killed": syscall.SIGKILL, "frozen": syscall.SIGSTOP} {
		t.Run(name, func(t *testing.T) {
			s := newSandbox(t, "fio", "nbdkit")
			s.run(makeCacheDisks)
			victim := s.serveRemote("v")
			flags := twoNewDisks + smallCache + " --member-timeout 2s --cache-mode writeback --cache-disks x.img," + remoteURI("v")
			server, book := s.serve(flags+` --metrics 127.0.0.1:0 --on-event 'echo "$SSRD_EVENT $SSRD_EVENT_DISK" >>events'`), s.newLedger()
			s.underLoad(book, func() {
				victim.signal(signal)
				s.untilCacheState(cachedisk.StateWriteThrough)
			})
			s.fails(1, "ssrd status --check")
			s.contains(s.run("ssrd status"), "v.sock is failed", "Write-back is off")
			s.contains(server.metrics(), `v.sock",state="failed"} 1`, `ssrd_cache_disks_state{state="writethrough"} 1`)
			s.run("until grep -q cache-log-drained events; do sleep 0.02; done")
			s.contains(s.read("events"), "cache-disk-failed nbd+unix:///?socket=v.sock")

			// The members hold everything, even after a kill.
			server.kill()
			server = s.serve("--read-only --disks a.img,b.img")
			book.check()
			server.stop()
			s.serve(twoNewDisks + writeBack)
			s.untilCacheState(cachedisk.StateWriteBack)
			s.run("ssrd status --check")
			book.check()
		})
	}
}

func TestUncacheAndGrowUnderLoad(t *testing.T) {
	s := newSandbox(t, "fio", "qemu-io")
	s.run(makeCacheDisks)
	server, book := s.serve(fourNewDisks+writeBack+smallCache), s.newLedger()
	s.fails(1, "ssrd uncache --accept-loss", "stopped array")
	s.fails(1, "ssrd uncache x.img", "all of", "--cache-disks")
	s.fails(1, "ssrd uncache --disks a.img,b.img,c.img,d.img"+writeThrough, "in use", "needs no disks")
	s.underLoad(book, func() {
		s.run(`ssrd grow --size 64M; qemu-io -f raw "$uri" -c 'write -P 5 63M 8k'`)
		s.contains(s.run("ssrd uncache"), "detached", "next\nstart attaches")
	})
	s.contains(s.run("ssrd uncache; ssrd status --check"), "The cache disks are detached")
	s.fails(1, "ssrd examine x.img", "x.img")
	server.kill()
	s.serve("--disks a.img,b.img,c.img,d.img")
	book.check()
	s.run(`qemu-io -f raw "$uri" -c 'read -P 5 63M 8k'`)
}

func TestReadCacheIsWarmAfterARestartUnlessTheArrayRanWithoutIt(t *testing.T) {
	s := newSandbox(t, "qemu-io")
	s.run(makeCacheDisks)
	const flags = twoNewDisks + writeThrough + smallCache
	server := s.serve(flags)
	s.run(scattered("write", 1))
	s.until("every read is a hit", func() bool {
		before := s.cacheStatus().Reads.Misses
		s.run(scattered("read", 1))
		return s.cacheStatus().Reads.Misses == before
	})
	server.stop()
	server = s.serve(flags)
	s.run(scattered("read", 1))
	if reads := s.cacheStatus().Reads; reads.HitBytes != 16*8<<10 || reads.Misses > 0 {
		t.Errorf("after a restart: %+v", reads)
	}
	server.stop()

	server = s.serve(twoNewDisks)
	s.run(scattered("write", 2))
	server.stop()
	s.serve(flags)
	s.run(scattered("read", 2))
}

func TestForceLeftInTheSettingsOverwritesNoCacheDisk(t *testing.T) {
	s := newSandbox(t, "mkfs.ext4")
	s.write("s.yaml", "force: true\ncache-disks: x.img\n")
	const format, flags = "truncate -s 16M x.img; mkfs.ext4 -q x.img; ", twoNewDisks + " --config s.yaml"
	s.run(format + briefly + flags + "; ssrd uncache --disks a.img,b.img --cache-disks x.img; " + format)
	for _, command := range []string{briefly + flags, "ssrd serve --check " + flags, "SSRD_FORCE=1 " + briefly + twoNewDisks + " --cache-disks x.img"} {
		s.refuses(command, "ext4", "--force on the command line")
	}
	s.run(briefly + flags + " --force")
}

func TestCacheDisksGetTheChecksOfMembers(t *testing.T) {
	s := newSandbox(t, "mkfs.ext4")
	s.run(makeCacheDisks + " p.img q.img; truncate -s 1M tiny.img; mkfs.ext4 -q q.img")
	s.run(briefly + "--raid 0 --disks m.img,n.img --size 16M --cache-disks p.img")
	for flags, words := range map[string][]string{
		"--cache-disks x.img,q.img":                  {"q.img", "ext4", "--force"},
		"--cache-disks x.img,m.img --force":          {"m.img", "member"},
		"--cache-disks p.img --force":                {"p.img", "array"},
		"--cache-disks a.img":                        {"a.img", "one role"},
		"--cache-disks x.img,./x.img":                {"x.img", "twice"},
		"--cache-disks absent.img":                   {"absent.img"},
		"--cache-disks tiny.img":                     {"tiny.img"},
		"--cache-disks x.img,y.img,q.img":            {"two"},
		"--cache-disks x.img --cache-mode writeback": {"--cache-unmirrored"},
		"--cache-disks x.img --cache-mode fast":      {"writethrough"},
		"--cache-mode writeback":                     {"--cache-disks"},
	} {
		s.refuses(briefly+twoNewDisks+" "+flags, words...)
		s.refuses("ssrd serve --check "+twoNewDisks+" "+flags, words...)
	}
	s.refuses(briefly+"--raid 0 --disks p.img,x.img --force", "p.img", "cache disk")
	s.refuses("ssrd uncache --disks x.img,y.img --cache-disks p.img", "none of the disks")
	s.refuses("ssrd wipe --yes p.img q.img", "q.img", "ext4")

	server := s.serve(twoNewDisks + " --cache-disks q.img --force --cache-mode writeback --cache-unmirrored")
	s.refuses("ssrd wipe --yes --force m.img q.img", "q.img", "in use")
	s.fails(1, "ssrd replace --force 1 q.img", "q.img")
	server.stop()
	var disks []inventory.Disk
	s.must(json.Unmarshal([]byte(s.run("ssrd examine --json a.img q.img")), &disks))
	if disks[0].CacheMark.Log || disks[0].CacheMark.SetUUID != disks[1].CacheDisk.SetUUID || disks[1].Path != "q.img" || disks[1].Metadata != nil {
		t.Errorf("examined %+v and %+v", disks[0], disks[1])
	}
	s.contains(s.run("ssrd scan q.img"), disks[0].ArrayUUID, "only cache disks")
	s.run("ssrd wipe --yes q.img m.img n.img p.img")
	if arrays := s.scan("*.img"); len(arrays) != 1 || slices.ContainsFunc(arrays, func(a raid.FoundArray) bool { return a.State != raid.StateClean }) {
		t.Errorf("found %+v", arrays)
	}
	s.run(briefly + "--raid 0 --disks p.img,q.img")
}
