package launch

import (
	"bufio"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"ssrd/benchmarks/internal/fio"
	"ssrd/benchmarks/modeldisk"
	"ssrd/internal/rig/guest"
	"ssrd/internal/rig/testtool"
)

//go:embed guest.sh
var guestFunctions string

// GuestConfig describes a Guest.
type GuestConfig struct {
	MemoryMiB int
	// Functions are bash for every command, besides those of guest.sh.
	Functions string
	// Files are copied to /share, which is on the PATH, each under its key.
	Files map[string]string
}

// Guest runs kernel devices on model disks in virtual time. That needs neither root nor the
// host's drivers, and the host's load does not matter.
type Guest struct {
	group  *Group
	guest  *guest.Guest
	screen strings.Builder
	// resultDisk brings fio's logs out, since the serial line is slow.
	resultDisk string
}

// Boot starts a guest that ends with the group.
func (g *Group) Boot(config GuestConfig) (v *Guest, err error) {
	v = &Guest{group: g, resultDisk: g.Path()}
	folder := g.Path()
	if err := errors.Join(MakeSparse(v.resultDisk, 1<<30), g.fillShare(filepath.Join(folder, "share"), config)); err != nil {
		return nil, err
	}
	v.guest, err = guest.Boot(g.ctx, guest.Config{
		Folder: folder, MemoryMiB: config.MemoryMiB, VirtualTime: true,
		Disks: []guest.Disk{{Source: v.resultDisk, SectorBytes: 512}},
		Print: func(line string) { fmt.Fprintln(&v.screen, line) },
	})
	if err != nil {
		return nil, err
	}
	g.cleanUps = append(g.cleanUps, func() error { v.guest.Close(); return nil })
	return v, nil
}

func (g *Group) fillShare(share string, config GuestConfig) error {
	err := errors.Join(os.MkdirAll(share, 0o755),
		testtool.Build(g.ctx, "ssrd/benchmarks/servedisk", filepath.Join(share, "servedisk")),
		os.WriteFile(filepath.Join(share, "logged-fio"), []byte(fio.Script), 0o644),
		os.WriteFile(filepath.Join(share, "functions"), []byte(guestFunctions+config.Functions), 0o644))
	for name, path := range config.Files {
		if output, copyErr := exec.CommandContext(g.ctx, "cp", "--sparse=always", "--", path, filepath.Join(share, name)).CombinedOutput(); copyErr != nil {
			err = errors.Join(err, fmt.Errorf("%w: %s", copyErr, output))
		}
	}
	return err
}

// ServeCommand is the guest's command that serves blank disks under these numbers.
func ServeCommand(kind modeldisk.Kind, sizeBytes int64, numbers string) string {
	return fmt.Sprintf("for i in %s; do serve_disk $i %d -model %v -slowdown %d -shrink %d -forget %d -filler %d; done",
		numbers, sizeBytes, kind.Model, max(kind.Slowdown, 1), max(kind.Shrink, 1), kind.ForgetBytes, kind.Filler)
}

// Run has bash run one line, and returns what it printed.
func (v *Guest) Run(command string) (string, error) {
	v.screen.Reset()
	if err := v.guest.Run(v.group.ctx, ". /share/functions; "+command); err != nil {
		return "", fmt.Errorf("%s: %w: %s%s", command, err, &v.screen, v.guest.KernelLog())
	}
	return v.screen.String(), nil
}

// Fio runs jobs, given as fio's own options.
func (v *Guest) Fio(jobs string) (fio.Result, error) {
	remarks, err := v.Run("run_fio " + jobs)
	if err != nil {
		return fio.Result{}, err
	}
	fmt.Fprint(os.Stderr, remarks)
	disk, err := os.Open(v.resultDisk)
	if err != nil {
		return fio.Result{}, err
	}
	defer func() { _ = disk.Close() }()
	text, err := bufio.NewReader(disk).ReadString(0)
	if err != nil {
		return fio.Result{}, fmt.Errorf("fio's results: %w", err)
	}
	return fio.Parse(strings.TrimSuffix(text, "\x00"))
}
