package main

import (
	"fmt"
	"math"
	"time"

	"ssrd/benchmarks/internal/launch"
)

// slowdown is how much slower than life the model disks run, so that the CPU is not
// the limit. Results are scaled back.
const slowdown = 2

const modelDiskBytes = 16 << 30

type slowLoad struct {
	name                   string
	disk                   launch.Model
	streams, randomReaders int
}

func slowSuite() suite {
	hardDisk, network := launch.HardDisk(), launch.NetworkVolume()
	return suite{
		name: "slow", title: "RAID 10 on four model disks",
		columns: []string{"Streams, MB/s", "Random read, ms"},
		loads: func(b *bench) (loads []load) {
			for _, l := range []slowLoad{
				{"1 stream", hardDisk, 1, 0},
				{"8 streams", hardDisk, 8, 0},
				{"5 streams, 2 random", hardDisk, 5, 2},
				{"8 random", hardDisk, 0, 8},
				{"1 stream, network", network, 1, 0},
			} {
				loads = append(loads, load{l.name, []contender{
					l.on(b, "ssrd", "ssr", false),
					l.onMD(b),
					l.on(b, "ssrd none", "none", false),
					l.on(b, "ssrd base", "base", false),
					l.on(b, "nbdkit filters", "none", true),
				}})
			}
			return loads
		},
	}
}

// on measures the load through ssrd. nbdkit has no RAID, so its readahead and cache
// filters are put in front of an ssrd that does not prefetch.
func (l slowLoad) on(b *bench, name, prefetch string, behindFilters bool) contender {
	return b.withRig(name, func(r *rig) ([]float64, error) {
		disks, err := r.ModelDisks(l.disk.Slowed(slowdown), 4, modelDiskBytes)
		if err != nil {
			return nil, err
		}
		target, err := r.SSRD(r.ssrd, disks, "--raid", "10", "--cache", "512M", "--prefetch", prefetch)
		if err == nil && behindFilters {
			target, err = r.NBDKit("--filter=readahead", "--filter=cache", "nbd", "socket="+target.Socket, "cache-max-size=512M")
		}
		if err != nil {
			return nil, err
		}
		groups, err := r.fio(target, timed(b.lasting(6*time.Second), b.lasting(10*time.Second))+l.jobs())
		if err != nil {
			return nil, err
		}
		return l.figures(groups, slowdown), nil
	})
}

// figures scales fio's results back to disks at full speed.
func (l slowLoad) figures(groups []fioGroup, factor float64) []float64 {
	values := []float64{math.NaN(), math.NaN()}
	if l.streams > 0 {
		values[0] = groups[0].Read.BytesPerSecond / 1e6 * factor
	}
	if l.randomReaders > 0 {
		values[1] = groups[len(groups)-1].Read.Latency.MeanNanoseconds / 1e6 / factor
	}
	return values
}

func (l slowLoad) jobs() (jobs string) {
	if l.streams > 0 {
		jobs = fmt.Sprintf("--name=streams --rw=read --bs=64k --numjobs=%d --size=%[2]dG --offset_increment=%[2]dG ", l.streams, 24/l.streams)
	}
	if l.randomReaders > 0 {
		jobs += fmt.Sprintf("--name=random --new_group --rw=randread --bs=4k --numjobs=%d --size=24G --norandommap", l.randomReaders)
	}
	return jobs
}
