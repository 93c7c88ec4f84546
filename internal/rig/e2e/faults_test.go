package e2e

import (
	"flag"
	"math/rand/v2"
	"syscall"
	"testing"

	"ssrd/raid"
)

var kills = flag.Int("kills", 4, "times that TestKillUnderLoad kills the server")

// fioArea lies beyond the ledger's. A kill may tear a longer block between pages.
const fioArea = fio + "--name=area --offset=8M --size=8M --bs=4k --iodepth=32 "

// startFio writes and verifies until the server goes, or stopFio.
func (s *sandbox) startFio() *process {
	s.Helper()
	before := s.status().Reads.Count
	p := s.start("exec " + fioArea + "--rw=randwrite --verify_backlog=128 --time_based --runtime=600")
	s.until("fio verifies", func() bool { return p.hasEnded() || s.status().Reads.Count > before })
	return p
}

func (p *process) requireRunning() {
	p.Helper()
	if p.hasEnded() {
		p.Fatalf("ended too soon:\n%s%s", &p.stdout, &p.stderr)
	}
}

// underLoad runs a fault while clients write and verify. None of them may notice.
func (s *sandbox) underLoad(book *ledger, fault func()) {
	s.Helper()
	verifier, stop := s.startFio(), book.load()
	book.awaitWrites(20)
	fault()
	book.awaitWrites(50)
	s.must(stop())
	verifier.requireRunning()
	verifier.kill()
	book.check()
}

func TestKillUnderLoad(t *testing.T) { newSandbox(t, "fio").killUnderLoad("", func() {}) }

// killUnderLoad kills a server that has the flags, again and again, and then reads each half
// of its array alone.
func (s *sandbox) killUnderLoad(flags string, beforeKill func()) {
	server, book := s.serve(fourNewDisks+flags), s.newLedger()
	random := rand.New(rand.NewPCG(book.seed, 0))
	s.run(fioArea + "--rw=write")
	for range *kills {
		verifier, stop := s.startFio(), book.load()
		book.awaitWrites(1 + random.Int64N(200))
		verifier.requireRunning()
		beforeKill()
		server.kill()
		_ = stop() // the server has gone
		verifier.kill()

		server = s.serve("--disks c.img,a.img,d.img,b.img" + flags)
		book.check()
		s.run(fioArea + "--rw=read")
		s.untilState(raid.StateClean)
		s.run("ssrd scrub")
	}
	server.stop()
	for _, half := range []string{"a.img,c.img", "b.img,d.img"} {
		server = s.serve("--read-only --degraded --disks " + half)
		book.check()
		s.run(fioArea + "--rw=read")
		server.stop()
	}
}

func TestStopUnderLoadLeavesACleanArray(t *testing.T) {
	s := newSandbox(t)
	server, book := s.serve(fourNewDisks), s.newLedger()
	stop := book.load()
	book.awaitWrites(100)
	server.stop()
	_ = stop() // the server has gone
	s.serve("--disks a.img,b.img,c.img,d.img")
	if status := s.status(); status.State != raid.StateClean || len(status.Tasks) > 0 {
		t.Errorf("the array is %s, with tasks %+v", status.State, status.Tasks)
	}
	book.check()
}

func TestRemoteMemberIsLostAndComesBack(t *testing.T) {
	for name, signal := range map[string]syscall.Signal{"killed": syscall.SIGKILL, "frozen": syscall.SIGSTOP} {
		t.Run(name, func(t *testing.T) {
			s := newSandbox(t, "fio", "nbdkit")
			s.serveRemote("a")
			victim := s.serveRemote("b")
			s.serve("--raid 10 --cache 64K --member-timeout 3s --disks " + remoteURI("a") + "," + remoteURI("b"))
			s.untilState(raid.StateClean)
			book := s.newLedger()
			s.underLoad(book, func() {
				victim.signal(signal)
				s.untilState(raid.StateDegraded)
			})
			s.fails(1, "ssrd status --check")
			s.fails(1, "ssrd fail 0", "last")

			victim.kill()
			s.serveRemote("b")
			s.untilState(raid.StateClean)
			s.run("ssrd scrub; ssrd fail 0")
			book.check()
		})
	}
}

