package main

import (
	"context"
	_ "embed"
	"fmt"
	"strings"

	"ssrd/benchmarks/internal/fio"
	"ssrd/benchmarks/internal/launch"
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

// guestVolume is a kernel device in a guest.
type guestVolume struct {
	guest *launch.Guest
	// kind is the end of the names of its functions in guest.sh, and their arguments.
	kind string
}

func inGuest(name, binary, kind string, loads ...loadKind) contender {
	return contender{name: name, cached: true, loads: loads, with: func(ctx context.Context, s setting, measure func(volume) error) error {
		return launch.With(ctx, func(g *launch.Group) error {
			guest, err := g.Boot(launch.GuestConfig{
				// The model disks keep in memory what is written to them.
				MemoryMiB: int(1536 + 32*gib/mib/int64(s.shorten)), Files: map[string]string{"ssrd": binary},
				Functions: fmt.Sprintf("ssd_bytes=%d memory_cache=%d\n%s", s.sized(ssdBytes), s.memoryCacheBytes, guestFunctions),
			})
			if err != nil {
				return err
			}
			if _, err := guest.Run(strings.Join([]string{
				launch.ServeCommand(s.hardDisk(), s.sized(hardDiskBytes), "0 1 2 3"), launch.ServeCommand(s.ssd(), s.sized(ssdBytes), "4 5"),
				"create_" + kind, "start_" + kind,
			}, "; ")); err != nil {
				return err
			}
			return measure(guestVolume{guest, kind})
		})
	}}
}

func (v guestVolume) restart() error {
	_, err := v.guest.Run("stop_" + v.kind + "; start_" + v.kind)
	return err
}

func (v guestVolume) fio(jobs string) (map[string]fio.Log, error) {
	result, err := v.guest.Fio("--filename=$(readlink /tmp/volume) --ioengine=libaio --direct=1 " + jobs)
	return result.Logs, err
}
