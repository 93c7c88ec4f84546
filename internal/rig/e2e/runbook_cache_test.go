package e2e

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"ssrd/internal/cachedisk"
)

// These tests bring about each trouble that the runbook has for cache disks, and then run its own words.

const bothMembers = "--disks a.img,b.img"

// newCacheRecipe leaves an array whose log is dirty, and its settings.
func newCacheRecipe(t *testing.T, heading string, tools ...string) recipe {
	r := newRecipe(t, heading, append(tools, "nbdkit", "qemu-io")...)
	r.text = strings.ReplaceAll(r.text, "/etc/ssrd/", "")
	r.killWithLog()
	r.listCacheDisks("x.img", "y.img")
	return r
}

func (s *sandbox) listCacheDisks(first, second string) {
	s.write("data.yaml", fmt.Sprintf("disks: a.img,b.img\ncache-mode: writeback\ncache-disks: [%s, %s]\n", first, second))
}

// damageLog overwrites blocks of both rings. killWithLog leaves records of 3 blocks, and the first is for offset 15000k.
func (s *sandbox) damageLog(position, count int) {
	s.run(fmt.Sprintf("for d in x y; do dd if=/dev/urandom of=$d.img bs=4k seek=%d count=%d conv=notrunc status=none; done", 256+position, count))
}

func (s *sandbox) membersHave(pattern int) {
	s.Helper()
	server := s.serve(bothMembers)
	s.run(scattered("read", pattern))
	server.stop()
}

func TestRunbookFailedCacheDisk(t *testing.T) {
	r := newCacheRecipe(t, "A cache disk has failed")
	r.listCacheDisks(remoteURI("x"), "y.img")
	x := r.serveRemote("x")
	server := r.serve(`--config data.yaml --on-event 'echo $SSRD_EVENT >>events'`)
	x.kill()
	r.run(scattered("write", 3) + "; until grep -q " + r.inline("cache-log-drained") + " events; do sleep 0.02; done")
	server.stop()

	r.serveRemote("x")
	r.contains(r.run("ssrd serve --check "+bothMembers+" --cache-disks "+remoteURI("x")), "is not used", r.inline("ssrd wipe --force"))
	r.serve("--config data.yaml")
	r.run(scattered("read", 3) + "; ssrd status --check")
}

func TestRunbookReplacingACacheDisk(t *testing.T) {
	r := newCacheRecipe(t, "Replacing or adding a cache disk", "mkfs.ext4")
	r.run("truncate -s 16M new.img; mkfs.ext4 -q new.img")
	r.listCacheDisks("typo.img", "y.img")
	r.contains(r.run(r.block(1)), "typo.img is not used", "write-back is off")
	r.listCacheDisks("new.img", "y.img")
	r.contains(r.run(r.block(1)), "new.img is not used", "ext4", "write-back is off")
	r.run("for at in 0 15; do dd if=/dev/zero of=new.img bs=1M seek=$at count=1 conv=notrunc status=none; done")
	r.contains(r.run(r.block(1)), "new.img becomes a cache disk, with a copy of the write log")
	r.serve("--config data.yaml")
	r.run(scattered("read", 2) + "; " + r.inline("ssrd status") + " --check")
	r.contains(r.run(r.inline("ssrd uncache")+" --dry-run"), "new.img is left blank", "the write log holds")
	r.untilCacheState(cachedisk.StateWriteBack)
	r.fails(1, "ssrd wipe --yes x.img", "write log")
	r.run(r.inline("ssrd wipe --force") + " --yes x.img")
	r.run(r.inline("ssrd fail") + " y.img; " + strings.NewReplacer("nvme0n1", "y.img", "nvme2n1", "x.img").Replace(r.block(0)))
	r.wantCache(cachedisk.StateWriteBack, "new.img", "x.img")
	r.run(scattered("read", 2))
}

