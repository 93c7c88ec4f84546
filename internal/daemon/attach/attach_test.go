package attach

import (
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"ssrd/internal/base/primed"
	"ssrd/internal/rig/bubble"
)

// What needs the NBD driver is tested in a guest; see internal/rig/guesttest.

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestNames(t *testing.T) {
	for name, want := range map[string]int{"auto": anyIndex, "/dev/nbd0": 0, "nbd12": 12} {
		if got, err := parseName(name); got != want || err != nil {
			t.Errorf("%s is %d, %v", name, got, err)
		}
	}
	for _, name := range []string{"", "/dev/sda", "/dev/nbd", "/dev/nbd0p1", "/dev/nbd01", "/dev/nbd-1", "nbd99999999999", "nbd0\n"} {
		if _, err := parseName(name); err == nil || !strings.Contains(err.Error(), "/dev/nbd0") {
			t.Errorf("%q gives %v", name, err)
		}
	}
}

func TestKernelVersions(t *testing.T) {
	for release, old := range map[string]bool{"4.19.0-27-amd64": true, "5.4.0": true, "5.14.0-70.el9": false, "6.1.0": false, "?": false} {
		if isOldKernel(release) != old {
			t.Error(release)
		}
	}
}

// writeTree makes a folder of one-line files.
func writeTree(t *testing.T, files map[string]string) string {
	folder := t.TempDir()
	for path, text := range files {
		path = filepath.Join(folder, path)
		must(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text+"\n"), 0o600)))
	}
	return folder
}

func busyHost(t *testing.T) host {
	return host{records: t.TempDir(), sysfs: writeTree(t, map[string]string{
		"nbd0/pid": "7", "nbd1/size": "0", "sda/size": "8",
		"nbd2/pid": "8", "nbd2/backend": "theirs", "nbd2/size": "0",
		"nbd3/pid": "9", "nbd3/backend": "ours", "nbd3/size": "8", "nbd3/ro": "0",
	})}
}

func TestChoice(t *testing.T) {
	h := busyHost(t)
	ours, fresh := Config{ID: "ours", SizeBytes: 4096}, Config{ID: "new", SizeBytes: 4096}
	for _, c := range []struct {
		wanted  int
		config  Config
		index   int
		resume  bool
		refusal string
	}{
		{wanted: anyIndex, config: ours, index: 3, resume: true},
		{wanted: 3, config: ours, index: 3, resume: true},
		{wanted: anyIndex, config: fresh, index: anyIndex},
		{wanted: 1, config: fresh, index: 1},
		{wanted: 1, config: Config{}, index: 1},
		{wanted: 0, config: fresh, refusal: "/dev/nbd0 is in use"},
		{wanted: 2, config: fresh, refusal: "/dev/nbd2 is in use"},
		{wanted: 1, config: ours, refusal: "--attach /dev/nbd3"},
		{wanted: 3, config: Config{ID: "ours", SizeBytes: 8192}, index: 3, resume: true},
		{wanted: 3, config: Config{ID: "ours", SizeBytes: 2048}, refusal: "larger than the volume"},
		{wanted: 2, config: Config{ID: "theirs", SizeBytes: 4096}, refusal: "was disconnected"},
		{wanted: 3, config: Config{ID: "ours", SizeBytes: 4096, ReadOnly: true}, refusal: "--read-only"},
	} {
		index, resume, err := h.choose(c.wanted, c.config)
		if c.refusal != "" && (err == nil || !strings.Contains(err.Error(), c.refusal)) ||
			c.refusal == "" && (err != nil || index != c.index || resume != c.resume) {
			t.Errorf("%+v: got %d, %v, %v", c, index, resume, err)
		}
	}
}

func TestOnlyTheRecordedDisksAndRunResume(t *testing.T) {
	h := busyHost(t)
	t.Chdir(writeTree(t, map[string]string{"a": "same", "b": "same", "copy": "same"}))
	recorded := record{ArrayID: "ours", KernelPID: "9", Run: "first", DiskIDs: []string{diskID("a"), diskID("b"), diskID("nbd://host/x")}}
	must(t, errors.Join(h.writeRecord(3, recorded), os.Rename("a", "renamed"), os.Rename("copy", "a"), os.Symlink("b", "link")))
	expect := func(refusal, lastRun string, disks ...string) {
		t.Helper()
		c := Config{ID: "ours", SizeBytes: 4096, Disks: disks, Continues: func(run string) bool { return run == lastRun }}
		if _, _, err := h.choose(anyIndex, c); (err == nil) != (refusal == "") || err != nil && !strings.Contains(err.Error(), refusal) {
			t.Errorf("%q after the %s run: %v", disks, lastRun, err)
		}
	}
	expect("", "first", "renamed")
	expect("", "first", "absent", "link")
	expect("", "first", "nbd://host:10809/x")
	expect("a copy", "first", "a", "absent", "nbd://host/y")
	expect("no longer as it was left", "second", "renamed", "b")

	recorded.KernelPID = "5" // of an earlier attachment, so it says nothing about this one
	must(t, h.writeRecord(3, recorded))
	expect("", "second", "a")
	must(t, os.WriteFile(h.recordPath(3), []byte("{"), 0o600))
	expect("cannot tell", "first", "b")
}

