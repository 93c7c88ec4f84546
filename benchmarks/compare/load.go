package main

import (
	"fmt"
	"math"
	"slices"

	"ssrd/benchmarks/internal/launch"
)

const modelDiskBytes = 16 << 30

// diskLoad is a mix of fio jobs for RAID 10 on four model disks.
type diskLoad struct {
	name string
	disk launch.Model
	// streams read 64 KiB at a time. With runMiB, each jumps elsewhere after that much.
	streams, runMiB int
	randomReaders   int  // of 4 KiB
	writer          bool // of 1 MiB, 16 at a time
	directWriter    bool // of 1 MiB, 8 at a time, alone and past the page cache
	files           bool // the streams read files on ext4
}

func diskLoads() []diskLoad {
	hardDisk := launch.HardDisk()
	return []diskLoad{
		{name: "1 stream", disk: hardDisk, streams: 1},
		{name: "8 streams", disk: hardDisk, streams: 8},
		{name: "32 streams", disk: hardDisk, streams: 32},
		{name: "8 readers, runs of 8 MiB", disk: hardDisk, streams: 8, runMiB: 8},
		{name: "8 readers, runs of 64 MiB", disk: hardDisk, streams: 8, runMiB: 64},
		{name: "5 streams, 2 random", disk: hardDisk, streams: 5, randomReaders: 2},
		{name: "4 streams, 1 random, 1 writer", disk: hardDisk, streams: 4, randomReaders: 1, writer: true},
		{name: "8 random", disk: hardDisk, randomReaders: 8},
	}
}

func diskColumns() []string {
	return []string{"Streams, MB/s", "Random read, ms", "Its 99th percentile", "Writer, MB/s"}
}

// jobs are fio's options. They stay within 24 GiB, and the writer beyond.
func (l diskLoad) jobs() (jobs string) {
	switch {
	case l.files:
		return fileJobs(l.streams)
	case l.directWriter:
		// The guest keeps what is written in its memory.
		return "--name=writer --rw=write --bs=1m --ioengine=libaio --direct=1 --iodepth=8 --size=256M"
	case l.runMiB > 0:
		jobs = fmt.Sprintf("--name=streams --rw=randread:%d --rw_sequencer=sequential --bs=64k --numjobs=%d --size=24G --norandommap ", 16*l.runMiB, l.streams)
	case l.streams > 0:
		jobs = fmt.Sprintf("--name=streams --rw=read --bs=64k --numjobs=%d --size=%[2]dM --offset_increment=%[2]dM ", l.streams, 24<<10/l.streams)
	}
	if l.randomReaders > 0 {
		jobs += fmt.Sprintf("--name=random --new_group --rw=randread --bs=4k --numjobs=%d --size=24G --norandommap ", l.randomReaders)
	}
	if l.writer {
		// It goes round a short range, because the guest keeps what is written in its memory.
		jobs += "--name=writer --new_group --rw=write --bs=1m --iodepth=16 --offset=24G --size=256M"
	}
	return jobs
}

// diskFigures gives diskColumns, scaled back from disks that ran slowdown times slower.
func diskFigures(groups []fioGroup, slowdown float64) []float64 {
	values := slices.Repeat([]float64{math.NaN()}, len(diskColumns()))
	for _, group := range groups {
		switch group.Name {
		case "streams":
			values[0] = group.Read.BytesPerSecond / 1e6 * slowdown
		case "random":
			values[1] = group.Read.Latency.MeanNanoseconds / 1e6 / slowdown
			values[2] = group.Read.Completion.Percentiles["99.000000"] / 1e6 / slowdown
		case "writer":
			values[3] = group.Write.BytesPerSecond / 1e6 * slowdown
		}
	}
	return values
}
