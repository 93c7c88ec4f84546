//go:build ceph

package guesttest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"ssrd/internal/rig/guest"
	"ssrd/internal/rig/testtool"
)

// TestCeph has two guests contend for one array on RBD images, as docs/remote-members.md describes.
func TestCeph(t *testing.T) {
	for _, program := range []string{"ceph", "ceph-mon", "ceph-osd", "monmaptool", "rbd", "fio"} {
		testtool.Need(t, program)
	}
	c := startCluster(t)
	first, standby := bootHost(t, "first"), bootHost(t, "standby")
	first.run("map_images; start --raid 10 --assume-clean; write_round 1; verify_round 1")

	t.Log("while it lives, a second controller is kept out")
	standby.run("is_kept_out")
	first.run("verify_round 1; write_round 2")
	c.wantBlocklisted(0)

	t.Log("the standby takes over from a frozen controller, which cannot write when it wakes")
	first.signal(syscall.SIGSTOP)
	standby.run("await map_images; start; verify_round 2; write_round 3")
	c.wantBlocklisted(1)
	first.signal(syscall.SIGCONT)
	first.run("cannot_write")
	standby.run("restart; verify_round 3; scrubs_clean")

	t.Log("a standby takes over from a dead controller")
	standby.signal(syscall.SIGKILL)
	bootHost(t, "third").run("await map_images; start; verify_round 3; scrubs_clean")
	c.wantBlocklisted(2)
}

// cluster is one monitor and one OSD on loopback, with four images.
type cluster struct {
	t      *testing.T
	folder string
}

const clusterID = "5f1a7c52-3d0b-4e86-9a41-6c2e8b7d9f30"

var monitor = fmt.Sprintf("[v2:%s:43300,v1:%[1]s:43301]", guest.HostAddress)

// clientSettings are the guests' too, which have no udev.
var clientSettings = fmt.Sprintf(`[global]
fsid = %s
mon host = %s
auth cluster required = none
auth service required = none
auth client required = none
rbd default map options = noudev
`, clusterID, monitor)

const daemonSettings = `public addr = %[1]s
cluster addr = %[1]s
run dir = %[2]s
crash dir = %[2]s
log file = %[2]s/$name.log
mon cluster log file = %[2]s/cluster.log
mon data = %[2]s/mon
mon data avail crit = 1
osd data = %[2]s/osd
osd pool default size = 1
osd crush chooseleaf type = 0
osd memory target = 939524096
bluestore block size = 4294967296
`

func startCluster(t *testing.T) cluster {
	c := cluster{t, t.TempDir()}
	settings := clientSettings + fmt.Sprintf(daemonSettings, guest.HostAddress, c.folder)
	if err := os.WriteFile(filepath.Join(c.folder, "ceph.conf"), []byte(settings), 0o600); err != nil {
		t.Fatal(err)
	}
	c.run("mkdir mon osd")
	c.run("monmaptool --create --fsid " + clusterID + " --addv a " + monitor + " monmap")
	c.run("ceph-mon --id a --mkfs --monmap monmap")
	c.start("ceph-mon --id a --foreground")
	c.run("ceph osd new " + clusterID)
	c.run("ceph-osd --id 0 --mkfs --osd-uuid " + clusterID)
	c.start("ceph-osd --id 0 --foreground")
	c.run("ceph osd pool create members 8")
	c.run("rbd pool init members")
	for _, image := range []string{"a", "b", "c", "d"} {
		c.run("rbd create --size 128M members/" + image)
	}
	t.Log(c.run("ceph --version"))
	return c
}

func (c cluster) command(ctx context.Context, line string) *exec.Cmd {
	words := strings.Fields(line)
	command := exec.CommandContext(ctx, words[0], words[1:]...)
	command.Dir, command.Env = c.folder, append(os.Environ(), "CEPH_CONF="+filepath.Join(c.folder, "ceph.conf"))
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return command
}

func (c cluster) run(line string) string {
	ctx, cancel := context.WithTimeout(c.t.Context(), hangLimit)
	defer cancel()
	output, err := c.command(ctx, line).CombinedOutput()
	if err != nil {
		c.t.Fatalf("%s: %v\n%s", line, err, output)
	}
	return string(output)
}

func (c cluster) start(line string) {
	daemon := c.command(c.t.Context(), line)
	if err := daemon.Start(); err != nil {
		c.t.Fatal(err)
	}
	c.t.Cleanup(func() { _ = daemon.Wait() }) // the end of the context has killed it
}

func (c cluster) wantBlocklisted(clients int) {
	if list := c.run("ceph osd blocklist ls"); !strings.Contains(list, fmt.Sprintf("listed %d entries", clients)) {
		c.t.Fatalf("want %d clients on the blocklist, which has:\n%s", clients, list)
	}
}

// host is a guest that can reach the cluster.
type host struct {
	t     *testing.T
	guest *guest.Guest
}

func bootHost(t *testing.T, name string) host {
	config := prepare(t)
	config.Disks, config.MemoryMiB, config.ReachesHost = nil, 768, true
	config.Print = func(line string) { t.Logf("%s: %s", name, line) }
	if err := os.WriteFile(filepath.Join(config.Folder, "share", "ceph.conf"), []byte(clientSettings), 0o600); err != nil {
		t.Fatal(err)
	}
	return host{t, boot(t, config)}
}

func (h host) run(commands string) {
	h.t.Helper()
	runInGuest(h.t, h.guest, ". /share/ceph.sh; "+commands)
}

func (h host) signal(signal syscall.Signal) {
	if err := h.guest.Signal(signal); err != nil {
		h.t.Fatal(err)
	}
}
