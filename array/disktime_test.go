package array

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/study/diskmodel"
)

// These tests check how the disks' time is shared out. It is virtual, so the figures are
// the same on any machine.

func simulateHardDisks(t *testing.T) *simulation {
	return simulate(t, diskmodel.HDD(), 64*gib, Options{CacheBytes: 512 * mib})
}

// count lets the load settle, and then fills the tallies for five seconds.
func (s *simulation) count(groups ...*tally) {
	s.runFor(4 * time.Second)
	for _, group := range groups {
		*group = tally{}
	}
	s.runFor(5 * time.Second)
}

// jumping gives the offsets of a reader that goes elsewhere after each runBytes.
func jumping(random *rand.Rand, runBytes, length int64) func() int64 {
	var next func() int64
	var reads int64
	return func() int64 {
		if reads++; (reads-1)%(runBytes/length) == 0 {
			next = sequential(random.Int64N(60*gib/length)*length, length)
		}
		return next()
	}
}

// writer keeps one write of a MiB in flight.
func (s *simulation) writer(group *tally, next func() int64) {
	s.array.StartWrite(s.buffer, next(), false, blockdev.CompletionFunc(func(err error) {
		must(s.t, err)
		if group.bytes += mib; !s.stop {
			s.writer(group, next)
		}
	}))
	s.array.Kick()
}

func TestShortRunsAreFetchedWhole(t *testing.T) {
	for _, c := range []struct {
		runBytes         int64
		leastMBPerSecond float64
	}{{3 * mib, 200}, {8 * mib, 350}, {21 * mib, 480}, {64 * mib, 650}} {
		s := simulateHardDisks(t)
		var all tally
		for i := range uint64(8) {
			s.reader(&all, 64*kib, jumping(seeded(t, i), c.runBytes, 64*kib))
		}
		s.count(&all)
		expectRatio(t, fmt.Sprint("MB/s with runs of ", c.runBytes), all.bytes, 5e6, c.leastMBPerSecond, 800)
	}
}

// fileReaders starts eight readers whose runs are spread evenly on a log scale, up to span
// times shortestBytes. So no end can be foreseen.
func (s *simulation) fileReaders(group *tally, shortestBytes, span float64) {
	for i := range uint64(8) {
		random := seeded(s.t, i)
		var offset, end int64
		s.reader(group, 128*kib, func() int64 {
			if offset += 128 * kib; offset >= end {
				offset = random.Int64N(60*gib/page) * page
				end = offset + int64(shortestBytes*math.Pow(span, random.Float64()))
			}
			return offset
		})
	}
}

func TestRunsOfAllLengthsWasteLittle(t *testing.T) {
	s := simulateHardDisks(t)
	var all tally
	s.fileReaders(&all, 256*kib, 1024)
	s.runFor(15 * time.Second)
	expectRatio(t, "MB/s", all.bytes, 15e6, 560, 800)
	expectRatio(t, "disk reads over client reads", s.diskReadBytes(), all.bytes, 1, 1.2)
}

func TestExtentIsCalledOffWhenItsRunEnds(t *testing.T) {
	// The waste depends on where in its extent a run ends, so this takes the mean.
	const trials, streams = 8, 4
	var wastedBytes int64
	for trial := range trials {
		s := simulateHardDisks(t)
		s.streams(new(tally), streams, 256*kib)
		s.runFor(time.Duration(2000+171*trial) * time.Millisecond)
		s.finish()
		wastedBytes += s.diskReadBytes() - s.array.reads.Bytes
	}
	expectRatio(t, "MiB read past the end of a run", wastedBytes, trials*streams*mib, 0, 20)
}

func TestStreamThatPausesIsNotCalledOffAgainAndAgain(t *testing.T) {
	s := simulateHardDisks(t)
	var others tally
	for i := range int64(4) {
		s.reader(&others, 256*kib, sequential((i+1)*8*gib, 256*kib))
	}
	for offset := int64(0); offset < 200*mib; offset += mib {
		s.read(offset, mib)
		s.runFor(20 * time.Millisecond)
	}
	expectRatio(t, "the share of prefetch that was given up", s.array.Stats().Prefetch.WastedBytes, s.array.reads.Bytes, 0, 0.03)
}

func TestReadersAndADeepWriterShareTheDisks(t *testing.T) {
	s := simulateHardDisks(t)
	var streamed, random, written tally
	s.streams(&streamed, 4, 64*kib)
	s.reader(&random, page, scattered(seeded(t, 0), 64*gib, page))
	next := sequential(56*gib, mib)
	for range 16 {
		s.writer(&written, next)
	}
	s.count(&streamed, &random, &written)
	expectRatio(t, "the streams' MB/s", streamed.bytes, 5e6, 250, 800)
	expectRatio(t, "the writer's MB/s", written.bytes, 5e6, 150, 400)
	expectRatio(t, "a random read's ms", random.waited.Milliseconds(), random.reads, 8, 40)
}

func TestSlowMemberIsLeftOut(t *testing.T) {
	for slot := range 4 {
		s := simulateHardDisks(t)
		s.disks[slot].(*diskmodel.Disk).SetProfile(diskmodel.HDD().Slowed(10))
		var random, streamed tally
		s.reader(&random, page, scattered(seeded(t, 0), 64*gib, page))
		s.count(&random)
		expectRatio(t, "a random read's ms", random.waited.Milliseconds(), random.reads, 8, 9.6)
		s.finish()
		s.stop = false
		s.streams(&streamed, 1, 256*kib)
		s.count(&streamed)
		expectRatio(t, "a stream's MB/s", streamed.bytes, 5e6, 360, 440)
	}
}

// With a large cache, a stream waits many seconds for its turn.
func TestWaitingStreamsAreNotTakenForStopped(t *testing.T) {
	s := simulate(t, diskmodel.HDD().Slowed(10), 64*gib, Options{CacheBytes: 512 * mib})
	s.streams(new(tally), 8, 256*kib)
	s.runFor(20 * time.Second)
	for range 40 {
		s.runFor(time.Second)
		if streams := s.array.Stats().Streams; len(streams) != 8 {
			t.Fatalf("at %v only %d of 8 streams are live", s.clock.Now(), len(streams))
		}
	}
}
