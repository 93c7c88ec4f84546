package e2e

import (
	"fmt"
	"path/filepath"
	"slices"
	"testing"

	"ssrd/internal/cachedisk"
	"ssrd/raid"
)

func (s *sandbox) wantCache(state cachedisk.State, disks ...string) {
	s.Helper()
	status := s.cacheStatus()
	var active []string
	for _, d := range status.Disks {
		if d.State == cachedisk.DiskActive {
			active = append(active, filepath.Base(d.Path))
		}
	}
	if status.State != state || !slices.Equal(active, disks) {
		s.Fatalf("want %s on %v, have %+v", state, disks, status)
	}
}

func TestBothCacheDisksAreReplacedUnderLoad(t *testing.T) {
	s := newSandbox(t, "fio")
	s.run(makeCacheDisks + " p.img q.img")
	flags := fourNewDisks + writeBack + smallCache
	server, book := s.serve(flags), s.newLedger()
	s.underLoad(book, func() {
		s.contains(s.run("ssrd replace x.img p.img 2>&1"), "x.img is left blank", "The cache is in writeback")
		book.awaitWrites(50)
		s.run("ssrd fail y.img")
		s.wantCache(cachedisk.StateWriteThrough, "p.img")
		s.run("ssrd replace y.img q.img; ssrd status --check")
	})
	if s.wantCache(cachedisk.StateWriteBack, "p.img", "q.img"); s.cacheStatus().Log.LoggedBytes == 0 {
		t.Error("the new log is not in use")
	}
	server.kill()
	s.run("rm x.img y.img")
	s.contains(s.run("ssrd serve --check "+flags), "p.img goes on as a cache disk")
	s.serve(flags)
	s.wantCache(cachedisk.StateWriteBack, "p.img", "q.img")
	book.check()
}

func TestCacheDisksAreAttachedWhileServingAndFoundAgain(t *testing.T) {
	s := newSandbox(t, "fio")
	s.run(makeCacheDisks + " p.img")
	server, book := s.serve(fourNewDisks+smallCache), s.newLedger()
	s.underLoad(book, func() {
		s.run("ssrd cache x.img")
		s.wantCache(cachedisk.StateWriteThrough, "x.img")
		s.fails(1, "ssrd cache --cache-mode writeback", "--cache-unmirrored")
		s.run("ssrd cache x.img y.img --cache-mode writeback")
	})
	server.kill()

	// A copy of the members has their notes, and must leave the original's log alone.
	s.run("mkdir copy; cp --sparse=always [abcd].img copy")
	s.refuses("cd copy; "+briefly+"--disks a.img,b.img,c.img,d.img", "--cache-disks")

	server = s.serve(fourNewDisks)
	s.wantCache(cachedisk.StateWriteBack, "x.img", "y.img")
	book.check()
	server.stop()
	server = s.serve(fourNewDisks + " --cache-disks p.img")
	s.wantCache(cachedisk.StateWriteThrough, "p.img")
	s.run("ssrd cache y.img; ssrd uncache")
	server.stop()
	if s.serve(fourNewDisks); s.status().CacheDisks != nil {
		t.Errorf("detached cache disks are back: %+v", s.cacheStatus())
	}
	book.check()
}

func TestARefusedChangeOfCacheDisksChangesNothing(t *testing.T) {
	s := newSandbox(t, "mkfs.ext4")
	s.run(makeCacheDisks + " q.img; truncate -s 1M tiny.img; truncate -s 40M spare.img; mkfs.ext4 -q q.img; cp q.img q.before")
	s.serve(twoNewDisks + writeBack + " --spares spare.img")
	for command, words := range map[string][]string{
		"ssrd cache":                                {"name one or two"},
		"ssrd cache ''":                             {"empty"},
		"ssrd cache x.img":                          {"--cache-unmirrored"},
		"ssrd cache x.img ./x.img":                  {"twice"},
		"ssrd cache --cache-mode fast":              {"writethrough"},
		"ssrd replace x.img y.img":                  {"twice"},
		"ssrd replace x.img a.img":                  {"a.img", "another part"},
		"ssrd replace x.img spare.img":              {"spare.img", "another part"},
		"ssrd replace x.img tiny.img":               {"too small"},
		"ssrd replace x.img absent.img":             {"absent.img"},
		"ssrd replace x.img q.img":                  {"ext4", "--force"},
		`ssrd replace x.img "$uri"`:                 {"own volume"},
		"ssrd spare x.img":                          {"another part"},
		"ssrd spare q.img":                          {"ext4"},
		"ssrd spare tiny.img":                       {"tiny.img"},
		"ssrd spare --remove q.img":                 {"not a spare"},
		"ssrd replace x.img \"$(printf 'a\\377')\"": {"UTF-8"},
	} {
		s.fails(1, command, words...)
	}
	s.contains(s.run("ssrd replace x.img q.img --force --dry-run; cmp q.img q.before"), "gives up the other data")
	s.wantCache(cachedisk.StateWriteBack, "x.img", "y.img")
	s.run(s.advised("ssrd replace x.img q.img", "replace --force"))
	s.wantCache(cachedisk.StateWriteBack, "q.img", "y.img")
}

