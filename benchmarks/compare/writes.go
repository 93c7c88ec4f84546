package main

import (
	"fmt"
	"math"
	"time"

	"ssrd/benchmarks/internal/fio"
	"ssrd/benchmarks/internal/launch"
	"ssrd/benchmarks/modeldisk"
)

// writeLoad is writes to RAID 10 on four model disks. In a guest they go past the page cache.
type writeLoad struct {
	name, job string
	// dataBytes of each disk belong to the volume.
	dataBytes       int64
	settle, measure time.Duration
	// The guest's timers are not slowed with its disks, so ssrd sweeps its bitmaps slowdown times
	// too often. Each load has as little as keeps the processor from being the limit.
	slowdown  int
	scattered bool
}

const oneWriterJob = "--rw=write --bs=1m --iodepth=8"

// sequentialWriteLoads have two sizes of disk, since a bit of ssrd's stands for 64 MiB up to 2 TiB, and for 256 MiB on 8 TB.
func sequentialWriteLoads() (loads []writeLoad) {
	const eightWriters = "--rw=write --bs=64k --numjobs=8 --size=9% --offset_increment=9% --offset_align=1m"
	for _, disk := range []struct {
		name  string
		bytes int64
	}{{"16 GiB", modelDiskBytes}, {"8 TB", 7450 << 30}} {
		loads = append(loads,
			writeLoad{"1 writer, disks of " + disk.name, oneWriterJob, disk.bytes, time.Second, 6 * time.Second, 3, false},
			writeLoad{"8 writers, disks of " + disk.name, eightWriters, disk.bytes, 2 * time.Second, 8 * time.Second, 3, false})
	}
	return loads
}

func scatteredWriteLoads() []writeLoad {
	const random = "--rw=randwrite --bs=4k --norandommap "
	return []writeLoad{
		// Linux 6.1's md stores a bit inside io_submit, so one job with a deep queue would have one write at a time.
		{"32 random writers", random + "--numjobs=32", 1 << 40, 40 * time.Second, 40 * time.Second, 1, true},
		// It takes minutes to fill the disks' write caches, and until then nothing need be put in its place.
		{"1 random writer, each flushed", random + "--fsync=1", 1 << 40, 4 * time.Minute, time.Minute, 1, true},
	}
}

// slowWriteSuite runs at full speed over a socket, so that ssrd's timers are true to the disks.
func slowWriteSuite() suite {
	return suite{
		name: "slow-writes", title: "Sequential writes to four model hard disks", columns: writeColumns()[:1],
		loads: func(b *bench) (loads []load) {
			for _, l := range sequentialWriteLoads() {
				contenders := []contender{l.onHost(b, "ssrd", b.ssrd)}
				if b.baseline != "" {
					contenders = append(contenders, l.onHost(b, "baseline", b.baseline))
				}
				loads = append(loads, load{l.name, contenders})
			}
			return loads
		},
	}
}

// mdWriteSuite has md with the bitmap that mdadm gives disks of a real size, with a coarser one, and with none.
func mdWriteSuite() suite {
	return suite{
		name: "md-writes", title: "Writes of ssrd and Linux md on four model hard disks", columns: writeColumns(), virtualTime: true,
		loads: func(b *bench) (loads []load) {
			for _, l := range append(sequentialWriteLoads(), scatteredWriteLoads()...) {
				bitmap := fmt.Sprint("--bitmap=internal --delay=", 5*l.slowdown)
				md := func(name, options string) contender {
					return l.inGuest(b, name, "md_options='"+options+"' on_md n2 2048")
				}
				loads = append(loads, load{l.name, []contender{
					l.inGuest(b, "ssrd", "on_ssrd"), md("md", bitmap), md("md, a bit for each GiB", bitmap+" --bitmap-chunk=1G"), md("md without a bitmap", "--bitmap=none"),
				}})
			}
			return loads
		},
	}
}

// integritySuite shows what checksums cost ssrd, and what dm-integrity costs md, in one guest.
func integritySuite() suite {
	return suite{
		name: "integrity", title: "Checksums in ssrd and under md, on four model hard disks", columns: writeColumns()[:1], virtualTime: true,
		loads: func(b *bench) []load {
			// dm-integrity reads back what it has written, so the disks must keep it, in the guest's memory.
			l := writeLoad{name: "Sequential writes", job: oneWriterJob + " --size=512M", settle: time.Second, measure: 2 * time.Second, slowdown: 10}
			return []load{{l.name, []contender{
				l.inGuest(b, "ssrd", "on_ssrd"),
				l.inGuest(b, "ssrd without checksums", "on_ssrd --checksums=false"),
				l.inGuest(b, "md", "on_md n2 2048"),
				l.inGuest(b, "md, dm-integrity with its journal", `on_md n2 2048 ""`),
				l.inGuest(b, "md, dm-integrity with its bitmap", "on_md n2 2048 --integrity-bitmap-mode"),
			}}}
		},
	}
}

func writeColumns() []string { return []string{"MB/s", "Writes a second"} }

func (l writeLoad) inGuest(b *bench, name, makeVolume string) contender {
	return b.withRig(name, func(r *rig) ([]float64, error) {
		kind := b.hardDisk(l.slowdown)
		kind.ForgetBytes = l.dataBytes
		guest, err := r.boot(map[string]string{}, launch.ServeCommand(kind, modeldisk.MemberBytes(max(l.dataBytes, modelDiskBytes)), "0 1 2 3"), makeVolume)
		if err != nil {
			return nil, err
		}
		job := fmt.Sprint("--filename=$(readlink /tmp/volume) --ioengine=libaio --direct=1 ", fio.Logged("load"), l.job)
		got, err := b.timing(l.settle, l.measure, l.slowdown).run(guest.Fio, job)
		if l.scattered {
			return []float64{math.NaN(), got["load"].PerSecond()}, err
		}
		return []float64{got["load"].MegabytesPerSecond(), math.NaN()}, err
	})
}

// onHost measures for two of the bitmap's sweeps.
func (l writeLoad) onHost(b *bench, name, binary string) contender {
	return b.withRig(name, func(r *rig) ([]float64, error) {
		disks, err := r.ModelDisks(modeldisk.Kind{Model: b.disk, ForgetBytes: l.dataBytes}, 4, modeldisk.MemberBytes(l.dataBytes))
		if err != nil {
			return nil, err
		}
		target, err := r.SSRD(binary, disks, "--raid=10")
		if err != nil {
			return nil, err
		}
		got, err := b.timing(l.settle, 10*time.Second, 1).run(target.Fio, fio.Logged("load")+l.job)
		return []float64{got["load"].MegabytesPerSecond()}, err
	})
}
