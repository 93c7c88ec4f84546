package main

import (
	_ "embed"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"ssrd/benchmarks/internal/launch"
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

// mdSuite measures md and ssrd alike: as kernel devices, through the page cache, in a guest.
func mdSuite() suite {
	return suite{
		name: "md", title: "ssrd and Linux md on four model hard disks", columns: diskColumns(), virtualTime: true,
		loads: func(b *bench) (loads []load) {
			for _, l := range append(diskLoads(), diskLoad{name: "8 readers of files", streams: 8, files: true}) {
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
		files, measure, jobs := map[string]string{}, 4*time.Second, "--fadvise_hint=0 "
		steps := []string{launch.ServeCommand(b.hardDisk(guestSlowdown), modelDiskBytes, "0 1 2 3"), makeVolume}
		if b.plugin != "" {
			files["plugin.so"], steps[0] = b.plugin, fmt.Sprint("serve_plugin ", modelDiskBytes, " slow=", guestSlowdown)
		}
		if l.files {
			files["files.img"], steps, measure = r.Path(), append(steps, "mount_files"), 2*measure
			if err := makeFileSystem(r.ctx, files["files.img"], l.streams); err != nil {
				return nil, err
			}
		} else {
			jobs += "--filename=$(readlink /tmp/volume) "
		}
		if jobs += l.jobs(); l.writer {
			jobs += " --ioengine=libaio --direct=1"
		}
		guest, err := r.boot(files, steps...)
		if err != nil {
			return nil, err
		}
		got, err := b.timing(2*time.Second, measure, guestSlowdown).run(guest.Fio, jobs)
		return diskFigures(got), err
	})
}

// boot starts a guest that has ssrd and the files, and runs commands in it.
func (r *rig) boot(files map[string]string, commands ...string) (*launch.Guest, error) {
	files["ssrd"] = r.ssrd
	guest, err := r.Boot(launch.GuestConfig{MemoryMiB: 2048, Functions: guestFunctions, Files: files})
	if err == nil {
		_, err = guest.Run(strings.Join(commands, "; "))
	}
	return guest, err
}
