package main

import (
	"fmt"
	"slices"
	"time"

	"ssrd/benchmarks/modeldisk"
	"ssrd/internal/study/diskmodel"
)

// slowdown is how much slower than life the model disks run, so that the CPU is not
// the limit. Results are scaled back.
const slowdown = 2

func slowSuite() suite {
	return suite{
		name: "slow", title: "RAID 10 on four model disks", columns: diskColumns(),
		loads: func(b *bench) (loads []load) {
			for _, l := range append(diskLoads(), diskLoad{name: "1 stream, network", network: true, streams: 1}) {
				contenders := []contender{l.on(b, slowServer{name: "ssrd", binary: b.ssrd})}
				if b.baseline != "" {
					contenders = append(contenders, l.on(b, slowServer{name: "baseline", binary: b.baseline}))
				}
				loads = append(loads, load{l.name, append(contenders,
					l.on(b, slowServer{name: "ssrd none", binary: b.ssrd, prefetch: "none"}),
					l.on(b, slowServer{name: "ssrd base", binary: b.ssrd, prefetch: "base"}),
					l.on(b, slowServer{name: "nbdkit filters", binary: b.ssrd, prefetch: "none", behindFilters: true}),
				)})
			}
			return loads
		},
	}
}

func slowMemberSuite() suite {
	return suite{
		name: "slow-member", title: "RAID 10 on four model hard disks, one of them ten times slower", columns: diskColumns()[:3],
		loads: func(b *bench) (loads []load) {
			for _, l := range []diskLoad{
				{name: "1 random", randomReaders: 1},
				{name: "8 random", randomReaders: 8},
				{name: "1 stream", streams: 1},
			} {
				contenders := []contender{l.on(b, slowServer{name: "healthy", binary: b.ssrd})}
				for slot := range 4 {
					contenders = append(contenders, l.on(b, slowServer{name: fmt.Sprint("slot ", slot), binary: b.ssrd, slowSlots: []int{slot}}))
				}
				loads = append(loads, load{l.name, contenders})
			}
			return loads
		},
	}
}

// slowServer is one way of serving four model disks.
type slowServer struct {
	name, binary, prefetch string
	// nbdkit has no RAID, so its readahead and cache filters are put in front of ssrd.
	behindFilters bool
	slowSlots     []int
}

func (l diskLoad) on(b *bench, s slowServer) contender {
	return b.withRig(s.name, func(r *rig) ([]float64, error) {
		kind := b.hardDisk(slowdown)
		if l.network {
			kind.Model = diskmodel.Network()
		}
		kinds := slices.Repeat([]modeldisk.Kind{kind}, 4)
		for _, slot := range s.slowSlots {
			kinds[slot].Slowdown *= 10
		}
		args := []string{"--cache", "512M"}
		if s.prefetch != "" {
			args = append(args, "--prefetch", s.prefetch)
		}
		target, err := r.serveZeros(s.binary, kinds, modelDiskBytes, r.hasChecksums(s.binary), args...)
		if err == nil && s.behindFilters {
			target, err = r.NBDKit("--filter=readahead", "--filter=cache", "nbd", "socket="+target.Socket, "cache-max-size=512M")
		}
		if err != nil {
			return nil, err
		}
		settle, measure := 3*time.Second, 5*time.Second
		if l.streams <= 1 {
			settle, measure = 2*time.Second, 3*time.Second
		}
		got, err := b.timing(settle, measure, slowdown).run(target.Fio, l.jobs())
		return diskFigures(got), err
	})
}
