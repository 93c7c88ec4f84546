package main

import (
	"fmt"
	"strings"
	"time"

	"ssrd/internal/guest"
)

// guestSlowdown keeps the guest's emulated processor from being the limit.
const guestSlowdown = 25

// onMD measures the load on Linux md, through the page cache with its default
// read-ahead. It runs in a guest, which needs neither root nor the host's md driver.
func (l slowLoad) onMD(b *bench) contender {
	return b.withRig("Linux md", func(r *rig) ([]float64, error) {
		uris, err := r.ModelDisks(l.disk.Slowed(guestSlowdown), 4, modelDiskBytes)
		if err != nil {
			return nil, err
		}
		var screen strings.Builder
		config := guest.Config{Folder: r.Path(), MemoryMiB: 2048, Print: func(line string) { fmt.Fprintln(&screen, line) }}
		for _, uri := range uris {
			config.Disks = append(config.Disks, guest.Disk{Source: uri, SectorBytes: 512})
		}
		g, err := guest.Boot(r.ctx, config)
		if err != nil {
			return nil, err
		}
		defer g.Close()
		err = g.Run(r.ctx, "/busybox modprobe raid10 && "+
			"MDADM_NO_UDEV=1 mdadm --create /dev/md0 --quiet --run --assume-clean --level=10 --raid-devices=4 /dev/sd[a-d] && "+
			"fio --filename=/dev/md0 --output-format=json --eta=never --thread --group_reporting --fadvise_hint=0 "+
			timed(b.lasting(10*time.Second), b.lasting(30*time.Second))+l.jobs())
		if err != nil {
			return nil, fmt.Errorf("%w: %s", err, &screen)
		}
		groups, err := parseReport(screen.String())
		if err != nil {
			return nil, err
		}
		return l.figures(groups, guestSlowdown), nil
	})
}
