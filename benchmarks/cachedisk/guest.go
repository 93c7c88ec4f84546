package main

import (
	"bufio"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"ssrd/benchmarks/internal/launch"
	"ssrd/benchmarks/modeldisk"
	"ssrd/internal/rig/guest"
)

//go:embed guest.sh
var guestFunctions string

// guestContenders leave out streams: the peers read ahead only through the page cache,
// which the suite "md" of benchmarks/compare measures.
func guestContenders(binary string) []contender {
	return []contender{
		inGuest("ssrd", binary, "ssrd", writeLoad, syncLoad, readLoad),
		// bcache's default cutoff keeps a scan out of the cache, but the interleaved writers too.
		inGuest("bcache", binary, "bcache 0 40", writeLoad, syncLoad),
		inGuest("bcache", binary, "bcache 4194304 40", readLoad),
		inGuest("bcache, eager", binary, "bcache 0 0", writeLoad),
		inGuest("dm-writecache", binary, "writecache", writeLoad, syncLoad),
	}
}

// guestVolume is a kernel device in a guest that keeps virtual time.
type guestVolume struct {
	ctx    context.Context
	guest  *guest.Guest
	screen strings.Builder
	// kind is the end of the names of its functions in guest.sh, and their arguments.
	kind string
	// logDisk brings fio's logs out, since the serial line is slow.
	logDisk string
}

func inGuest(name, binary, kind string, loads ...loadKind) contender {
	return contender{name: name, cached: true, loads: loads, with: func(ctx context.Context, s setting, measure func(volume) error) error {
		return launch.With(ctx, func(g *launch.Group) (err error) {
			v := &guestVolume{ctx: ctx, kind: kind, logDisk: g.Path()}
			folder := g.Path()
			if err := errors.Join(launch.MakeSparse(v.logDisk, gib), fillShare(filepath.Join(folder, "share"), binary, s)); err != nil {
				return err
			}
			v.guest, err = guest.Boot(ctx, guest.Config{
				// The model disks keep in memory what is written to them.
				Folder: folder, MemoryMiB: int(1536 + 32*gib/mib/int64(s.shorten)), VirtualTime: true,
				Disks: []guest.Disk{{Source: v.logDisk, SectorBytes: 512}},
				Print: func(line string) { fmt.Fprintln(&v.screen, line) },
			})
			if err != nil {
				return err
			}
			defer v.guest.Close()
			if err := v.run("serve_disks; create_" + kind + "; start_" + kind); err != nil {
				return err
			}
			return measure(v)
		})
	}}
}

func fillShare(share, binary string, s setting) error {
	program, err := os.ReadFile(binary)
	if err := errors.Join(err, os.MkdirAll(share, 0o755)); err != nil {
		return err
	}
	const plugin = "/share/modeldisk.so"
	settings := fmt.Sprintf("hard_disk=(%d %s)\nssd=(%d %s)\nmemory_cache=%d\n",
		s.sized(hardDiskBytes), strings.Join(s.hardDisk().NBDKitArgs(plugin), " "),
		s.sized(ssdBytes), strings.Join(s.ssd().NBDKitArgs(plugin), " "), s.memoryCacheBytes)
	return errors.Join(modeldisk.Build(filepath.Join(share, "modeldisk.so")),
		os.WriteFile(filepath.Join(share, "ssrd"), program, 0o755),
		os.WriteFile(filepath.Join(share, "logged-fio"), []byte(fioScript), 0o644),
		os.WriteFile(filepath.Join(share, "functions"), []byte(settings+guestFunctions), 0o644))
}

func (v *guestVolume) run(command string) error {
	v.screen.Reset()
	if err := v.guest.Run(v.ctx, ". /share/functions; "+command); err != nil {
		return fmt.Errorf("%s: %w: %s%s", command, err, &v.screen, v.guest.KernelLog())
	}
	return nil
}

func (v *guestVolume) restart() error { return v.run("stop_" + v.kind + "; start_" + v.kind) }

func (v *guestVolume) fio(jobs string) (map[string]requests, error) {
	if err := v.run("measure " + jobs); err != nil {
		return nil, err
	}
	fmt.Fprint(os.Stderr, v.screen.String()) // how busy the processor was
	disk, err := os.Open(v.logDisk)
	if err != nil {
		return nil, err
	}
	defer func() { _ = disk.Close() }()
	logs, err := bufio.NewReader(disk).ReadString(0)
	if err != nil {
		return nil, fmt.Errorf("fio's logs: %w", err)
	}
	return parseLogs(strings.TrimSuffix(logs, "\x00"))
}
