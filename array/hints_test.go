package array

import (
	"testing"
	"time"

	"ssrd/cache"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/bubble"
	"ssrd/internal/rig/testdisk"
	"ssrd/internal/study/diskmodel"
	"ssrd/raid"
)

func hint(t *testing.T, a *Array, offset, length int64) {
	a.StartHint(offset, length, blockdev.CompletionFunc(func(err error) { must(t, err) }))
}

func TestHintsAreSweptInOrderWithGapsFilled(t *testing.T) {
	s := simulate(t, diskmodel.HDD(), 64*gib, Options{})
	const pieces, pieceBytes = 1024, 16 * kib
	order := seeded(t, 0).Perm(pieces)
	for _, i := range order {
		hint(t, s.array, int64(i)*2*pieceBytes, pieceBytes)
	}
	s.runFor(3 * hintPause)
	for _, i := range order {
		s.read(int64(i)*2*pieceBytes, pieceBytes)
	}
	expectRatio(t, "the time, against a seek for each", int64(s.clock.Now()), int64(pieces*diskmodel.HDD().Seek/4), 0, 0.05)
	if stats := s.array.Stats(); stats.Reads.HitBytes != pieces*pieceBytes || s.diskReadBytes() != (2*pieces-1)*pieceBytes {
		t.Errorf("the disks read %d bytes; %+v", s.diskReadBytes(), stats)
	}
}

func TestHintsBeyondTheRoomAreDropped(t *testing.T) {
	s := simulate(t, diskmodel.SSD(), 64*gib, Options{CacheBytes: 16 * mib})
	for range 3 {
		hint(t, s.array, 0, 64*gib)
		s.clock.Drain()
	}
	if got := s.diskReadBytes(); got != 12*mib {
		t.Errorf("the disks read %d bytes, not the 12 MiB of room", got)
	}
}

func TestALongSweepHoldsUpNoReadAndIsBounded(t *testing.T) {
	const spacing = 8*mib + 512*kib
	s := simulate(t, diskmodel.HDD(), 1024*gib, Options{CacheBytes: 1 * gib})
	for i := range int64(3 * maxHints) {
		if hint(t, s.array, i*spacing, cache.PageBytes); (i+1)%maxHints == 0 {
			s.runFor(3 * hintPause)
		}
	}
	if count := len(s.array.fetcher.byNumber) - 1; count != maxFetches {
		t.Errorf("%d fetches", count)
	}
	if hit := s.read((maxHints-1)*spacing, cache.PageBytes); hit == 0 || s.clock.Now() > 3*overduePeriod {
		t.Errorf("the last page of a sweep took %v, and %d bytes hit", s.clock.Now(), hit)
	}
}

func TestCloseCallsOffASweep(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		disks, devices := testdisk.NewSet(2, 256*mib)
		for _, disk := range disks {
			disk.Intercept(func(op *testdisk.Op) { time.AfterFunc(100*time.Millisecond, op.Run) })
		}
		volume, err := raid.Model(raid.Level10, 512*kib, devices)
		must(t, err)
		a, err := New(volume, Options{})
		must(t, err)
		for i := range int64(2000) {
			hint(t, a, i*128*kib, cache.PageBytes)
		}
		time.Sleep(3 * hintPause)
		began := time.Now()
		if must(t, a.Close()); time.Since(began) > time.Second || a.Stats().Prefetch.IssuedBytes == 0 {
			t.Errorf("Close took %v of virtual time; %+v", time.Since(began), a.Stats().Prefetch)
		}
	})
}
