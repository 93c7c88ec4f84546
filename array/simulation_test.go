package array

import (
	"math/rand/v2"
	"testing"
	"time"

	"ssrd/internal/base/clock"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/study/diskmodel"
	"ssrd/raid"
)

// simulation is RAID 10 on four model disks, with readers, in virtual time.
type simulation struct {
	t      *testing.T
	clock  *clock.Virtual
	array  *Array
	disks  diskmodel.Set
	buffer []byte
	stop   bool
}

func simulate(t *testing.T, model diskmodel.Model, volumeBytes int64, options Options) *simulation {
	s := &simulation{t: t, clock: new(clock.Virtual), buffer: make([]byte, mib)}
	s.disks = diskmodel.NewSet(s.clock, model, 4, volumeBytes/2)
	options.VirtualTime = s.clock
	s.array = overDevices(t, raid.Level10, 512*kib, s.disks.Devices(), options)
	t.Cleanup(s.finish)
	return s
}

func (s *simulation) finish() {
	s.stop = true
	s.clock.Drain()
}

func (s *simulation) diskReadBytes() int64 { return s.disks.Stats().ReadBytes }

// read does one read, waits for it, and returns how much of it hit.
func (s *simulation) read(offset, length int64) (hitBytes int64) {
	before, done := s.array.reads.HitBytes, false
	s.array.StartRead(s.buffer[:length], offset, blockdev.CompletionFunc(func(err error) {
		must(s.t, err)
		done = true
	}))
	for s.array.Kick(); !done; {
		if !s.clock.Step() {
			s.t.Fatal("a read never completed")
		}
	}
	return s.array.reads.HitBytes - before
}

// tally counts the reads of a group of readers.
type tally struct {
	reads, bytes int64
	waited       time.Duration
}

// reader keeps one read in flight, at the offsets that next gives.
func (s *simulation) reader(group *tally, length int64, next func() int64) {
	const turnaround = 30 * time.Microsecond
	var started time.Duration
	var issue func()
	done := blockdev.CompletionFunc(func(err error) {
		must(s.t, err)
		*group = tally{group.reads + 1, group.bytes + length, group.waited + s.clock.Now() - started}
		s.clock.AfterFunc(turnaround, issue)
	})
	issue = func() {
		if !s.stop {
			started = s.clock.Now()
			s.array.StartRead(s.buffer[:length], next(), done)
			s.array.Kick()
		}
	}
	issue()
}

func (s *simulation) streams(group *tally, count, length int64) {
	for i := range count {
		s.reader(group, length, sequential(s.array.gate.sizeBytes.Load()/count*i&^(page-1), length))
	}
}

func sequential(offset, length int64) func() int64 {
	return func() int64 {
		offset += length
		return offset - length
	}
}

func scattered(random *rand.Rand, regionBytes, length int64) func() int64 {
	return func() int64 { return random.Int64N(regionBytes/length) * length }
}

func (s *simulation) runFor(d time.Duration) { s.clock.RunUntil(s.clock.Now() + d) }
