package diskmodel

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"ssrd/internal/base/clock"
	"ssrd/internal/disk/blockdev"
)

const ms = time.Millisecond

// finishTimes submits 1 MB reads together, and returns when each completes.
func finishTimes(profile Profile, offsets ...int64) []time.Duration {
	var clk clock.Virtual
	disk := New(&clk, profile, 1e12)
	times := slices.Repeat([]time.Duration{-1}, len(offsets))
	for i, offset := range offsets {
		done := blockdev.CompletionFunc(func(error) { times[i] = clk.Now() })
		disk.Submit(&blockdev.Request{Offset: offset, Length: 1e6, Completion: done})
	}
	disk.Kick()
	clk.Drain()
	return times
}

func TestTiming(t *testing.T) {
	for _, c := range []struct {
		name    string
		profile Profile
		offsets []int64
		want    []time.Duration
	}{
		{"instant", Instant(), []int64{5e9, 0}, []time.Duration{0, 0}},
		{"contiguous", HDD(), []int64{0, 1e6}, []time.Duration{5 * ms, 10 * ms}},
		{"short skip", HDD(), []int64{0, 1.2e6}, []time.Duration{5 * ms, 11 * ms}},
		{"backwards", HDD(), []int64{0, 0}, []time.Duration{5 * ms, 18 * ms}},
		{"nearest first", HDD(), []int64{5e9, 0}, []time.Duration{18 * ms, 5 * ms}},
		{"a run is sorted", HDD(), []int64{5.002e9, 5.001e9, 5e9}, []time.Duration{23 * ms, 18 * ms, 13 * ms}},
		{"latency overlaps", Network(), []int64{5e9, 0}, []time.Duration{5 * ms, 9 * ms}},
	} {
		if got := finishTimes(c.profile, c.offsets...); !slices.Equal(got, c.want) {
			t.Errorf("%s: finished at %v, want %v", c.name, got, c.want)
		}
	}
}

func TestFarRequestIsNotStarved(t *testing.T) {
	offsets := []int64{5e9}
	for i := range int64(100) {
		offsets = append(offsets, i*1e6)
	}
	if got, want := finishTimes(HDD(), offsets...)[0], (200+8+5)*ms; got != want {
		t.Errorf("finished at %v, want %v", got, want)
	}
}

// A disk that served a long backlog in order of arrival would make a larger cache, which lets
// more reads in, look slower.
func TestBacklogIsStillSorted(t *testing.T) {
	var offsets []int64
	for i := range int64(400) {
		offsets = append(offsets, i%2*5e9+i/2*1e6)
	}
	const transfer = 400 * 5 * ms
	if got := slices.Max(finishTimes(HDD(), offsets...)); got > transfer*11/10 {
		t.Errorf("two interleaved runs took %v, of which %v is transfer", got, transfer)
	}
}

func TestCheetahSeeksMatchThePaper(t *testing.T) {
	profile, random := Cheetah9LP(), rand.New(rand.NewPCG(1, 1))
	const samples = 50000
	var sum time.Duration
	for range samples {
		distance := random.Int64N(Cheetah9LPBytes) - random.Int64N(Cheetah9LPBytes)
		sum += profile.moveTime(distance, Cheetah9LPBytes) - profile.Seek
	}
	if mean := sum / samples; (mean - 5400*time.Microsecond).Abs() > 50*time.Microsecond {
		t.Errorf("mean seek is %v, want 5.4ms", mean)
	}
}

func TestStatsCountOnlyElapsedWork(t *testing.T) {
	var clk clock.Virtual
	set := NewSet(&clk, HDD(), 2, 1e12)
	ignore := blockdev.CompletionFunc(func(error) {})
	set[0].Submit(&blockdev.Request{Op: blockdev.OpWrite, Length: 2e6, Completion: ignore})
	set[1].Submit(&blockdev.Request{Op: blockdev.OpTrim, Length: 1e9, Completion: ignore})
	set[1].Submit(&blockdev.Request{Length: 2e5, Completion: ignore})
	set[0].Kick()
	set[1].Kick()
	clk.RunUntil(4 * ms)
	want := Stats{Reads: 1, ReadBytes: 2e5, Writes: 1, WrittenBytes: 2e6, Busy: 5 * ms}
	if got := set.Stats(); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if got := set[1].(*Disk).Utilisation(); got != 0.25 {
		t.Errorf("utilisation is %v, want 0.25", got)
	}
}

func TestNoAllocation(t *testing.T) {
	var clk clock.Virtual
	disk := New(&clk, Network(), 1e12)
	request := &blockdev.Request{Length: 4096, Completion: blockdev.CompletionFunc(func(error) {})}
	allocations := testing.AllocsPerRun(100, func() {
		disk.Submit(request)
		disk.Kick()
		clk.Drain()
	})
	if allocations != 0 {
		t.Errorf("%v allocations a request", allocations)
	}
}

func TestLookup(t *testing.T) {
	if got, err := Lookup("HDD"); err != nil || got != HDD() {
		t.Errorf("got %v, %v", got, err)
	}
	if _, err := Lookup("tape"); err == nil || !strings.Contains(err.Error(), "network") {
		t.Errorf("the error should list the models: %v", err)
	}
}