func TestRunbookBadBlocksAreOverwritten(t *testing.T) {
	r := newCacheRecipe(t, "The write log has bad blocks")
	r.damageLog(1, 1)
	const listed = "4096 bytes at volume offset 15360000"
	r.contains(r.run("ssrd serve --config data.yaml --check"), "I/O errors", listed)
	r.refuses("ssrd uncache --config data.yaml --dry-run", listed, "--accept-loss")
	r.refuses("ssrd uncache --config data.yaml --accept-loss </dev/null", listed, "nothing was changed")
	r.serve("--config data.yaml")
	r.until("the block is found", func() bool { return r.cacheStatus().Log.BadBytes > 0 })
	r.fails(2, "ssrd status --check")
	r.contains(r.run("ssrd status"), r.inline("BAD BLOCKS"), listed)
	r.fails(1, r.inline("ssrd uncache"), listed, fmt.Sprintf("ssrd uncache --accept-loss --disks %s,%s --cache-disks %s,%s",
		r.path("a.img"), r.path("b.img"), r.path("x.img"), r.path("y.img")))
	r.run(`qemu-io -f raw "$uri" -c 'write -P 2 15000k 4k'; ssrd uncache; ssrd status --check; ` + scattered("read", 2))
}

func TestRunbookBadBlocksDrainAfterASwap(t *testing.T) {
	r := newRecipe(t, "The write log has bad blocks", "nbdkit", "qemu-io")
	r.run(makeCacheDisks)
	// This member cannot write the first block of its data.
	r.run("truncate -s 40M a.img")
	r.start(`exec nbdkit -f -U a.sock -P a.pid eval get_size='stat -c %s a.img' flush=: \
		pread='dd if=a.img skip=$4 count=$3 iflag=count_bytes,skip_bytes bs=1M status=none' \
		pwrite='if [ -e worn -a $4 = 1048576 ]; then cat >/dev/null; echo EIO >&2; exit 1; fi; dd of=a.img seek=$4 oflag=seek_bytes conv=notrunc bs=1M status=none'`)
	r.run("until [ -s a.pid ]; do sleep 0.02; done; truncate -s 40M b.img")
	r.serve("--raid 0 --size 2M --disks " + remoteURI("a") + ",b.img" + writeBack)
	r.run(`touch worn; qemu-io -f raw "$uri" -c 'write -P 7 0 8k'`)
	r.until("the block is found", func() bool { return r.cacheStatus().Log.BadBytes == 4096 })
	r.run(`qemu-io -f raw "$uri" -c 'read -P 7 0 8k'; truncate -s 40M new.img; ssrd replace 0 new.img`)
	r.until("it is drained", func() bool { return r.cacheStatus().Log.DirtyBytes == 0 })
	r.run(`ssrd uncache; qemu-io -f raw "$uri" -c 'read -P 7 0 8k'`)
}

func TestRunbookStuckLog(t *testing.T) {
	r := newCacheRecipe(t, "The write log is stuck")
	r.listCacheDisks(remoteURI("x"), remoteURI("y"))
	disks, members := []*process{r.serveRemote("x"), r.serveRemote("y")}, []*process{r.serveRemote("a"), r.serveRemote("b")}
	r.serve("--config data.yaml --member-timeout 2s --disks " + remoteURI("a") + "," + remoteURI("b"))
	r.until("the log is drained", func() bool { return r.cacheStatus().Log.UsedBytes == 0 })
	for _, p := range members {
		p.signal(syscall.SIGSTOP)
	}
	r.run(scattered("write", 3))
	for i := range disks {
		disks[i].kill()
		members[i].signal(syscall.SIGCONT)
	}
	r.untilCacheState(cachedisk.StateStuck)
	r.contains(r.run("ssrd status"), r.inline("STUCK"))
	r.serveRemote("x")
	r.serveRemote("y")
	r.untilCacheState(cachedisk.StateWriteThrough)
	r.run(scattered("read", 3))
}

func TestRunbookCacheDisksThatCanStillBeRead(t *testing.T) {
	for name, trouble := range map[string]func(r recipe) (says string){
		"renamed": func(r recipe) string {
			r.run("mv x.img p.img; mv y.img q.img")
			r.contains(r.run(r.inline("ssrd scan")+" ?.img"), "cache    current     p.img")
			r.write("data.yaml", "uuid: "+r.scan("a.img b.img")[0].UUID+"\ndisks: a.img,b.img,p.img,q.img\ncache-disks: x.img,y.img\n")
			return "q.img was found unlisted"
		},
		"read-only": func(r recipe) string {
			r.serveRemote("x", "--readonly")
			r.serveRemote("y", "--readonly")
			r.listCacheDisks(remoteURI("x"), remoteURI("y"))
			return "y.sock is only read"
		},
		"failing": func(r recipe) string {
			r.run("dd if=/dev/zero of=x.img bs=4k seek=256 count=20 conv=notrunc status=none; dd if=/dev/zero of=y.img bs=4k seek=276 count=20 conv=notrunc status=none")
			return "y.img is left blank"
		},
		"copied": func(r recipe) string {
			r.run("truncate -s 32M copy.img; dd if=x.img of=copy.img conv=notrunc status=none; rm x.img y.img")
			r.listCacheDisks("copy.img", "y.img")
			return "copy.img is left blank"
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newCacheRecipe(t, "Cache disks are renamed, read-only or failing")
			says := trouble(r)
			dryRun, run, _ := strings.Cut(r.block(0), "\n")
			before := r.snapshot()
			r.contains(r.run(dryRun), says, "the write log holds 128 KiB")
			r.unchangedSince(before)
			r.run(run)
			r.membersHave(2)
		})
	}
}

