package replay

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"ssrd/internal/cachedisk"
	"ssrd/internal/study/diskmodel"
	"ssrd/internal/study/trace"
)

func withCacheDisks(mode cachedisk.Mode) Config {
	config := testConfig("ssr", diskmodel.HDD())
	config.CacheDisks = CacheDisks{SizesBytes: []int64{256 * mib, 256 * mib}, Mode: mode}
	return config
}

// scattered makes requests of 64 KiB at the same random places in each pass, 50 ms apart.
func scattered(op trace.Op, count, passes int) (events sliceSource) {
	for range passes {
		random := rand.New(rand.NewPCG(1, 2))
		for range count {
			at := time.Duration(len(events)) * 50 * time.Millisecond
			events = append(events, trace.Event{Op: op, Time: at, Offset: random.Int64N(testBytes/mib) * mib, Length: 64 * kib})
		}
	}
	return events
}

func TestOnlyWriteBackSparesWritesTheSeek(t *testing.T) {
	writes := scattered(trace.Write, 200, 1)
	through := mustRun(t, writes, withCacheDisks(cachedisk.WriteThrough))
	if through.MeanWriteLatencyMs < 8 || through.CacheDisks.WrittenBytes != 0 {
		t.Errorf("write-through gave %+v, %+v", through, through.CacheDisks)
	}
	back := mustRun(t, writes, withCacheDisks(cachedisk.WriteBack))
	if disks := back.CacheDisks; back.MeanWriteLatencyMs < 0.1 || back.MeanWriteLatencyMs > 1 ||
		disks.LoggedBytes != 200*64*kib || disks.WrittenBytes < 2*disks.LoggedBytes {
		t.Errorf("write-back gave %+v, %+v", back, disks)
	}
	if again := mustRun(t, writes, withCacheDisks(cachedisk.WriteBack)); !reflect.DeepEqual(back, again) {
		t.Errorf("one run gave %+v, and the next %+v", back, again)
	}
}

func TestCacheDisksServeWhatMemoryCannotHold(t *testing.T) {
	const count, warmPasses = 400, 3 // three times the memory cache
	config := withCacheDisks(cachedisk.WriteThrough)
	config.WarmUpReads = warmPasses * count
	got := mustRun(t, scattered(trace.Read, count, warmPasses+1), config)
	if disks := got.CacheDisks; got.DiskReadBytes != 0 || got.MeanLatencyMs > 1 || disks.HitBytes != count*64*kib || disks.WrittenBytes != 0 {
		t.Errorf("got %+v, %+v", got, disks)
	}
}

func TestRecommendationOfCacheDisks(t *testing.T) {
	run := func(mode cachedisk.Mode, disks int, readMs, writeMs float64) Result {
		result := Result{Prefetch: "ssr", CacheBytes: 64 * mib, Timing: Timing{Reads: 1, Writes: 1, MeanLatencyMs: readMs}, MeanWriteLatencyMs: writeMs}
		if disks > 0 {
			result.CacheDisks = &CacheDiskResult{CacheDisks: CacheDisks{slices.Repeat([]int64{mib}, disks), mode}}
		}
		return result
	}
	plain, through := run("", 0, 10, 10), run(cachedisk.WriteThrough, 2, 2, 10)
	for want, results := range map[string][]Result{
		"--cache 64M --cache-mode writeback\nCache disks pay: the mean read takes 10.00 ms and the mean write takes 1.00 ms.\n" +
			"At best without them (ssr with 64 MiB), the mean read takes 10.00 ms and the mean write takes 10.00 ms.": {plain, through, run(cachedisk.WriteBack, 2, 10, 1)},
		"--cache-mode writethrough\n":         {plain, run(cachedisk.WriteBack, 2, 2, 9.9), through},
		"--cache 64M\nCache disks do not pay": {run(cachedisk.WriteBack, 2, 9.8, 9.8), plain},
		"writeback --cache-unmirrored":        {plain, run(cachedisk.WriteBack, 1, 1, 1)},
	} {
		if got := (Report{Results: results}).recommendation(); !strings.Contains(got, want) {
			t.Errorf("no %q in\n%s", want, got)
		}
	}
}
