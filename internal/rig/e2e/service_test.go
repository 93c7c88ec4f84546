package e2e

import (
	"encoding/json"
	"io"
	"net"
	"net/http"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"ssrd/internal/base/shellquote"
)

func TestRunExitsWithTheCommandsStatus(t *testing.T) {
	s := newSandbox(t, "nbdinfo")
	if output := s.run("ssrd serve " + twoNewDisks + ` --run 'nbdinfo --size "$uri"'`); output != "16777216\n" {
		t.Errorf("the output is %q, not the command's alone", output)
	}
	s.fails(7, "ssrd serve --disks a.img,b.img --run 'exit 7'")

	// The volume outlasts a command that takes its time to stop.
	p := s.start(`exec ssrd serve --disks a.img,b.img --run 'trap "nbdinfo --size \"$uri\"; exit 9" TERM; echo begun; while sleep 0.05; do :; done'`)
	s.until("the command runs", func() bool { return p.stdout.String() != "" })
	p.signal(syscall.SIGTERM)
	if status := p.wait(); status != 9 || p.stdout.String() != "begun\n16777216\n" {
		t.Errorf("exit status %d after %q", status, &p.stdout)
	}
	if left := s.run(`find "$TMPDIR" -type s -o -type l -o -name 'ssrd-*'`); left != "" {
		t.Errorf("left behind: %s", left)
	}
}

func TestPrintedCommandsWorkWhenPasted(t *testing.T) {
	s := newSandbox(t, "nbdinfo")
	odd := shellquote.Join(`it's a $name; & +100% #?é`)
	server := s.startServer("exec ssrd serve " + twoNewDisks + " --listen 127.0.0.1:0 --socket " + odd + " --name " + odd + " --control c" + odd)
	commands := regexp.MustCompile(`(?m)^  (nbdinfo|ssrd) .*`).FindAllString(server.stdout.String(), -1)
	if len(commands) != 3 {
		t.Fatal(&server.stdout)
	}
	for _, command := range commands {
		s.contains(s.run("cd /; "+strings.Replace(command, "--watch", "", 1)), "16")
	}
}

func TestDefaultAddressAndThoseBeyondLoopback(t *testing.T) {
	s := newSandbox(t, "nbdinfo", "ip")
	s.needNamespaces()
	const apart = "unshare --map-root-user --net "
	for _, address := range []string{"0.0.0.0:10809", ":10809", "[::]"} {
		s.refuses(apart+briefly+twoNewDisks+" --listen "+address, "--insecure", "--tls-ca")
	}
	s.refuses(apart+"ssrd serve "+twoNewDisks+" --socket ''", "--socket is empty")
	s.run(apart + briefly + twoNewDisks + " --listen 0.0.0.0 --insecure")
	s.write("script", `ip link set lo up; mkfifo banner; ssrd serve --disks a.img,b.img >banner &
		read -r line <banner; nbdinfo --size nbd://127.0.0.1:10809
		ssrd serve --raid 0 --disks x.img,y.img --size 16M 2>&1 || test ! -e x.img
		kill -INT $!; wait $!`)
	s.contains(s.run(apart+"sh -e script"), "16777216", "address already in use")
}

func TestSeveralServers(t *testing.T) {
	s := newSandbox(t)
	s.fails(3, "ssrd status --check", "no server is running")
	first := s.serve(twoNewDisks)
	second := s.startServer("umask 0; exec ssrd serve --raid 10 --disks x.img,y.img --size 16M --socket other.sock --control second")
	if modes := s.run(`stat -Lc %a nbd.sock other.sock "$XDG_RUNTIME_DIR"/ssrd/*`); modes != strings.Repeat("600\n", 4) {
		t.Errorf("the sockets have modes %q", modes)
	}
	s.fails(1, "ssrd fail 0", "2 servers", "a.img", "--control "+s.path("second"))
	s.fails(1, "ssrd status --control nbd.sock", "not its --control socket")
	s.contains(s.run("ssrd status --control second"), "x.img")
	s.contains(s.run("SSRD_CONTROL=second ssrd status"), "x.img")
	s.contains(s.run("ssrd serve --raid 0 --disks p.img,q.img --size 16M --run 'ssrd status'"), "p.img")
	first.kill()
	s.contains(s.run("cd /; ssrd status"), "CLEAN", "x.img")
	second.kill()
	s.serve("--disks a.img,b.img --control second").stop()
	s.run(`rmdir "$XDG_RUNTIME_DIR"/ssrd`)
}

