package main

import (
	"fmt"

	"ssrd/benchmarks/internal/fio"
	"ssrd/benchmarks/modeldisk"
	"ssrd/internal/study/diskmodel"
)

// bitmapLoad is short enough that its bits are still set when it is repeated.
type bitmapLoad struct {
	name       string
	disk       modeldisk.Kind
	job        string
	totalBytes int64
}

// bitmapSuite makes the same writes on a clean array, where each region's first write
// waits for its bit, and again straight after, when none does.
func bitmapSuite() suite {
	const random, sequential = "--rw=randwrite --bs=4k --norandommap ", "--rw=write --bs=1m "
	return suite{
		name: "bitmap", title: "The write-intent bitmap, on RAID 10 of 2 TiB",
		columns: []string{"Writes a second"},
		loads: func(b *bench) (loads []load) {
			for _, l := range []bitmapLoad{
				{"Hard disks, random, depth 1", b.hardDisk(1), random + "--iodepth=1", 128 << 12},
				{"Hard disks, random, depth 32", b.hardDisk(1), random + "--iodepth=32", 512 << 12},
				{"Hard disks, 1M sequential, depth 8", b.hardDisk(1), sequential + "--iodepth=8", 512 << 20},
				{"Network, random, depth 32", modeldisk.Kind{Model: diskmodel.Network()}, random + "--iodepth=32", 4096 << 12},
			} {
				loads = append(loads, load{l.name, []contender{l.on(b, "bits clear", 1), l.on(b, "bits set", 2)}})
			}
			return loads
		},
	}
}

// on measures the last of several passes.
func (l bitmapLoad) on(b *bench, name string, passes int) contender {
	return b.withRig(name, func(r *rig) ([]float64, error) {
		disks, err := r.ModelDisks(l.disk, 4, 1<<40)
		if err != nil {
			return nil, err
		}
		target, err := r.SSRD(r.ssrd, disks, "--raid", "10")
		if err != nil {
			return nil, err
		}
		var result fio.Result
		for range passes {
			if result, err = target.Fio(fmt.Sprintf("--name=load --randrepeat=1 --io_size=%d %s", b.sized(l.totalBytes), l.job)); err != nil {
				return nil, err
			}
		}
		return []float64{result.Write.PerSecond}, nil
	})
}