func TestLosingARAID0MemberIsAnErrorNotWrongBytes(t *testing.T) {
	s := newSandbox(t, "nbdkit")
	s.serveRemote("a")
	victim := s.serveRemote("b")
	s.serve("--raid 0 --member-timeout 1s --disks " + remoteURI("a") + "," + remoteURI("b"))
	victim.kill()
	if _, err := s.dial().ReadAt(make([]byte, 2<<20), 0); err == nil {
		t.Fatal("read from a member that has gone")
	}
	s.fails(2, "ssrd status --check")
}

func TestMembersFileSystemFills(t *testing.T) {
	s := newSandbox(t, "fio")
	s.needNamespaces()
	s.startServer(`mkdir small; exec unshare --map-root-user --mount sh -c 'mount -t tmpfs -o size=12m tmpfs small &&
		exec ssrd serve --socket nbd.sock --raid 10 --disks a.img,small/b.img --size 32M --cache 64K'`)
	s.underLoad(s.newLedger(), func() {
		s.run(fio + "--name=fill --offset=16M --size=16M --bs=1M --rw=write")
	})
	if member := s.status().Members[1]; member.State != raid.MemberFailed {
		t.Fatalf("the full member is %+v", member)
	}
	s.contains(s.run("ssrd status"), "no space")
}

func TestReplaceUnderLoad(t *testing.T) {
	s := newSandbox(t, "fio")
	server, book := s.serve(twoNewDisks+" --rebuild-rate 16M"), s.newLedger()
	s.run(fioArea + "--rw=write")
	s.underLoad(book, func() {
		s.write("foreign.img", "precious")
		s.fails(1, "truncate -s 32M foreign.img; ssrd replace 1 foreign.img", "foreign.img", "--force")
		s.run("ssrd fail 1; mkdir elsewhere; cd elsewhere; ssrd replace 1 new.img")
	})
	server.stop()
	s.run("rm a.img b.img")
	s.serve("--degraded --disks elsewhere/new.img")
	book.check()
	s.run(fioArea + "--rw=read")
}

func TestSpareTakesOver(t *testing.T) {
	s := newSandbox(t, "fio")
	s.serve(twoNewDisks + " --spares spare.img")
	book := s.newLedger()
	s.underLoad(book, func() {
		s.run("ssrd fail 0")
		s.untilState(raid.StateClean)
	})
	s.run("ssrd fail 1")
	book.check()
}

func TestReplaceKnowsASpareUnderAnotherName(t *testing.T) {
	s := newSandbox(t)
	s.serve(twoNewDisks + " --spares spare.img")
	s.run("ln -s spare.img link; ssrd replace 0 link")
	if status := s.status(); status.Members[0].Path != "spare.img" || len(status.Spares) > 0 {
		t.Errorf("members %+v, spares %v", status.Members, status.Spares)
	}
}

func TestReplaceRefusesTheVolumeItself(t *testing.T) {
	s := newSandbox(t)
	s.serve("--raid 10 --disks a.img,b.img,c.img,d.img --size 16M --listen 127.0.0.1:0")
	for _, uri := range append(s.status().Server.URIs, "nbd+unix:///?socket=nbd.sock") {
		s.refuses("ssrd replace 1 --force '"+uri+"'", "own volume")
	}
}

func TestScrubRepairsADifferenceWithNoChecksumOnlyIfAsked(t *testing.T) {
	s := newSandbox(t)
	s.run(briefly + twoNewDisks + "; echo rot | dd of=b.img bs=1M seek=9 conv=notrunc status=none")
	s.serve("--disks a.img,b.img")
	s.fails(1, "ssrd scrub", "4.0 KiB differ", "--repair")
	s.contains(s.run("ssrd status"), "4.0 KiB differ")
	s.contains(s.run("ssrd scrub --repair; ssrd scrub"), "repaired 4.0 KiB", "no differences")
}

func TestNoWaitReturnsWhileTheWorkGoesOn(t *testing.T) {
	s := newSandbox(t, "qemu-io")
	server := s.serve(twoNewDisks + " --rebuild-rate 64K")
	s.run(`qemu-io -f raw "$uri" -c 'write 0 16M'; ssrd fail 1; ssrd replace 1 new.img --no-wait`)
	s.contains(s.run("ssrd status"), "REBUILDING", "Rebuild of slot 1")
	server.stop()
	s.serve("--disks a.img,new.img")
	s.untilState(raid.StateClean)
	s.run("ssrd scrub")
}
