package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"

	"ssrd/internal/daemon/statusview"
	"ssrd/raid"
)

const logEvents = ` --on-event 'echo "$SSRD_EVENT $SSRD_EVENT_HEADLINE $SSRD_EVENT_LEVEL" >>events' `

func (s *sandbox) untilEvent(words string) {
	s.Helper()
	s.until("the event "+words+" comes", func() bool {
		events, _ := os.ReadFile(s.path("events"))
		return strings.Contains(string(events), words)
	})
}

func TestACrashAndAStartThatFailsAreToldOnce(t *testing.T) {
	s := newSandbox(t)
	const flags = "--control control.sock" + logEvents
	server := s.serve(flags + "--raid 0 --disks a.img,b.img --size 16M")
	s.fails(1, "ssrd serve --disks a.img,b.img "+flags, "in use")
	server.kill()
	for range 3 {
		s.fails(1, "ssrd serve --disks a.img "+flags)
	}
	for range 2 {
		s.serve(flags + "--disks a.img,b.img").stop()
	}
	if events := s.read("events"); events != "start-failed DOWN critical\nserver-crashed CLEAN ok\n" {
		t.Errorf("the events were:\n%s", events)
	}
}

func TestADeadArrayHasAnEventOfItsOwn(t *testing.T) {
	s := newSandbox(t, "nbdkit", "qemu-io")
	remote := s.serveRemote("far")
	s.run("truncate -s 40M a.img")
	s.serve("--raid 0 --member-timeout 1s --disks a.img," + remoteURI("far") + logEvents)
	remote.kill()
	s.fails(1, `qemu-io -f raw -c 'write 0 4M' "$uri"`)
	s.untilEvent("array-failed FAILED critical")
	s.fails(2, "ssrd status --check")
}

func TestWrongBytesAreToldAndRememberedUntilTheyAreCleared(t *testing.T) {
	s := newSandbox(t, "qemu-io")
	s.run("ssrd serve " + twoNewDisks + ` --assume-clean --run 'qemu-io -f raw -c "write -P 1 0 16M" "$uri"'`)
	s.run("dd if=/dev/urandom of=b.img bs=1M seek=1 count=16 conv=notrunc")
	server := s.serve("--disks a.img,b.img" + logEvents)
	s.run("ssrd scrub")
	s.untilEvent("checksum-errors ATTENTION warning")
	server.stop()

	server = s.serve("--disks b.img,a.img")
	if m := s.status().Members; m[1].ChecksumMismatches != 4096 || m[0].ChecksumMismatches != 0 {
		t.Errorf("%+v", m)
	}
	s.fails(1, "ssrd status --check")
	s.fails(1, "ssrd clear c.img", "neither a member")
	s.contains(s.run("ssrd clear 0; ssrd status"), "ATTENTION", "Slot 1 returned wrong bytes")
	s.run("ssrd clear b.img && ssrd status --check")
	server.kill()
	s.serve("--disks a.img,b.img")
	s.contains(s.run("ssrd status --check"), "CLEAN")
}

func TestGrowthTellsOfASpareThatItOutgrowsAndOfFilesThatMayNotFit(t *testing.T) {
	s := newSandbox(t)
	s.serve(twoNewDisks + " --spares spare.img --assume-clean" + logEvents)
	answer := s.run("ssrd grow --size 32M 2>&1")
	if s.contains(answer, "spare.img is too small"); strings.Contains(answer, "warning") {
		t.Error(answer)
	}
	s.untilEvent("spare-unusable")
	s.fails(1, "ssrd replace --spare 0", "no spare")
	s.untilState(raid.StateClean)
	s.contains(s.run("ssrd grow --size 900000T 2>&1 || true"), "warning: the member files in", "free")
}

func TestSmartdHasAFailingMemberSwappedForASpare(t *testing.T) {
	s := newSandbox(t)
	s.run("mkdir sockets; touch other.img")
	s.write("hook", s.source("internal/release/packaging/smartd-swap"))
	s.serve(twoNewDisks + " --spares spare.img --assume-clean --control sockets/data.sock")
	warn := func(disk, kind string) string {
		return fmt.Sprintf("SSRD_SOCKET_FOLDER=sockets SMARTD_DEVICE=%s SMARTD_FAILTYPE=%s sh hook", disk, kind)
	}
	s.run(warn("b.img", "Temperature") + " && " + warn("other.img", "Health"))
	if status := s.status(); len(status.Spares) != 1 {
		t.Fatalf("%+v", status)
	}
	s.run(warn("b.img", "CurrentPendingSector"))
	s.until("the spare has the slot", func() bool { return s.status().Members[1].Path == "spare.img" })
	s.fails(1, warn("a.img", "Health"), "no spare")
}

