package main

import (
	_ "embed"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"ssrd/benchmarks/internal/launch"
	"ssrd/benchmarks/modeldisk"
	"ssrd/internal/rig/guest"
)

// guestSlowdown keeps the guest's processor from being the limit.
const guestSlowdown = 25

//go:embed guest.sh
var guestFunctions string

// mdSetting is a layout of md's RAID 10, the read-ahead of its device, and its chunk.
type mdSetting struct {
	layout       string
	readAheadMiB int
	chunkMiB     int // zero for mdadm's 512 KiB
}

func (s mdSetting) name() string {
	if s.chunkMiB == 0 {
		return fmt.Sprintf("md %s, %d MiB", s.layout, s.readAheadMiB)
	}
	return fmt.Sprintf("md %s, %d MiB, chunks of %d MiB", s.layout, s.readAheadMiB, s.chunkMiB)
}

func (s mdSetting) command() string {
	return fmt.Sprintf("chunk_kib=%d on_md %s %d", max(s.chunkMiB<<10, 512), s.layout, s.readAheadMiB<<10)
}

func parseMDSettings(text string) (settings []mdSetting, err error) {
	form := regexp.MustCompile(`^([nfo]2):(\d{1,3})(?::(\d{1,3}))?$`)
	for item := range strings.SplitSeq(text, ",") {
		parts := form.FindStringSubmatch(item)
		if parts == nil {
			return nil, fmt.Errorf("-md has %q: give the layout n2, f2 or o2, MiB of read-ahead and perhaps MiB of chunk, as in f2:16 or n2:32:64", item)
		}
		// The pattern allows only digits, or nothing for the chunk.
		readAheadMiB, _ := strconv.Atoi(parts[2])
		chunkMiB, _ := strconv.Atoi(parts[3])
		settings = append(settings, mdSetting{parts[1], readAheadMiB, chunkMiB})
	}
	return settings, nil
}

// mdSuite measures md and ssrd alike: as kernel devices, through the page cache, in a
// guest. That needs neither root nor the host's drivers.
func mdSuite() suite {
	return suite{
		name: "md", title: "ssrd and Linux md on four model hard disks", columns: diskColumns(), virtualTime: true,
		loads: func(b *bench) (loads []load) {
			for _, l := range append(diskLoads(), diskLoad{name: "8 readers of files", disk: launch.HardDisk(), streams: 8, files: true}) {
				contenders := []contender{l.inGuest(b, "ssrd", "on_ssrd; cover")}
				for _, s := range b.md {
					contenders = append(contenders, l.inGuest(b, s.name(), s.command()))
				}
				loads = append(loads, load{l.name, contenders})
			}
			return loads
		},
	}
}

func (l diskLoad) inGuest(b *bench, name, makeVolume string) contender {
	return b.withRig(name, func(r *rig) ([]float64, error) {
		folder := r.Path()
		share := filepath.Join(folder, "share")
		binary, err := os.ReadFile(r.ssrd)
		if err := errors.Join(err, os.MkdirAll(share, 0o755)); err != nil {
			return nil, err
		}
		settle, measure := 2*time.Second, 4*time.Second
		steps := []string{
			guestFunctions,
			fmt.Sprint("disks ", modelDiskBytes, " ", strings.Join(l.disk.Slowed(guestSlowdown).NBDKitArgs("/share/modeldisk.so"), " ")),
			makeVolume,
		}
		if l.files {
			steps, measure = append(steps, "mount_files"), 2*measure
			err = makeFileSystem(r.ctx, filepath.Join(share, "files.img"), l.streams)
		}
		jobs := l.jobs()
		if !l.files {
			jobs = "--filename=$volume " + jobs
		}
		if l.writer {
			jobs += " --ioengine=libaio --direct=1"
		}
		settle, measure = b.lasting(guestSlowdown*settle), b.lasting(guestSlowdown*measure)
		steps = append(steps, fmt.Sprint("measure ", settle.Seconds(), " ", measure.Seconds(), " ", timed(settle, time.Hour), jobs))
		if err := errors.Join(err, modeldisk.Build(filepath.Join(share, "modeldisk.so")),
			os.WriteFile(filepath.Join(share, "ssrd"), binary, 0o755),
			os.WriteFile(filepath.Join(share, "measure"), []byte(strings.Join(steps, "\n")), 0o644)); err != nil {
			return nil, err
		}
		screen, err := r.runInGuest(folder)
		if err != nil {
			return nil, err
		}
		return l.guestFigures(screen, measure)
	})
}

func (l diskLoad) guestFigures(screen string, measured time.Duration) ([]float64, error) {
	var bytes float64
	_, rest, _ := strings.Cut(screen, "bytes ")
	_, scanErr := fmt.Sscan(rest, &bytes)
	groups, err := parseReport(rest)
	if err := errors.Join(scanErr, err); err != nil {
		return nil, fmt.Errorf("%w: %s", err, screen)
	}
	values := diskFigures(groups, guestSlowdown)
	if l.streams > 0 {
		values[0] = bytes / 1e6 / measured.Seconds() * guestSlowdown
	}
	return values, nil
}

func (r *rig) runInGuest(folder string) (string, error) {
	var screen strings.Builder
	g, err := guest.Boot(r.ctx, guest.Config{
		Folder: folder, MemoryMiB: 2048, VirtualTime: true, Print: func(line string) { fmt.Fprintln(&screen, line) },
	})
	if err != nil {
		return "", err
	}
	defer g.Close()
	if err := g.Run(r.ctx, "bash /share/measure"); err != nil {
		return "", fmt.Errorf("%w: %s", err, &screen)
	}
	return screen.String(), nil
}
