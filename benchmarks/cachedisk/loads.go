package main

import (
	"fmt"
	"time"

	"ssrd/benchmarks/internal/fio"
)

type loadKind int

const (
	writeLoad loadKind = iota
	syncLoad
	readLoad
	streamLoad
)

// load is some steps on one fresh volume.
type load struct {
	name             string
	kind             loadKind
	measure          func(*trial) error
	memoryCacheBytes int64
	slowdown         int // where the host's processor would be the limit
	guestShrink      int // where seeks would count for too much in a smaller cache
}

func allLoads() []load {
	return []load{
		{name: "8 writers", measure: interleavedWriters, memoryCacheBytes: 64 * mib, slowdown: 4, guestShrink: 16, kind: writeLoad},
		{name: "Synchronous writes", measure: synchronousWrites, memoryCacheBytes: 64 * mib, kind: syncLoad},
		{name: "Full log", measure: fullLog, memoryCacheBytes: 64 * mib, kind: writeLoad},
		{name: "Random reads", measure: randomReads, memoryCacheBytes: 64 * mib, kind: readLoad},
		{name: "Streams", measure: streams, memoryCacheBytes: 512 * mib, slowdown: 4, kind: streamLoad},
	}
}

// trial is one load on one contender.
type trial struct {
	setting
	volume  volume
	cached  bool
	figures []figure
}

func (t *trial) report(name string, value float64) {
	t.figures = append(t.figures, figure{name, value})
}

func (t *trial) runFor(seconds int, jobs string) (map[string]fio.Log, error) {
	return t.volume.fio(fio.For(t.lasting(seconds)) + jobs)
}

func (t *trial) window(log fio.Log, fromSecond, seconds int) fio.Window {
	return log.Window(t.lasting(fromSecond), t.lasting(seconds), t.slowdown)
}

// timed runs jobs for settle and then measure seconds, and returns the second part of each log.
func (t *trial) timed(settle, measure int, jobs string) (map[string]fio.Window, error) {
	logs, err := t.runFor(settle+measure, jobs)
	windows := map[string]fio.Window{}
	for name, log := range logs {
		windows[name] = t.window(log, settle, measure)
	}
	return windows, err
}

// sequential is count jobs, whose areas are spread evenly over the 24 GiB from an offset.
func (t *trial) sequential(name, options string, count int, offset, areaBytes int64) string {
	return fmt.Sprintf("%s %s --numjobs=%d --offset=%d --size=%d --offset_increment=%d ",
		fio.Logged(name), options, count, t.sized(offset), t.sized(areaBytes), t.sized(24*gib)/int64(count))
}

// coldReaders read 4 KiB at a time where nothing is written, so they show what the drain leaves of the hard disks.
func (t *trial) coldReaders() string {
	return fmt.Sprintf("%s --rw=randread --bs=4k --norandommap --numjobs=2 --offset=0 --size=%d ", fio.Logged("readers"), t.sized(3*gib))
}

func (t *trial) reportColdReads(reads fio.Window) {
	t.report("Mean read, ms", reads.MeanMilliseconds())
	t.report("Longest read, ms", reads.QuantileMilliseconds(1))
}

// interleavedWriters go round 4 GiB, so nothing is overwritten while a cache still holds it.
func interleavedWriters(t *trial) error {
	settle, measure := 1, 2
	if t.cached {
		settle, measure = 6, 15
	}
	got, err := t.timed(settle, measure, t.sequential("writers", "--rw=write --bs=64k", 8, 3*gib, 512*mib))
	if err != nil {
		return err
	}
	t.report("MB/s, sustained", got["writers"].MegabytesPerSecond())
	t.report("Longest write, ms", got["writers"].QuantileMilliseconds(1))
	got, err = t.timed(settle, measure/2+1, t.sequential("writers", "--rw=write --bs=64k", 8, 4*gib, 512*mib)+t.coldReaders())
	t.report("MB/s beside 2 random readers", got["writers"].MegabytesPerSecond())
	t.reportColdReads(got["readers"])
	return err
}

func (t *trial) scatteredWrites(seed int) string {
	return fmt.Sprintf(" --rw=randwrite --bs=4k --norandommap --randseed=%d --offset=%d --size=%d ", seed, t.sized(3*gib), t.sized(24*gib))
}

