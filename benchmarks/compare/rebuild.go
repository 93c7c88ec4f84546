package main

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"ssrd/benchmarks/internal/fio"
	"ssrd/benchmarks/internal/launch"
	"ssrd/benchmarks/modeldisk"
)

const (
	// A hard disk needs longer for rebuildDiskBytes than for rebuildSample.
	rebuildDiskBytes = 2 << 30
	rebuildSample    = 8 * time.Second
	// The file is larger than its data, which leaves room for metadata.
	rebuildFileBytes = rebuildDiskBytes + 256<<20
)

type rebuildCase struct {
	name                string
	rebuilding, reading bool
}

func rebuildSuite() suite {
	return suite{
		name: "rebuild", title: "Rebuilding one of four model hard disks", columns: []string{"Rebuild, MB/s", "Random read, ms"},
		loads: func(b *bench) (loads []load) {
			for _, c := range []rebuildCase{{"Idle", true, false}, {"25 reads a second", true, true}, {"25 reads, no rebuild", false, true}} {
				loads = append(loads, load{c.name, []contender{b.withRig("ssrd", c.measure)}})
			}
			return loads
		},
	}
}

// serveData serves a full volume on four model hard disks, and returns a blank fifth. A
// rebuild skips holes, so the data is real.
func (r *rig) serveData() (target *launch.Server, blank string, err error) {
	files, err := r.SparseFiles(5, rebuildFileBytes)
	if err != nil {
		return nil, "", err
	}
	filling, err := r.SSRD(r.ssrd, files[:4], "--raid", "10", "--size", fmt.Sprint(2*rebuildDiskBytes))
	if err == nil {
		_, err = filling.Fio(fmt.Sprint("--name=fill --rw=write --bs=1m --iodepth=8 --size=", r.sized(2*rebuildDiskBytes)))
		filling.Stop()
	}
	if err != nil {
		return nil, "", err
	}
	disks, err := r.ServeDisks(slices.Repeat([]modeldisk.Kind{r.hardDisk(1)}, len(files)), files)
	if err != nil {
		return nil, "", err
	}
	target, err = r.SSRD(r.ssrd, disks[:4], "--cache", "16M")
	return target, disks[4], err
}

func (c rebuildCase) measure(r *rig) ([]float64, error) {
	target, blank, err := r.serveData()
	if err == nil && c.rebuilding {
		if _, err = r.command(target, "fail", "0"); err == nil {
			_, err = r.command(target, "replace", "--no-wait", "0", blank)
		}
	}
	if err != nil {
		return nil, err
	}
	before, err := r.status(target)
	if err != nil {
		return nil, err
	}
	values, began := []float64{math.NaN(), math.NaN()}, time.Now()
	if c.reading {
		got, err := r.timing(0, rebuildSample, 1).run(target.Fio, fio.Logged("load")+
			"--rw=randread --bs=4k --iodepth=8 --norandommap --rate_iops=25 --rate_process=poisson")
		if err != nil {
			return nil, err
		}
		values[1] = got["load"].MeanMilliseconds()
	} else {
		time.Sleep(r.lasting(rebuildSample))
	}
	after, err := r.status(target)
	if err != nil || !c.rebuilding {
		return values, err
	}
	if after.State != "rebuilding" && !r.quick {
		return nil, errors.New("the rebuild ended before the measurement, leaving the array " + after.State)
	}
	values[0] = float64(after.Members[0].WrittenBytes-before.Members[0].WrittenBytes) / 1e6 / time.Since(began).Seconds()
	return values, nil
}