func TestOnlyARunThatCouldResumeTakesOverTheRecord(t *testing.T) {
	h := busyHost(t)
	t.Chdir(writeTree(t, map[string]string{"a": "same", "copy": "same"}))
	must(t, h.writeRecord(3, record{ArrayID: "ours", KernelPID: "9", Run: "first", DiskIDs: []string{diskID("a")}}))
	for _, step := range []struct{ array, disk, lastRun, run, want string }{
		{"another", "a", "first", "second", "first"},
		{"ours", "copy", "first", "second", "first"},
		{"ours", "a", "a writer", "second", "first"},
		{"ours", "a", "first", "", "first"},
		{"ours", "a", "first", "second", "second"},
	} {
		continues := func(run string) bool { return run == step.lastRun }
		must(t, h.carryOver(Config{ID: step.array, SizeBytes: 4096, Disks: []string{step.disk}, Run: step.run, Continues: continues}))
		if r, err := h.readRecord(3); err != nil || r.Run != step.want {
			t.Errorf("%+v left %+v, %v", step, r, err)
		}
	}
}

func TestBlockDevicesAreKnownByTheirSerialNumbers(t *testing.T) {
	sysfs := writeTree(t, map[string]string{
		"sda/device/wwid": "one", "sda/diskseq": "1", "sda/sda1/partition": "1", "sda/sda1/start": "2048",
		"sda/sda2/partition": "2", "sda/sda2/start": "4096",
		"sdb/device/wwid": "one", "sdb/diskseq": "2", "sdb/sdb1/partition": "1", "sdb/sdb1/start": "2048",
		"sdc/device/wwid": "two", "vda/diskseq": "3", "vdb/diskseq": "4",
	})
	for pair, same := range map[[2]string]bool{
		{"sda", "sdb"}: true, {"sda/sda1", "sdb/sdb1"}: true,
		{"sda", "sdc"}: false, {"sda/sda1", "sda/sda2"}: false, {"vda", "vdb"}: false,
	} {
		if a, b := deviceID(filepath.Join(sysfs, pair[0])), deviceID(filepath.Join(sysfs, pair[1])); (a == b) != same {
			t.Errorf("%v are %s and %s", pair, a, b)
		}
	}
}

func TestStackPutsWritersBeforeWhatTheyWriteTo(t *testing.T) {
	sysfs := writeTree(t, map[string]string{
		"nbd0/queue/rotational": "0", "nbd0/nbd0p1/partition": "1", "nbd0/nbd0p2/partition": "2",
		"nbd0/nbd0p1/holders/dm-0/holders/dm-1/size": "8", "nbd0/nbd0p2/holders/dm-0/holders/dm-1/size": "8",
	})
	var order []string
	for _, folder := range stack(filepath.Join(sysfs, "nbd0")) {
		order = append(order, nodeOf(folder))
	}
	if got := strings.Join(order, " "); got != "/dev/dm-1 /dev/dm-0 /dev/nbd0p1 /dev/nbd0p2 /dev/nbd0" {
		t.Error(got)
	}
}

func TestALinkThatWasNotTakenIsRefused(t *testing.T) {
	if _, err := offerLink(func(int) error { return nil }); !errors.Is(err, errNoRoom) {
		t.Error(err)
	}
}

func TestAnOfferWaitsForTheReceiver(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		const threadStartsAfter = 3*time.Second - receiverPoll/2
		var kernel int
		began := time.Now()
		l, err := offerLink(func(fd int) (err error) {
			kernel, err = unix.Dup(fd)
			time.AfterFunc(threadStartsAfter, func() { _, _ = unix.Read(kernel, make([]byte, 16)) })
			return err
		})
		must(t, err)
		if time.Since(began) != 3*time.Second {
			t.Errorf("returned after %v", time.Since(began))
		}
		must(t, errors.Join(l.conn.Close(), l.socket.Close(), unix.Close(kernel)))
	})
}

func TestUnreadRequestsOfADeadLinkAreDropped(t *testing.T) {
	l, kernel, err := newLink()
	must(t, err)
	_, err = unix.Write(kernel, []byte("a write that has been sent again"))
	must(t, errors.Join(err, unix.Shutdown(kernel, unix.SHUT_RDWR), unix.Close(kernel)))
	must(t, l.run(func(conn net.Conn) error {
		raw, err := conn.(primed.Conn).SyscallConn()
		must(t, err)
		_ = raw.Read(func(uintptr) bool { return false }) // a server that is busy until conn closes
		if unread, _ := io.ReadAll(conn); len(unread) > 0 {
			t.Errorf("could still read %q", unread)
		}
		return nil
	}))
}