func TestUUIDFindsCacheDisksAndDoesNotChooseAmongCopies(t *testing.T) {
	s := newSandbox(t, "nbdkit", "qemu-io")
	s.killWithLog()
	s.run("rm y.img; cp x.img copy.img")
	flags := "--uuid " + s.scan("a.img b.img")[0].UUID + " --disks a.img,b.img,x.img"
	s.contains(s.run("ssrd serve --check "+flags), "x.img was found")
	s.refuses("ssrd uncache --accept-loss --yes "+flags+",copy.img", "may still be readable", "--cache-disks copy.img")
	before := s.run("cksum copy.img")
	s.startServer("exec " + s.advised("ssrd serve --socket nbd.sock "+flags+",copy.img", "serve "+flags+",copy.img --cache-disks x.img"))
	if s.run(scattered("read", 2)); s.run("cksum copy.img") != before {
		t.Error("the copy was changed")
	}
}

func TestRunbookDamagedLog(t *testing.T) {
	r := newCacheRecipe(t, "The write log is damaged")
	r.damageLog(0, 3)
	const listed = "8192 bytes at volume offset 15360000"
	r.refuses(briefly+"--config data.yaml", listed)
	dryRun, run, _ := strings.Cut(r.block(0), "\n")
	before, disks := r.snapshot(), r.run("cksum x.img y.img")
	r.contains(r.run(dryRun), listed, "holds 120 KiB")
	r.unchangedSince(before)
	r.refuses("</dev/null "+run, listed, "--yes")
	if r.contains(r.run("echo y | "+run), listed); r.run("cksum x.img y.img") != disks {
		t.Error("the cache disks were changed")
	}
	r.serve(bothMembers)
	r.run(strings.Replace(scattered("read", 2), "-P 2 15000k", "-P 1 15000k", 1))
}

func TestRunbookLogThatMayBeOlderThanTheMembers(t *testing.T) {
	for flags, pattern := range map[string]int{"--accept-loss --disks": 1, "--trust-log": 2} {
		t.Run(flags, func(t *testing.T) {
			r := newCacheRecipe(t, "The write log is damaged")
			r.inline("--trust-log")
			r.run(`rm y.img; printf SWAPSPACE2 | dd of=x.img bs=1 seek=4086 conv=notrunc status=none`)
			r.contains(r.run(r.advised(briefly+"--config data.yaml", flags)+" --yes"), "the members may have newer", "8192 bytes at volume offset 1024000")
			r.membersHave(pattern)
		})
	}
}

func TestRunbookLostCacheDisks(t *testing.T) {
	r := newCacheRecipe(t, "Both cache disks are gone")
	r.run("mkdir away; mv x.img y.img away")
	r.contains(r.run(r.advised(briefly+bothMembers, "--accept-loss")+" --dry-run"), "the write log is given up", "Nothing can tell")
	r.contains(r.run("echo y | "+r.block(0)), "fsck")
	r.membersHave(1)
	r.run("mv away/* .")
	r.run(r.advised(briefly+"--config data.yaml", "wipe --force x.img") + " --yes; " + r.inline("ssrd wipe --force") + " --yes y.img")
	r.serve("--config data.yaml")
	r.run(scattered("read", 1))
}

// Earlier versions refuse exactly the members whose mark has a log.
func TestRunbookGoingBack(t *testing.T) {
	r := newCacheRecipe(t, "Going back to a version without cache disks")
	r.run(r.inline("ssrd uncache") + " --config data.yaml")
	if mark := r.scan("a.img b.img")[0].CacheMark; mark != nil {
		t.Errorf("the members have the mark %+v", mark)
	}
	r.membersHave(2)
}
