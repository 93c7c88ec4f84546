//go:build boot

package boottest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"
)

const (
	// imageFolder needs a new number when image.sh changes.
	imageFolder = "debian-image-2"
	repository  = "../../.."
	diskBytes   = 128 << 20
	// hangLimit only turns a hang into a report.
	hangLimit = 5 * time.Minute
)

// image has vmlinuz and root.img. share.img in work has the package and the scripts.
var image, work string

func TestMain(m *testing.M) {
	err := prepare()
	status := 1
	if err == nil {
		status = m.Run()
	}
	if err = errors.Join(err, os.RemoveAll(work)); err != nil {
		fmt.Fprintln(os.Stderr, err)
	}
	os.Exit(status)
}

func run(words ...string) error {
	if output, err := exec.Command(words[0], words[1:]...).CombinedOutput(); err != nil {
		return fmt.Errorf("%q: %w\n%s", words, err, output)
	}
	return nil
}

func prepare() error {
	cache, err := os.UserCacheDir()
	if err != nil {
		return err
	}
	image = filepath.Join(cache, "ssrd", imageFolder)
	if _, err := os.Stat(image); err != nil {
		if err := run("./image.sh", image); err != nil {
			return err
		}
	}
	if work, err = os.MkdirTemp("", "ssrd-boot-"); err != nil {
		return err
	}
	share := filepath.Join(work, "share")
	return errors.Join(
		os.CopyFS(share, os.DirFS("testdata")),
		run("cp", "../guesttest/testdata/common.sh", share),
		extractManual("setup.md", share),
		extractManual("virtual-machines.md", share),
		run("env", "ARCHES=amd64", "FORMATS=deb", "DIST="+share, repository+"/internal/release/packaging/build.sh"),
		run("/sbin/mke2fs", "-q", "-t", "ext4", "-O", "^has_journal", "-d", share, filepath.Join(work, "share.img"), "128M"))
}

// extractManual writes each marked block of a page to manual-NAME.sh.
func extractManual(name, folder string) error {
	page, err := os.ReadFile(filepath.Join(repository, "docs", name))
	for _, block := range regexp.MustCompile("(?s)<!-- boot-tested: (\\S+) -->\\s*```sh\n(.*?)```").FindAllSubmatch(page, -1) {
		err = errors.Join(err, os.WriteFile(filepath.Join(folder, "manual-"+string(block[1])+".sh"), block[2], 0o644))
	}
	return err
}

// machine is a host whose disks last from one boot to the next.
type machine struct {
	*testing.T
	folder string
}

func (m machine) must(err error) {
	m.Helper()
	if err != nil {
		m.Fatal(err)
	}
}

// newMachine returns a host on which the manual has been followed, with disks a to d.
func newMachine(t *testing.T) machine {
	m := machine{T: t, folder: t.TempDir()}
	m.must(run("cp", "--sparse=always", filepath.Join(image, "root.img"), m.folder))
	m.must(run("/sbin/debugfs", "-w", "-R", "write testdata/scenario.service /etc/systemd/system/scenario.service", filepath.Join(m.folder, "root.img")))
	m.resize("abcde", diskBytes)
	m.boot("install", "abcd")
	return m
}

// resize sets the size of the disks, each named by a letter.
func (m machine) resize(disks string, sizeBytes int) {
	for _, disk := range disks {
		m.must(run("truncate", "-s", fmt.Sprint(sizeBytes), filepath.Join(m.folder, string(disk))))
	}
}

// boot runs a script with these disks connected, and then a reboot, which must be clean.
func (m machine) boot(script, disks string, kernelOptions ...string) {
	m.Helper()
	arguments := []string{
		"-machine", "q35,accel=tcg", "-cpu", "Nehalem", "-smp", "2", "-m", "768", "-nodefaults", "-no-reboot", "-display", "none",
		"-serial", "stdio", "-serial", "file:console.log", "-kernel", filepath.Join(image, "vmlinuz"),
		"-append", "root=/dev/nvme0n1 rw console=ttyS1 quiet systemd.show_status=1 panic=-1 no_timer_check mitigations=off " +
			"init_on_alloc=0 cryptomgr.notests nokaslr norandmaps systemd.log_color=0 systemd.wants=scenario.service scenario=" + script + " " + strings.Join(kernelOptions, " "),
		"-drive", "if=none,id=root,format=raw,cache=unsafe,file=root.img", "-device", "nvme,drive=root,serial=root",
		"-drive", "if=virtio,format=raw,readonly=on,file=" + filepath.Join(work, "share.img"), "-device", "virtio-scsi-pci",
	}
	for _, disk := range disks {
		// They pose as SSDs, so that the device gets several connections.
		arguments = append(arguments, "-drive", fmt.Sprintf("if=none,id=%c,file=%[1]c,format=raw,cache=unsafe,discard=unmap", disk),
			"-device", fmt.Sprintf("scsi-hd,drive=%c,serial=%[1]c,scsi-id=%d,rotation_rate=1", disk, disk-'a'))
	}
	ctx, cancel := context.WithTimeout(m.Context(), hangLimit)
	defer cancel()
	qemu := exec.CommandContext(ctx, "qemu-system-x86_64", arguments...)
	qemu.Dir, qemu.SysProcAttr = m.folder, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	output, err := qemu.CombinedOutput()
	console, _ := os.ReadFile(filepath.Join(m.folder, "console.log")) // QEMU may not have got that far
	m.Logf("%s, with disks %s:\n%s", script, disks, output)
	trouble := regexp.MustCompile(`(?i).*(ordering cycle|timed out waiting|timed out\.|timed out, issuing|I/O error|failed unmounting|device-mapper: thin.*(error|abort)|EXT4-fs error).*`).Find(console)
	if err != nil || trouble != nil || !strings.Contains(string(output), "scenario passed") {
		m.Fatalf("%s failed (%v) %s\nthe console's last words:\n%s", script, err, trouble, console[max(len(console)-2500, 0):])
	}
}
