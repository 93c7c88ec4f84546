package array

import (
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid"
)

// The backend interface of go-nbd.
var _ interface {
	io.ReaderAt
	io.WriterAt
	Size() (int64, error)
	Sync() error
} = (*Array)(nil)

func TestRandomOperationsAgainstAByteSlice(t *testing.T) {
	shapes := []struct {
		level   raid.Level
		members int
	}{{raid.Level0, 2}, {raid.Level0, 3}, {raid.Level10, 2}, {raid.Level10, 6}}
	caches := []Options{
		{CacheBytes: 64 * kib},
		{CacheBytes: 64 * kib, PrefetchCacheBytes: 4 * kib, Prefetch: "base"},
		{CacheBytes: 512 * kib, PrefetchSize: 1 * mib, TrackingEntries: 1},
		{CacheBytes: 1 * mib, Prefetch: "ssr+flashy+stride+markov"},
		{CacheBytes: 16 * mib},
	}
	var stream uint64
	for _, shape := range shapes {
		for _, chunkBytes := range []int64{4 * kib, 64 * kib, 512 * kib} {
			for i, options := range caches {
				stream++
				t.Run(fmt.Sprintf("raid%v-of-%d/chunk-%d/cache-%d", shape.level, shape.members, chunkBytes, i), func(t *testing.T) {
					_, devices := testdisk.NewSet(shape.members, 1*mib)
					exercise(t, overDevices(t, shape.level, chunkBytes, devices, options), seeded(t, stream))
				})
			}
		}
	}
}

func exercise(t *testing.T, a *Array, random *rand.Rand) {
	want := make([]byte, a.gate.sizeBytes.Load())
	content := rand.NewChaCha8([32]byte{byte(random.Uint32())})
	var streams [3]int64
	waiter := blockdev.NewWaiter()
	for range 200 {
		unit := []int64{1, 512, 512, 4096}[random.IntN(4)]
		stream := &streams[random.IntN(len(streams))]
		offset := random.Int64N(a.gate.sizeBytes.Load()/unit) * unit
		operation := random.IntN(12)
		switch {
		case operation >= 6:
			offset = *stream
		case random.IntN(2) == 0: // just ahead of a stream, where its prefetch is
			offset = (*stream + random.Int64N(64)*unit) % a.gate.sizeBytes.Load()
		}
		length := min((1+random.Int64N(40))*unit, a.gate.sizeBytes.Load()-offset)
		part := want[offset : offset+length]
		switch operation {
		case 0:
			clear(part)
			a.StartZero(offset, length, ZeroOptions{NoHole: random.IntN(2) == 0}, waiter)
			must(t, a.await(waiter))
		case 1:
			a.StartTrim(offset, length, false, waiter)
			must(t, a.await(waiter))
			_, err := a.ReadAt(part, offset) // whatever it now holds must stay
			must(t, err)
		case 2, 3:
			_, _ = content.Read(part)
			write(t, a, part, offset)
		case 4:
			a.StartHint(offset, length, waiter)
			must(t, a.await(waiter))
		case 5:
			expectRead(t, a, part, offset)
			*stream = offset
		default:
			expectRead(t, a, part, offset)
			*stream = (offset + length) % a.gate.sizeBytes.Load()
		}
	}
	must(t, a.Sync())
	expectRead(t, a, want, 0)
}

func TestRangesAtAndBeyondTheEnd(t *testing.T) {
	a, _ := overTestDisks(t, Options{})
	p := make([]byte, 10)
	if n, err := a.ReadAt(p, a.gate.sizeBytes.Load()-4); n != 4 || !errors.Is(err, io.EOF) {
		t.Errorf("a read across the end gives %d, %v", n, err)
	}
	if n, err := a.ReadAt(p, math.MaxInt64); n != 0 || !errors.Is(err, io.EOF) {
		t.Errorf("a read past the end gives %d, %v", n, err)
	}
	if _, err := a.ReadAt(p, -1); !errors.Is(err, syscall.EINVAL) {
		t.Errorf("a negative offset gives %v", err)
	}
	for _, offset := range []int64{a.gate.sizeBytes.Load() - 4, math.MaxInt64} {
		if n, err := a.WriteAt(filled(1, 10), offset); n != 0 || !errors.Is(err, syscall.ENOSPC) {
			t.Errorf("a write at %d gives %d, %v", offset, n, err)
		}
	}
	write(t, a, nil, a.gate.sizeBytes.Load())
	expectRead(t, a, nil, 0)
	expectRead(t, a, make([]byte, 10), a.gate.sizeBytes.Load()-10)
}

func TestRequestsAfterCloseFail(t *testing.T) {
	_, devices := testdisk.NewSet(2, 1*mib)
	volume, err := raid.Model(raid.Level0, 4*kib, devices)
	must(t, err)
	a, err := New(volume, Options{})
	must(t, err)
	must(t, a.Close())
	_, readErr := a.ReadAt(make([]byte, 1), 0)
	if !errors.Is(readErr, syscall.ESHUTDOWN) || !errors.Is(a.Sync(), syscall.ESHUTDOWN) || a.Close() == nil {
		t.Fatal("a closed array took a request: ", readErr)
	}
}

func TestBadOptionsNameTheCause(t *testing.T) {
	for want, options := range map[string]Options{
		"from 64 KiB":      {CacheBytes: 4096},
		"smaller --cache":  {CacheBytes: maxCacheBytes},
		"buffer cache":     {CacheBytes: mib, PrefetchCacheBytes: mib},
		"tracking cache":   {TrackingEntries: -1},
		"prefetch size":    {PrefetchSize: -2},
		`prefetcher "srr"`: {Prefetch: "srr+markov"},
		`prefetcher ""`:    {Prefetch: "ssr+"},
		"cannot be joined": {Prefetch: "none+ssr"},
		"ssrd train":       {Prefetch: "lstm"},
		"no-such-model":    {Prefetch: "lstm", ModelPath: "no-such-model"},
	} {
		if err := options.Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v gives %v, which should mention %q", options, err, want)
		}
	}
	must(t, Options{Prefetch: "Markov + SSR"}.Validate())
}

func BenchmarkHit(b *testing.B) {
	for _, length := range []int64{4 * kib, 1 * mib} {
		b.Run(fmt.Sprint(length), func(b *testing.B) {
			_, devices := testdisk.NewSet(2, 64*mib)
			a := overDevices(b, raid.Level0, 512*kib, devices, Options{})
			_, err := a.ReadAt(make([]byte, a.gate.sizeBytes.Load()), 0)
			must(b, err)
			p, waiter, random := make([]byte, length), blockdev.NewWaiter(), rand.New(rand.NewPCG(1, 1))
			b.ReportAllocs()
			b.SetBytes(length)
			for b.Loop() {
				a.StartRead(p, random.Int64N(a.gate.sizeBytes.Load()/length)*length, waiter)
				must(b, <-waiter)
			}
		})
	}
}
