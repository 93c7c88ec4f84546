// Package guest boots Debian's kernel under QEMU, for tests and benchmarks that need
// drivers the host may lack. The guest runs the host's own programs from a read-only
// /usr, and has no network unless it is asked for. It needs neither root nor KVM.
package guest

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
)

const (
	kernelLogBytes = 16 << 10
	// doneMark starts the line by which init gives an exit status.
	doneMark = "guest-done "
	// HostAddress is on the host's loopback, and is all that a guest with ReachesHost has a route to.
	HostAddress = "127.0.0.2"
)

// Disk is a SCSI disk. Source is a file, or an NBD URI.
type Disk struct {
	Source      string
	SectorBytes int
}

// Config describes a guest.
type Config struct {
	// Folder holds the guest's own files. Its subfolder "share" appears as /share.
	Folder    string
	MemoryMiB int
	Disks     []Disk // from sda on
	// VirtualTime gives the guest one processor whose clock counts a nanosecond for each
	// instruction, and skips idle time. What it measures does not depend on the host's load.
	VirtualTime bool
	ReachesHost bool
	// Print gets each line that the guest writes.
	Print func(line string)
}

// Guest is driven over a serial line.
type Guest struct {
	config   Config
	qemu     *exec.Cmd
	keyboard io.Writer
	screen   chan string
}

// routeToHost takes HostAddress from the guest's own loopback, and sends it to QEMU's user-mode network.
const routeToHost = "set -e; /busybox modprobe virtio_net; ip address del 127.0.0.1/8 dev lo; ip address add 127.0.0.1/32 dev lo; " +
	"echo 1 >/proc/sys/net/ipv4/conf/eth0/route_localnet; ip address add 10.0.2.15/24 dev eth0; ip link set eth0 up; " +
	"ip route add " + HostAddress + " via 10.0.2.2"

// Boot returns once the guest takes commands.
func Boot(ctx context.Context, config Config) (*Guest, error) {
	kernel, err := cachedKernel()
	if err != nil {
		return nil, err
	}
	initrd, err := initialDisk(kernel)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(os.MkdirAll(filepath.Join(config.Folder, "share"), 0o755),
		os.WriteFile(filepath.Join(config.Folder, "initrd"), initrd, 0o600)); err != nil {
		return nil, err
	}
	g := &Guest{config: config, screen: make(chan string)}
	if err := g.start(kernel); err != nil {
		return nil, err
	}
	if err = g.await(ctx); err == nil && config.ReachesHost {
		err = g.Run(ctx, routeToHost)
	}
	if err != nil {
		g.Close()
		return nil, fmt.Errorf("boot: %w\n%s", err, g.KernelLog())
	}
	return g, nil
}

func (g *Guest) start(kernel string) (err error) {
	g.qemu = exec.Command("qemu-system-x86_64", g.config.qemuArguments(kernel)...)
	g.qemu.Dir, g.qemu.SysProcAttr = g.config.Folder, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if g.keyboard, err = g.qemu.StdinPipe(); err != nil {
		return err
	}
	screen, err := g.qemu.StdoutPipe()
	if err != nil {
		return err
	}
	g.qemu.Stderr = g.qemu.Stdout
	if err := g.qemu.Start(); err != nil {
		return err
	}
	go func() {
		defer close(g.screen)
		for lines := bufio.NewScanner(screen); lines.Scan(); {
			g.screen <- strings.TrimRight(lines.Text(), "\r")
		}
	}()
	return nil
}

func (c Config) qemuArguments(kernel string) []string {
	arguments := []string{
		"-machine", "q35,accel=tcg", "-cpu", "Nehalem", "-smp", "2", "-m", fmt.Sprint(c.MemoryMiB),
		"-nodefaults", "-no-reboot", "-display", "none", "-serial", "stdio", "-serial", "file:kernel.log",
		"-kernel", filepath.Join(kernel, "vmlinuz"), "-initrd", "initrd",
		"-append", fmt.Sprint("disks=", len(c.Disks), " console=ttyS1 loglevel=5 panic=-1 no_timer_check scsi_mod.scan=manual ",
			// QEMU translates a library anew for each address at which it is mapped. When the
			// guest reuses such a page, QEMU discards the translations in quadratic time. With
			// random addresses, one store can then stall a processor into a soft lock-up.
			"norandmaps ",
			// Hardening and self-tests are dear to emulate.
			"mitigations=off init_on_alloc=0 cryptomgr.notests nokaslr"),
		"-virtfs", "local,path=/usr,mount_tag=usr,security_model=none,readonly=on,multidevs=remap",
		"-virtfs", "local,path=share,mount_tag=share,security_model=none,readonly=on",
		"-device", "virtio-scsi-pci",
	}
	if c.VirtualTime {
		arguments = append(arguments, "-smp", "1", "-icount", "shift=0,sleep=off")
	}
	if c.ReachesHost {
		arguments = append(arguments, "-netdev", "user,id=host,ipv6=off", "-device", "virtio-net-pci,netdev=host,romfile=")
	}
	for id, disk := range c.Disks {
		arguments = append(arguments,
			"-drive", fmt.Sprintf("if=none,id=disk%d,file=%s,format=raw,cache=unsafe,discard=unmap,detect-zeroes=unmap", id, strings.ReplaceAll(disk.Source, ",", ",,")),
			"-device", fmt.Sprintf("scsi-hd,drive=disk%d,scsi-id=%[1]d,logical_block_size=%d,physical_block_size=%[2]d", id, disk.SectorBytes))
	}
	return arguments
}

// Run has bash run one line, which must succeed.
func (g *Guest) Run(ctx context.Context, command string) error {
	if _, err := fmt.Fprintln(g.keyboard, command); err != nil {
		return err
	}
	return g.await(ctx)
}

func (g *Guest) await(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return fmt.Errorf("no answer from the guest: %w", ctx.Err())
		case line, open := <-g.screen:
			status, done := strings.CutPrefix(line, doneMark)
			switch {
			case !open:
				return errors.New("the guest has stopped")
			case done && status == "0":
				return nil
			case done:
				return fmt.Errorf("exit status %s", status)
			case line != "":
				g.config.Print(line)
			}
		}
	}
}

// KernelLog returns the last of the kernel's warnings.
func (g *Guest) KernelLog() string {
	log, _ := os.ReadFile(filepath.Join(g.config.Folder, "kernel.log")) // QEMU may not have got that far
	return string(log[max(len(log)-kernelLogBytes, 0):])
}

// Signal goes to QEMU, which can thus be frozen and woken.
func (g *Guest) Signal(signal syscall.Signal) error { return g.qemu.Process.Signal(signal) }

// Close cuts the guest's power.
func (g *Guest) Close() {
	_ = g.qemu.Process.Kill() // it may have ended
	for range g.screen {
	}
	_ = g.qemu.Wait()
}