func TestSystemdIsToldOfReadinessAndTheLogIsQuiet(t *testing.T) {
	s := newSandbox(t)
	s.contains(s.run(briefly+twoNewDisks+" --log-format json 2>&1"), `"level":"INFO"`)
	systemd, err := net.ListenPacket("unixgram", s.path("notify"))
	s.must(err)
	defer func() { _ = systemd.Close() }()
	s.must(systemd.SetDeadline(time.Now().Add(patience)))
	expect := func(want string) {
		message := make([]byte, 100)
		length, _, err := systemd.ReadFrom(message)
		s.must(err)
		s.contains(string(message[:length]), want)
	}
	server := s.start("NOTIFY_SOCKET=$PWD/notify exec ssrd serve --disks a.img,b.img --socket nbd.sock")
	expect("READY=1")
	_, err = s.dial().WriteAt(make([]byte, 4096), 0)
	s.must(err)
	server.stop()
	expect("STOPPING=1")
	if log := server.stderr.String(); log != "" {
		t.Errorf("all was well, yet it logged:\n%s", log)
	}
}

func TestServerOutlivesItsLogReader(t *testing.T) {
	s := newSandbox(t)
	s.run(briefly + twoNewDisks)
	s.run(`mkfifo log; (: <log; touch gone) &
		ssrd serve --disks a.img,b.img --run 'until test -e gone; do sleep 0.01; done; ssrd fail 0 && ssrd status' 2>log`)
}

func TestSettingsFromFilesAndVariables(t *testing.T) {
	s := newSandbox(t)
	s.write("ssrd.toml", "raid = '1/0'\r\ndisks = ['a.img', 'b.img']\r\nsize = '16M'\r\nchunk = '8K'\r\ncache = '1M'\r\nname = 'file'\r\n")
	s.contains(s.run("SSRD_CACHE=2M SSRD_NAME=variable SSRD_RUN='ssrd status' ssrd serve --config ssrd.toml --name flag"),
		"16 MiB, RAID 10 on 2 disks, 8.0 KiB chunks", "Cache  2.0 MiB", ":///flag?")
}

// metrics scrapes a server that was started with --metrics.
func (p *process) metrics() string {
	p.Helper()
	address := regexp.MustCompile(`http://\S+`)
	p.until("the banner names the address", func() bool { return address.MatchString(p.stdout.String()) })
	response, err := http.Get(address.FindString(p.stdout.String()))
	p.must(err)
	defer func() { _ = response.Body.Close() }()
	page, err := io.ReadAll(response.Body)
	p.must(err)
	return string(page)
}

func TestMetrics(t *testing.T) {
	s := newSandbox(t, "qemu-io", "promtool")
	s.run(makeCacheDisks)
	server := s.serve(twoNewDisks + writeBack + " --metrics 127.0.0.1:0")
	s.run(`qemu-io -f raw "$uri" -c 'write 0 1M' -c 'read 0 4k' -c 'read 0 4k'; ssrd fail 1`)
	page := server.metrics()
	s.contains(page, `ssrd_state{state="degraded"} 1`, `ssrd_state{state="clean"} 0`, `ssrd_member_state{slot="1",state="failed"} 1`,
		`ssrd_request_bytes_total{command="write"} 1.048576e+06`, `ssrd_request_duration_seconds_count{command="write"} 1`, "ssrd_read_hit_bytes_total")
	s.write("page", page)
	s.run("promtool check metrics <page")

	// A rule or a page about a metric that is not there would never be noticed.
	named := regexp.MustCompile(`\bssrd_\w+`)
	manual := s.source("docs/monitoring.md")
	s.contains(page, named.FindAllString(s.source("internal/release/packaging/alerts.yml")+manual, -1)...)
	for _, match := range regexp.MustCompile(`# TYPE (ssrd_\w+)`).FindAllStringSubmatch(page, -1) {
		if !strings.Contains(manual, "`"+match[1]+"`") {
			t.Errorf("docs/monitoring.md lacks %s", match[1])
		}
	}
}