func TestAReturningCacheDiskIsTakenBack(t *testing.T) {
	s := newSandbox(t, "fio", "nbdkit")
	s.run(makeCacheDisks)
	victim := s.serveRemote("v")
	s.serve(twoNewDisks + smallCache + " --cache-mode writeback --cache-disks x.img," + remoteURI("v"))
	s.underLoad(s.newLedger(), func() {
		victim.kill()
		s.untilCacheState(cachedisk.StateWriteThrough)
		s.serveRemote("v")
		s.untilCacheState(cachedisk.StateWriteBack)
	})
	s.run("ssrd status --check")
}

func TestSparesAreChangedWhileServingAndFoundAgain(t *testing.T) {
	s := newSandbox(t, "nbdinfo", "nbdcopy")
	s.createFilled(twoNewDisks)
	s.run("truncate -s 40M old.img new.img")
	const flags = "--disks a.img,b.img --spares old.img"
	server := s.serve(flags)
	s.run("ssrd spare new.img; ssrd spare --remove old.img; rm old.img")
	server.kill()
	server = s.serve(flags)
	if spares := s.status().Spares; !slices.Equal(spares, []string{s.path("new.img")}) {
		t.Fatalf("the spares are %v", spares)
	}
	s.run("ssrd status --check; ssrd fail 1")
	s.untilState(raid.StateClean)
	server.stop()
	s.run("rm b.img")
	s.serve(flags)
	s.run("ssrd status --check; ssrd fail 0; " + intact)
}

func TestALogOnDisksThatWereAddedIsNotGivenUp(t *testing.T) {
	s := newSandbox(t, "qemu-io")
	s.run(makeCacheDisks + " p.img q.img")
	server := s.serve(twoNewDisks + writeBack)
	s.run("ssrd cache p.img q.img; " + scattered("write", 2) + " -c flush")
	server.kill()
	s.refuses("ssrd uncache --accept-loss --yes --disks a.img,b.img"+writeThrough, "p.img", "q.img")
	s.contains(s.run("ssrd uncache --disks a.img,b.img"), "the members hold all the data")
	s.serve("--disks a.img,b.img")
	s.run(scattered("read", 2))
}

func TestForceIsOnlyForTheDiskThatWasNamedAndLookedAt(t *testing.T) {
	s := newSandbox(t, "mkfs.ext4")
	s.run(makeCacheDisks + " q.img; mkfs.ext4 -q q.img")
	s.serve(twoNewDisks + writeBack)
	s.run("ssrd fail y.img; rm y.img; cp q.img y.img; cp q.img ext4")
	s.fails(1, s.advised("ssrd replace x.img q.img", "replace --force"), "y.img")
	s.fails(1, "ssrd replace y.img y.img", "ext4")
	s.contains(s.run("ssrd replace y.img y.img --force --dry-run; cmp y.img ext4"), "gives up the other data")
	s.run("ssrd replace y.img y.img --force")
	s.wantCache(cachedisk.StateWriteBack, "q.img", "y.img")
}

func TestChangesAreFoundThroughSparesThatHaveTakenOver(t *testing.T) {
	s := newSandbox(t, "nbdinfo", "nbdcopy")
	s.createFilled(twoNewDisks)
	s.run(makeCacheDisks + "; mkdir far; truncate -s 40M far/one.img far/two.img; ln -s . link")
	server := s.serve("--disks a.img,b.img")
	for slot, spare := range []string{"far/one.img", "far/two.img"} {
		s.run(fmt.Sprint("ssrd fail ", slot, "; ssrd spare ", spare))
		s.untilState(raid.StateClean)
		s.fails(1, "ssrd spare --remove "+spare)
	}
	s.run("ssrd cache x.img")
	server.stop()
	s.serve("--disks link/a.img,link/b.img")
	s.wantCache(cachedisk.StateWriteThrough, "x.img")
	s.run("ssrd status --check; " + intact)
}
