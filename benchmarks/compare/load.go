package main

import (
	"fmt"
	"math"

	"ssrd/benchmarks/internal/fio"
)

const modelDiskBytes = 16 << 30

// diskLoad is a mix of fio jobs for RAID 10 on four model disks.
type diskLoad struct {
	name string
	// streams read 64 KiB at a time. With runMiB, each jumps elsewhere after that much.
	streams, runMiB int
	randomReaders   int  // of 4 KiB
	writer          bool // of 1 MiB, 16 at a time
	files           bool // the streams read files on ext4
	network         bool // the disks are network volumes
}

func diskLoads() []diskLoad {
	return []diskLoad{
		{name: "1 stream", streams: 1},
		{name: "8 streams", streams: 8},
		{name: "32 streams", streams: 32},
		{name: "8 readers, runs of 8 MiB", streams: 8, runMiB: 8},
		{name: "8 readers, runs of 64 MiB", streams: 8, runMiB: 64},
		{name: "5 streams, 2 random", streams: 5, randomReaders: 2},
		{name: "4 streams, 1 random, 1 writer", streams: 4, randomReaders: 1, writer: true},
		{name: "8 random", randomReaders: 8},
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
	case l.runMiB > 0:
		jobs = fio.Logged("streams") + fmt.Sprintf("--rw=randread:%d --rw_sequencer=sequential --bs=64k --numjobs=%d --size=24G --norandommap ", 16*l.runMiB, l.streams)
	case l.streams > 0:
		jobs = fio.Logged("streams") + fmt.Sprintf("--rw=read --bs=64k --numjobs=%d --size=%[2]dM --offset_increment=%[2]dM ", l.streams, 24<<10/l.streams)
	}
	if l.randomReaders > 0 {
		jobs += fio.Logged("random") + fmt.Sprintf("--rw=randread --bs=4k --numjobs=%d --size=24G --norandommap ", l.randomReaders)
	}
	if l.writer {
		// It goes round a short range, because the guest keeps what is written in its memory.
		jobs += fio.Logged("writer") + "--rw=write --bs=1m --iodepth=16 --offset=24G --size=256M"
	}
	return jobs
}

// diskFigures gives diskColumns.
func diskFigures(got map[string]fio.Window) []float64 {
	rate := func(name string) float64 {
		if w, ran := got[name]; ran {
			return w.MegabytesPerSecond()
		}
		return math.NaN()
	}
	return []float64{rate("streams"), got["random"].MeanMilliseconds(), got["random"].QuantileMilliseconds(0.99), rate("writer")}
}
