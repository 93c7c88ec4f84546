package main

import (
	"fmt"
	"time"

	"ssrd/benchmarks/internal/fio"
	"ssrd/benchmarks/internal/launch"
	"ssrd/benchmarks/modeldisk"
)

// pairLoad is a load on one mirrored pair of hard disks.
type pairLoad struct {
	name, job       string
	volumeBytes     int64
	settle, measure time.Duration
	// reads need blocks that have checksums.
	reads bool
	// unitBytes are counted as one.
	unitBytes float64
}

// lastingSuite measures one whole cycle of the table. A lap of 2 TiB begins every 30 minutes,
// and the first has ended by the 40th.
func lastingSuite() suite {
	const random, settle, cycle = "--rw=randwrite --bs=4k --norandommap ", 10 * time.Minute, 30 * time.Minute
	s := pairSuite("checksums-lasting", "Writes a second",
		pairLoad{"Random, depth 32", random + "--iodepth=32", 2 << 40, settle, cycle, false, 4096},
		pairLoad{"Random, each flushed", random + "--fsync=1", 2 << 40, settle, cycle, false, 4096})
	s.mostlyIdle = true
	return s
}

func streamingSuite() suite {
	const streams = "--rw=read --bs=64k --numjobs=8 --size=12% --offset_increment=12% --offset_align=1m"
	return pairSuite("checksums-streams", "MB/s",
		pairLoad{"8 streams", streams, 256 << 30, 10 * time.Second, 20 * time.Second, true, 1e6},
		pairLoad{"Sequential writes", "--rw=write --bs=1m --iodepth=8", 256 << 30, 2 * time.Second, 45 * time.Second, false, 1e6})
}

func pairSuite(name, column string, pairLoads ...pairLoad) suite {
	return suite{
		name: name, title: "Checksums on a pair of model hard disks", columns: []string{column},
		loads: func(b *bench) (loads []load) {
			for _, l := range pairLoads {
				loads = append(loads, load{l.name, []contender{l.on(b, "checksums", true), l.on(b, "without", false)}})
			}
			return loads
		},
	}
}

func (l pairLoad) on(b *bench, name string, checksums bool) contender {
	return b.withRig(name, func(r *rig) ([]float64, error) {
		target, err := l.serve(r, checksums)
		if err != nil {
			return nil, err
		}
		got, err := b.timing(l.settle, l.measure, 1).run(target.Fio, fio.Logged("load")+l.job)
		if err != nil {
			return nil, err
		}
		target.Kill() // a clean stop would take a whole lap
		return []float64{got["load"].MegabytesPerSecond() * 1e6 / l.unitBytes}, nil
	})
}

func (l pairLoad) serve(r *rig, checksums bool) (*launch.Server, error) {
	volumeBytes := r.sized(l.volumeBytes)
	disks, err := r.ModelDisks(modeldisk.Kind{Model: r.disk, ForgetBytes: volumeBytes}, 2, modeldisk.MemberBytes(volumeBytes))
	if err != nil {
		return nil, err
	}
	target, err := r.SSRD(r.ssrd, disks, "--raid=10", fmt.Sprint("--size=", volumeBytes), fmt.Sprint("--checksums=", checksums))
	if err != nil || !l.reads || !checksums {
		return target, err
	}
	if err := r.zeroAll(target); err != nil {
		return nil, err
	}
	return target, r.awaitCover(target)
}
