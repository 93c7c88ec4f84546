package replay

import (
	"time"

	"ssrd/array"
	"ssrd/internal/study/diskmodel"
	"ssrd/internal/study/trace"
)

// Timing is what the clients of a volume see. It leaves out the warm-up.
type Timing struct {
	Reads     int64 `json:"reads"`
	ReadBytes int64 `json:"read_bytes"`
	Writes    int64 `json:"writes"`
	// Latencies are of reads.
	MeanLatencyMs  float64 `json:"mean_latency_ms"`
	P99LatencyMs   float64 `json:"p99_latency_ms"`
	ElapsedSeconds float64 `json:"elapsed_seconds"`
	// DelayedRequests found MaxInFlight others open: the volume was overloaded.
	DelayedRequests int64      `json:"delayed_requests"`
	Latency         *Histogram `json:"-"`
}

func (t *Timing) count(event trace.Event) {
	switch event.Op {
	case trace.Read:
		t.Reads++
		t.ReadBytes += event.Length
	case trace.Write:
		t.Writes++
	}
}

func (t *Timing) finish(elapsed time.Duration) {
	t.MeanLatencyMs = t.Latency.MeanMilliseconds()
	t.P99LatencyMs = t.Latency.QuantileMilliseconds(0.99)
	t.ElapsedSeconds = elapsed.Seconds()
}

// Result is the outcome of one run in virtual time.
type Result struct {
	Prefetch   string `json:"prefetch"`
	CacheBytes int64  `json:"cache_bytes"`
	DiskModel  string `json:"disk_model"`
	Timing
	MeanWriteLatencyMs float64 `json:"mean_write_latency_ms"`
	P99WriteLatencyMs  float64 `json:"p99_write_latency_ms"`
	// HitRatio is the share of the 4 KiB pages that reads touch which were cached
	// or on their way.
	HitRatio float64 `json:"hit_ratio"`
	// Accuracy is the share of prefetched bytes that were then read.
	Accuracy float64 `json:"accuracy"`
	// Coverage is the share of would-be misses that prefetch turned into hits.
	Coverage float64 `json:"coverage"`
	// Timeliness is the share of useful prefetch that arrived before its read.
	Timeliness float64 `json:"timeliness"`

	IssuedBytes int64 `json:"prefetch_issued_bytes"`
	UsedBytes   int64 `json:"prefetch_used_bytes"`
	LateBytes   int64 `json:"prefetch_late_bytes"`

	DiskReads      int64 `json:"disk_reads"`
	DiskReadBytes  int64 `json:"disk_read_bytes"`
	DiskWriteBytes int64 `json:"disk_write_bytes"`
	// Traffic is DiskReadBytes relative to no prefetching. See SetTraffic.
	Traffic float64 `json:"traffic,omitempty"`
	// Utilisation is the mean share of the time that a disk was busy.
	Utilisation float64 `json:"utilisation"`

	// CacheDisks is nil in a run without any. The figures above are of memory and the members.
	CacheDisks *CacheDiskResult `json:"cache_disks,omitempty"`
}

// counters is the state of a run at one moment.
type counters struct {
	time       time.Duration
	array      array.Stats
	disks      diskmodel.Stats
	cacheDisks *CacheDiskResult
}

// latePrefetchBytes differs from the array's total, which also has reads that wait
// for another read.
func (c counters) latePrefetchBytes() (sum int64) {
	for _, predictor := range c.array.Predictors {
		sum += predictor.LateBytes
	}
	return sum
}

func (r *Result) score(before, after counters, members int) {
	reads, earlierReads := after.array.Reads, before.array.Reads
	prefetch, earlierPrefetch := after.array.Prefetch, before.array.Prefetch
	r.IssuedBytes = prefetch.IssuedBytes - earlierPrefetch.IssuedBytes
	r.UsedBytes = prefetch.UsedBytes - earlierPrefetch.UsedBytes
	r.LateBytes = after.latePrefetchBytes() - before.latePrefetchBytes()
	missBytes := r.ReadBytes - (reads.HitBytes - earlierReads.HitBytes)

	r.HitRatio = share(reads.HitPages-earlierReads.HitPages, reads.Pages-earlierReads.Pages)
	r.Accuracy = share(r.UsedBytes, r.IssuedBytes)
	r.Coverage = share(r.UsedBytes, r.UsedBytes+missBytes)
	r.Timeliness = share(r.UsedBytes-r.LateBytes, r.UsedBytes)

	disks, elapsed := after.disks.Minus(before.disks), after.time-before.time
	r.DiskReads, r.DiskReadBytes, r.DiskWriteBytes = disks.Reads, disks.ReadBytes, disks.WrittenBytes
	r.Utilisation = share(int64(disks.Busy)/int64(members), int64(elapsed))
	r.finish(elapsed)
	if after.cacheDisks != nil {
		r.CacheDisks = after.cacheDisks.since(*before.cacheDisks)
	}
}

// share stays within 0 and 1, though what a warm-up prefetched is used after it.
func share(part, whole int64) float64 {
	if whole <= 0 {
		return 0
	}
	return min(max(float64(part)/float64(whole), 0), 1)
}

// SetTraffic fills in Traffic wherever results has a run without prefetching or cache
// disks at the same cache size.
func SetTraffic(results []Result) {
	for _, baseline := range results {
		if baseline.Prefetch != "none" || baseline.CacheDisks != nil || baseline.DiskReadBytes == 0 {
			continue
		}
		for i := range results {
			if results[i].CacheBytes == baseline.CacheBytes {
				results[i].Traffic = float64(results[i].DiskReadBytes) / float64(baseline.DiskReadBytes)
			}
		}
	}
}