func TestSuggestedCommandsNameTheirServerWhenThereAreTwo(t *testing.T) {
	s := newSandbox(t)
	s.serve(twoNewDisks + " --assume-clean --control first.sock")
	s.contains(s.run("ssrd fail 1"), "ssrd replace 1 DISK")
	s.serve("--raid 0 --disks c.img,d.img --size 16M --socket other.sock")
	_, command, _ := strings.Cut(s.run("ssrd status --control first.sock"), "To restore its mirror: ")
	command, _, _ = strings.Cut(command, "\n")
	s.run(strings.Replace(command, "DISK", "new.img", 1))
}

func TestIOStatCountsWhatAClientDid(t *testing.T) {
	s := newSandbox(t, "qemu-io")
	s.serve(twoNewDisks + " --assume-clean")
	s.run(`qemu-io -f raw -c 'write 0 1M' -c 'write 2M 1M' "$uri"`)
	var reports []statusview.IOStat
	for line := range strings.Lines(s.run("ssrd iostat --json 0.05 2")) {
		reports = append(reports, statusview.IOStat{})
		s.must(json.Unmarshal([]byte(line), &reports[len(reports)-1]))
	}
	if len(reports) != 2 {
		t.Fatalf("%+v", reports)
	}
	writtenBytes := func(r statusview.Rates) int { return int(r.Writes.BytesPerSecond*reports[0].Seconds + 0.5) }
	if first := reports[0]; writtenBytes(first.Volume) != 2<<20 || writtenBytes(first.Disks[1].Rates) < 2<<20 || first.Volume.Writes.LatencySeconds <= 0 || first.Volume.Busy <= 0 {
		t.Errorf("since the start: %+v", first)
	}
	if reports[1].Volume != (statusview.Rates{}) {
		t.Errorf("while idle: %+v", reports[1])
	}
	s.contains(s.run("ssrd iostat"), "volume", "slot 1", "b.img")
	s.fails(1, "ssrd iostat soon", "interval")
	s.fails(1, "ssrd iostat 1 0", "count")
}

func TestASocketCanBeOpenedToAGroup(t *testing.T) {
	s := newSandbox(t)
	s.run("mkdir -m 755 open; mkdir -m 700 closed")
	serve := "ssrd serve " + twoNewDisks + " --run 'stat -c %a:%g open/s' --socket-group "
	s.fails(1, serve+"no-such-group --socket open/s", "no group")
	s.fails(1, serve+"$(id -g) --socket closed/s", "could not reach")
	s.fails(1, serve+"$(id -g)", "needs --socket")
	s.run("test ! -e a.img")
	s.contains(s.run(serve+"$(id -g) --socket open/s"), fmt.Sprint("660:", os.Getgid()))
}

func TestAFullStandardOutputHoldsUpNoStop(t *testing.T) {
	s := newSandbox(t)
	server := s.start("mkfifo full; exec 3<>full; dd if=/dev/zero of=full bs=1 oflag=nonblock || true; exec ssrd serve --socket nbd.sock " + twoNewDisks + " >full")
	s.until("the server answers", func() bool { return strings.Contains(s.run("ssrd status 2>&1 || true"), "RAID 10") })
	server.stop()
}

func TestAWantOfDescriptorsIsNotCalledASocketInUse(t *testing.T) {
	s := newSandbox(t)
	for limit := 6; limit < 12; limit++ {
		s.serve(twoNewDisks + " --control control.sock").kill()
		if answer := s.run(fmt.Sprintf("ulimit -n %d; ssrd serve --disks a.img,b.img --socket nbd.sock --control control.sock --run true 2>&1 || true", limit)); strings.Contains(answer, "in use") {
			t.Errorf("with %d descriptors: %s", limit, answer)
		}
	}
}
