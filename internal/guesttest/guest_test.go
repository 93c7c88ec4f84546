package guesttest

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"ssrd/internal/testtool"
)

const (
	memoryMiB = 352 // just enough for the default cache
	diskMiB   = 256
	// hangLimit only turns a hang into a report.
	hangLimit      = 4 * time.Minute
	kernelLogBytes = 16 << 10
	// doneMark starts the line by which testdata/init gives an exit status.
	doneMark = "guest-done "
)

// sectorBytes lists the guest's disks, from sda on.
func sectorBytes() []int { return []int{512, 512, 512, 512, 512, 4096, 4096, 4096, 4096} }

func TestInGuest(t *testing.T) {
	if testing.Short() {
		t.Skip("boots a guest")
	}
	for _, program := range []string{"fio", "mkfs.ext4", "nbd-client", "mdadm", "jq", "setpriv"} {
		testtool.Need(t, program)
	}
	scripts, err := filepath.Glob("testdata/[0-9]*.sh")
	if err != nil || len(scripts) == 0 {
		t.Fatalf("no scripts: %v", err)
	}
	g := boot(t)
	for _, script := range scripts {
		name := filepath.Base(script)
		// A script that fails leaves the guest in no state for the next.
		if !t.Run(name, func(t *testing.T) { g.runScript(t, name) }) {
			break
		}
	}
}

// guest is driven over a serial line.
type guest struct {
	keyboard io.Writer
	screen   chan string
}

func boot(t *testing.T) *guest {
	kernel, folder := cachedKernel(t), t.TempDir()
	share := filepath.Join(folder, "share")
	must(t, os.CopyFS(share, os.DirFS("testdata")))
	run(t, "", "go", "build", "-o", filepath.Join(share, "ssrd"), "ssrd/cmd/ssrd")
	must(t, os.WriteFile(filepath.Join(folder, "initrd"), initialDisk(t, kernel), 0o600))

	qemu := exec.Command(testtool.Need(t, "qemu-system-x86_64"), qemuArguments(t, kernel, folder)...)
	qemu.Dir, qemu.SysProcAttr = folder, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	keyboard, err := qemu.StdinPipe()
	must(t, err)
	screen, err := qemu.StdoutPipe()
	must(t, err)
	qemu.Stderr = qemu.Stdout
	must(t, qemu.Start())

	g := &guest{keyboard: keyboard, screen: make(chan string)}
	go func() {
		defer close(g.screen)
		for lines := bufio.NewScanner(screen); lines.Scan(); {
			g.screen <- strings.TrimRight(lines.Text(), "\r")
		}
	}()
	t.Cleanup(func() {
		_ = qemu.Process.Kill() // it may have ended
		for range g.screen {
		}
		_ = qemu.Wait()
		if log, err := os.ReadFile(filepath.Join(folder, "kernel.log")); err == nil && (t.Failed() || testing.Verbose()) {
			t.Logf("the kernel's warnings:\n%s", log[max(len(log)-kernelLogBytes, 0):])
		}
	})
	g.await(t)
	return g
}

func qemuArguments(t *testing.T, kernel, folder string) []string {
	arguments := []string{
		"-machine", "q35,accel=tcg", "-cpu", "Nehalem", "-smp", "2", "-m", fmt.Sprint(memoryMiB),
		"-nodefaults", "-no-reboot", "-display", "none", "-serial", "stdio", "-serial", "file:kernel.log",
		"-kernel", filepath.Join(kernel, "vmlinuz"), "-initrd", "initrd",
		"-append", "console=ttyS1 loglevel=5 panic=-1 no_timer_check scsi_mod.scan=manual " +
			// Hardening and self-tests are dear to emulate.
			"mitigations=off init_on_alloc=0 cryptomgr.notests nokaslr",
		"-virtfs", "local,path=/usr,mount_tag=usr,security_model=none,readonly=on,multidevs=remap",
		"-virtfs", "local,path=share,mount_tag=share,security_model=none,readonly=on",
		"-device", "virtio-scsi-pci",
	}
	for id, sector := range sectorBytes() {
		name := fmt.Sprint("disk", id)
		must(t, os.WriteFile(filepath.Join(folder, name), nil, 0o600))
		must(t, os.Truncate(filepath.Join(folder, name), diskMiB<<20))
		arguments = append(arguments,
			"-drive", fmt.Sprintf("if=none,id=%s,file=%[1]s,format=raw,cache=unsafe,discard=unmap,detect-zeroes=unmap", name),
			"-device", fmt.Sprintf("scsi-hd,drive=%s,scsi-id=%d,logical_block_size=%d,physical_block_size=%[3]d", name, id, sector))
	}
	return arguments
}

func (g *guest) runScript(t *testing.T, name string) {
	_, err := fmt.Fprintln(g.keyboard, name)
	must(t, err)
	g.await(t)
}

// await logs what the guest prints until it reports an exit status.
func (g *guest) await(t *testing.T) {
	for deadline := time.After(hangLimit); ; {
		select {
		case <-deadline:
			t.Fatal("the guest hangs")
		case line, open := <-g.screen:
			status, done := strings.CutPrefix(line, doneMark)
			switch {
			case !open:
				t.Fatal("the guest has stopped")
			case done && status == "0":
				return
			case done:
				t.Fatalf("exit status %s", status)
			case line != "":
				t.Log(line)
			}
		}
	}
}
