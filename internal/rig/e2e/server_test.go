package e2e

import (
	"encoding/json"
	"os"
	"strings"
	"syscall"

	"ssrd/internal/daemon/control"
	"ssrd/raid"
)

const (
	twoNewDisks  = "--raid 10 --disks a.img,b.img --size 16M"
	fourNewDisks = "--raid 10 --disks a.img,b.img,c.img,d.img --size 32M --chunk 64K"
)

// serve starts a server on nbd.sock, and waits until it is ready.
func (s *sandbox) serve(flags string) *process {
	s.Helper()
	return s.startServer("exec ssrd serve --socket nbd.sock " + flags)
}

func (s *sandbox) startServer(script string) *process {
	s.Helper()
	p := s.start(script)
	s.Cleanup(func() {
		if log := p.stderr.String(); s.Failed() && log != "" {
			s.Logf("the server's log:\n%s", log)
		}
	})
	s.until("the server is ready", func() bool { return p.hasEnded() || strings.Contains(p.stdout.String(), "Serving") })
	if p.hasEnded() {
		s.Fatal("did not start:", script)
	}
	return p
}

func (p *process) stop() {
	p.Helper()
	p.signal(syscall.SIGTERM)
	if status := p.wait(); status != 0 {
		p.Fatalf("exit status %d after SIGTERM", status)
	}
}

func (s *sandbox) status() (status control.Status) {
	s.Helper()
	s.must(json.Unmarshal([]byte(s.run("ssrd status --json")), &status))
	return status
}

func (s *sandbox) untilState(state raid.State) (status control.Status) {
	s.Helper()
	s.until("the array is "+string(state), func() bool {
		status = s.status()
		return status.State == state
	})
	return status
}

// serveRemote puts NAME.img behind nbdkit, as the member that remoteURI(NAME) names.
// More arguments go to nbdkit.
func (s *sandbox) serveRemote(name string, more ...string) *process {
	s.Helper()
	s.run("truncate -s 40M " + name + ".img; rm -f " + name + ".sock " + name + ".pid")
	p := s.start("exec nbdkit -f -U " + name + ".sock -P " + name + ".pid file " + name + ".img " + strings.Join(more, " "))
	s.until("nbdkit listens", func() bool {
		_, err := os.Stat(s.path(name + ".pid"))
		return err == nil
	})
	return p
}

func remoteURI(name string) string { return "'nbd+unix:///?socket=" + name + ".sock'" }