// synchronousWriter waits for a flush after each write.
func (t *trial) synchronousWriter(seed int) string {
	return fio.Logged("writer") + " --fsync=1" + t.scatteredWrites(seed)
}

func synchronousWrites(t *trial) error {
	got, err := t.timed(1, 7, t.synchronousWriter(1))
	t.report("A second", got["writer"].PerSecond())
	return err
}

// fullLog offers a cache more scattered writes than the hard disks can take.
func fullLog(t *trial) error {
	measure := 4
	if t.cached {
		// One fio runs both steps, so that the cache has no pause in which to drain.
		fill := fmt.Sprintf("--name=fill --iodepth=32 --runtime=%dms", t.lasting(25).Milliseconds()) + t.scatteredWrites(1)
		logs, err := t.runFor(220, fill+t.synchronousWriter(2)+"--stonewall")
		if err != nil {
			return err
		}
		t.report("A second, in the first minute", t.window(logs["writer"], 0, 60).PerSecond())
		t.report("A second, after 160 s", t.window(logs["writer"], 160, 60).PerSecond())
		t.report("Longest pause, ms", t.window(logs["writer"], 0, 220).LongestPauseMilliseconds())
		measure = 10
	}
	got, err := t.timed(1, measure, t.synchronousWriter(3)+t.coldReaders())
	t.report("A second beside 2 random readers", got["writer"].PerSecond())
	t.reportColdReads(got["readers"])
	return err
}

// randomReads has eight readers of 4 KiB in the volume's first GiB.
func randomReads(t *trial) error {
	workingSet := fmt.Sprint(" --size=", t.sized(gib), " ")
	if _, err := t.volume.fio("--name=fill --rw=write --bs=1m --iodepth=4 --end_fsync=1" + workingSet); err != nil {
		return err
	}
	if t.cached {
		logs, err := t.volume.fio(fio.Logged("warm") + " --rw=randread --bs=4k --iodepth=32" + workingSet)
		if err != nil {
			return err
		}
		t.report("Seconds to read each block once", (logs["warm"].End() * time.Duration(t.shrink) / time.Duration(t.slowdown)).Seconds())
	}
	// Each step has its own seed, or it would find the last one's blocks in memory.
	readers := func() string {
		return fmt.Sprint(fio.Logged("readers"), " --rw=randread --bs=4k --norandommap --numjobs=8 --randseed=", len(t.figures)+1, workingSet)
	}
	got, err := t.timed(0, 2, readers())
	if err != nil {
		return err
	}
	t.report("A second", got["readers"].PerSecond())
	if t.cached {
		if err := t.volume.restart(); err != nil {
			return err
		}
		if got, err = t.timed(0, 2, readers()); err != nil {
			return err
		}
		t.report("A second, after a restart", got["readers"].PerSecond())
	}
	// Hits as fast as they come would take the processor from the scan. Its requests shrink with
	// the memory cache, or they would fill it.
	got, err = t.timed(2, 10, readers()+"--rate_iops=1000 "+t.sequential("scan", fmt.Sprint("--rw=read --iodepth=4 --bs=", max(t.sized(mib), 64<<10)), 1, 3*gib, 24*gib))
	t.report("A second beside a scan", got["readers"].PerSecond())
	t.report("Their mean, ms", got["readers"].MeanMilliseconds())
	t.report("The scan, MB/s", got["scan"].MegabytesPerSecond())
	return err
}

func streams(t *trial) error {
	for i, s := range []struct {
		name, options string
		settle, count int
		areaBytes     int64
	}{
		{"1 reader", "--rw=read --bs=64k", 1, 1, 24 * gib},
		{"8 readers", "--rw=read --bs=64k", 2, 8, 3 * gib},
		{"1 writer of 1 MiB, 8 at a time", "--rw=write --bs=1m --iodepth=8", 1, 1, 2 * gib},
		{"1 writer of 64 KiB, 16 at a time", "--rw=write --bs=64k --iodepth=16", 1, 1, 2 * gib},
	} {
		got, err := t.timed(s.settle, s.settle+1, t.sequential("streams", s.options, s.count, int64(i)*2*gib, s.areaBytes))
		if err != nil {
			return err
		}
		t.report(s.name+", MB/s", got["streams"].MegabytesPerSecond())
	}
	return nil
}