func TestWatchOutlastsARestart(t *testing.T) {
	s := newSandbox(t)
	server := s.serve(twoNewDisks)
	view, feed := s.start("exec ssrd status --watch --interval 20ms"), s.start("exec ssrd status --watch --interval 20ms --json")
	shows := func(word string) {
		s.until("the view shows "+word, func() bool { return strings.Contains(view.stdout.String(), word) })
	}
	shows("B/s")
	s.until("the feed has a line", func() bool { return strings.Contains(feed.stdout.String(), "\n") })
	server.stop()
	shows("NO SERVER")
	s.serve("--disks a.img --degraded")
	shows("DEGRADED")
	view.stop()
	feed.stop()
	for line := range strings.Lines(feed.stdout.String()) {
		if !json.Valid([]byte(line)) {
			t.Fatalf("not JSON: %s", line)
		}
	}
}

// source reads a file of the project.
func (s *sandbox) source(name string) string {
	s.Helper()
	content, err := os.ReadFile(repository + "/" + name)
	s.must(err)
	return string(content)
}

func TestCheckWritesNothingAndWorksBesideTheServer(t *testing.T) {
	s := newSandbox(t)
	s.contains(s.run("ssrd serve --check "+twoNewDisks+" --socket nbd.sock --record log; test -z \"$(ls)\""), "would create")
	s.serve(twoNewDisks)
	s.contains(s.run("ssrd serve --check --disks b.img,a.img --socket nbd.sock"), "would serve", s.status().UUID)
	for flags, word := range map[string]string{
		"--raid 0": "RAID 10", "--cache 0": "--cache", "--listen 0.0.0.0": "--insecure", "--metrics x:y": "--metrics",
		"--socket absent/s": "--socket", "--control a.img": "--control", "--record a.img": "--record", "--attach sda": "/dev/nbd0",
		"--on-event 'mail \"'": "--on-event", "--prefetch lstm --model absent": "absent", "--log-level loud": "--log-level",
	} {
		s.fails(1, "ssrd serve --check --disks a.img,b.img "+flags, word)
	}
	s.write("left.yaml", "check: true")
	s.fails(1, "ssrd serve --config left.yaml", "unknown key")
}

func TestUUIDPicksItsMembersAndNeverCreates(t *testing.T) {
	s := newSandbox(t)
	uuid := strings.TrimSpace(s.run("ssrd serve " + twoNewDisks + ` --run 'ssrd status --json' | grep -om1 '[0-9a-f-]\{36\}'`))
	s.run(briefly + "--raid 0 --disks x.img,y.img --size 16M --checksums=false; truncate -s 20M p.img q.img; md5sum [xypq].img >sums")
	s.contains(s.run("ssrd serve --uuid "+uuid+" --disks x.img,b.img,p.img,y.img,a.img --run 'ssrd status'"), "CLEAN", "a.img", "b.img")
	s.fails(1, briefly+"--uuid "+uuid+" --raid 10 --disks p.img,q.img", "no disk of the array")
	s.run("md5sum -c sums")
	s.contains(s.run("ssrd examine --json a.img"), `"checksums": true`)
	s.contains(s.run("ssrd examine --json x.img"), `"checksums": false`)
}

func TestEventsReachTheCommand(t *testing.T) {
	s := newSandbox(t)
	const hook = ` --on-event 'echo "$SSRD_EVENT $SSRD_EVENT_SLOT $SSRD_EVENT_DISK" >>events' `
	s.run("ssrd serve " + twoNewDisks + hook + "--run 'ssrd test-event && ssrd scrub && ssrd fail 1'")
	s.run(briefly + hook + "--disks a.img")
	if events := s.read("events"); !strings.HasPrefix(events, "test  \nscrub-finished  \nmember-failed 1 b.img\nmember-failed 1 ") {
		t.Errorf("the events were:\n%s", events)
	}
	s.fails(1, "ssrd serve --disks a.img --on-event 'echo no mailer; false' --run 'ssrd test-event'", "no mailer")
	s.fails(1, "ssrd serve --disks a.img --run 'ssrd test-event'", "no --on-event")
}
