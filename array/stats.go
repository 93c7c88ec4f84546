package array

import "ssrd/cache"

// maxStreamsListed bounds Stats.Streams.
const maxStreamsListed = 16

// Stats count from when the Array was opened.
type Stats struct {
	Reads      ReadStats        `json:"reads"`
	Prefetch   PrefetchStats    `json:"prefetch"`
	Predictors []PredictorStats `json:"predictors"`
	Cache      CacheStats       `json:"cache"`
	// Streams are the longest live streams.
	Streams []Stream `json:"streams"`
}

// ReadStats count clients' reads. A hit was cached or already on its way.
type ReadStats struct {
	Count    int64 `json:"count"`
	Bytes    int64 `json:"bytes"`
	HitBytes int64 `json:"hit_bytes"`
	Pages    int64 `json:"pages"`
	HitPages int64 `json:"hit_pages"`
}

// PrefetchCounters say what became of prefetched data.
type PrefetchCounters struct {
	IssuedBytes int64 `json:"issued_bytes"`
	UsedBytes   int64 `json:"used_bytes"`
	// LateBytes were still on their way when they were read.
	LateBytes int64 `json:"late_bytes"`
	// WastedBytes were evicted or overwritten unread.
	WastedBytes int64 `json:"wasted_bytes"`
}

// PrefetchStats are the totals. Its LateBytes also has hits on other reads' fetches.
type PrefetchStats struct {
	Streams int `json:"streams"`
	PrefetchCounters
}

// PredictorStats are the counters of one predictor, or of clients' hints.
type PredictorStats struct {
	Name string `json:"name"`
	PrefetchCounters
}

// CacheStats say how full the three caches are.
type CacheStats struct {
	CapacityBytes    int64 `json:"capacity_bytes"`
	PrefetchBytes    int64 `json:"prefetch_bytes"`
	BufferBytes      int64 `json:"buffer_bytes"`
	TrackedAddresses int   `json:"tracked_addresses"`
}

// Stream is a sequential stream that SSR follows.
type Stream struct {
	Offset     int64 `json:"offset"`
	RunBytes   int64 `json:"run_bytes"`
	DepthBytes int64 `json:"depth_bytes"`
}

// Stats returns a consistent snapshot.
func (a *Array) Stats() Stats {
	a.guard.Lock()
	defer a.guard.Unlock()
	usage := a.cache.Usage()
	stats := Stats{
		Reads: a.reads,
		Cache: CacheStats{
			CapacityBytes: a.cacheBytes,
			PrefetchBytes: int64(usage.Unread+usage.Spent) * cache.PageBytes,
			BufferBytes:   int64(usage.Buffered) * cache.PageBytes,
		},
		Predictors: []PredictorStats{},
		Streams:    []Stream{},
	}
	stats.Prefetch.LateBytes = a.lateBytes
	for owner, s := range a.planner.sources {
		if s.name == "" || cache.Owner(owner) == hintOwner && s.counters.IssuedBytes == 0 {
			continue
		}
		stats.Predictors = append(stats.Predictors, PredictorStats{Name: s.name, PrefetchCounters: s.counters})
		stats.Prefetch.IssuedBytes += s.counters.IssuedBytes
		stats.Prefetch.UsedBytes += s.counters.UsedBytes
		stats.Prefetch.WastedBytes += s.counters.WastedBytes
	}
	if a.planner.recogniser != nil {
		streams := a.planner.recogniser.Streams(a.clock.Now())
		stats.Prefetch.Streams = len(streams)
		stats.Cache.TrackedAddresses = a.planner.recogniser.Tracked()
		for _, s := range streams[:min(len(streams), maxStreamsListed)] {
			stats.Streams = append(stats.Streams, Stream(s))
		}
	}
	return stats
}
