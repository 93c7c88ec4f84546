package diskmodel

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"ssrd/internal/base/clock"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/bubble"
)

const hardDiskBytes = 8e12

// perSecond keeps depth requests in flight, and counts those that end once the caches have settled.
func perSecond(m Mechanics, depth int, next func() blockdev.Request) float64 {
	const settle, measure = 20 * time.Second, 20 * time.Second
	var clk clock.Virtual
	d, count := m.NewDisk(&clk, hardDiskBytes), 0
	var send blockdev.CompletionFunc
	send = func(error) {
		r := next()
		r.Completion, count = send, count+1
		d.Submit(&r)
		d.Kick()
	}
	for range depth {
		send(nil)
	}
	clk.RunUntil(settle)
	count = 0
	clk.RunUntil(settle + measure)
	return float64(count) / measure.Seconds()
}

func scattered(r blockdev.Request) func() blockdev.Request {
	random := rand.New(rand.NewPCG(1, 1))
	return func() blockdev.Request {
		r.Offset = random.Int64N(hardDiskBytes/r.Length) * r.Length
		return r
	}
}

func streamRate(op blockdev.Op, offset int64) float64 {
	return perSecond(Nearline(), 1, func() blockdev.Request {
		offset += 1e6
		return blockdev.Request{Op: op, Offset: offset, Length: 1e6}
	})
}

// The figures are one author's measurements of three 8 TB nearline disks and a desktop disk.
func TestHardDisksAreCloseToRealOnes(t *testing.T) {
	reads := func(m Mechanics, depth int) float64 {
		return perSecond(m, depth, scattered(blockdev.Request{Op: blockdev.OpRead, Length: 4096}))
	}
	writes := func(lengthBytes int64, depth int, fua bool) float64 {
		return perSecond(Nearline(), depth, scattered(blockdev.Request{Op: blockdev.OpWrite, Length: lengthBytes, FUA: fua}))
	}
	for _, c := range []struct {
		name                 string
		got, real, tolerance float64
	}{
		{"a random read, ms", 1000 / reads(Nearline(), 1), 11.8, 0.1},
		{"reads a second at depth 2", reads(Nearline(), 2), 88, 0.1},
		{"at depth 4", reads(Nearline(), 4), 114, 0.1},
		{"at depth 8", reads(Nearline(), 8), 140, 0.1},
		{"at depth 16", reads(Nearline(), 16), 168, 0.1},
		{"at depth 32", reads(Nearline(), 32), 203, 0.1},
		{"outer tracks, MB/s", streamRate(blockdev.OpRead, 0), 265, 0.03},
		{"inner tracks, MB/s", streamRate(blockdev.OpRead, hardDiskBytes-1e10), 128, 0.03},
		{"writing outer tracks, MB/s", streamRate(blockdev.OpWrite, 0), 265, 0.03},
		{"writes of 4 KiB a second", writes(4096, 32, false), 460, 0.1},    // 440 to 480,
		{"writes of 64 KiB a second", writes(64<<10, 32, false), 283, 0.2}, // 262 to 305,
		{"a write and its flush, ms", 1000 / writes(4096, 1, true), 10, 0.1},
		{"desktop: a random read, ms", 1000 / reads(Desktop(), 1), 17.5, 0.1},
		{"desktop: reads a second at depth 32", reads(Desktop(), 32), 94, 0.1},
	} {
		if t.Logf("%s: %.1f", c.name, c.got); math.Abs(c.got/c.real-1) > c.tolerance {
			t.Errorf("%s: %.1f is not within %.0f%% of %v", c.name, c.got, 100*c.tolerance, c.real)
		}
	}
}

func TestALiveDiskTakesAsLongAsItsModel(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		const slowdown = 3
		d := NewLive(Nearline(), hardDiskBytes, slowdown, GoTimer)
		began := time.Now()
		if err := blockdev.Do(d, blockdev.Request{Op: blockdev.OpWrite, FUA: true, Length: 4096}); err != nil {
			t.Fatal(err)
		}
		if took, want := time.Since(began), slowdown*(journalTime+journalTimePerRun+timeAt(265e6, 4096)); took != want {
			t.Errorf("it took %v, not %v", took, want)
		}
	})
}
