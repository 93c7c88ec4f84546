package replay

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/cachedisk"
	"ssrd/internal/study/diskmodel"
)

// closeEnough is how much worse than the best a cheaper setting may be, and still be advised.
const closeEnough = 1.05

const stillOverloaded = "\nEven so the disks are overloaded: this workload needs more or faster ones."

// choose returns the run of the least cost, and of those close enough to it, the one that needs least.
func choose(results []Result, cost func(Result) float64) (best, chosen Result) {
	best = slices.MinFunc(results, func(a, b Result) int { return cmp.Compare(cost(a), cost(b)) })
	good := slices.DeleteFunc(slices.Clone(results), func(result Result) bool { return cost(result) > closeEnough*cost(best) })
	simplestFirst := []cachedisk.Mode{"", cachedisk.WriteThrough, cachedisk.WriteBack}
	return best, slices.MinFunc(good, func(a, b Result) int {
		return cmp.Or(cmp.Compare(slices.Index(simplestFirst, a.cacheMode()), slices.Index(simplestFirst, b.cacheMode())),
			cmp.Compare(a.CacheBytes, b.CacheBytes), cmp.Compare(a.DiskReadBytes, b.DiskReadBytes))
	})
}

// advice gives a run's settings as flags of serve.
func (r Result) advice() string {
	text := fmt.Sprintf("Recommendation: --prefetch %s --cache %s", r.Prefetch, bytesize.Flag(r.CacheBytes))
	if r.CacheDisks == nil {
		return text
	}
	text += " --cache-mode " + string(r.CacheDisks.Mode)
	if r.CacheDisks.Mode == cachedisk.WriteBack && len(r.CacheDisks.SizesBytes) == 1 {
		text += " --cache-unmirrored"
	}
	return text
}

// recommendation says in a few sentences which of the settings to use, and why.
func (r Report) recommendation() string {
	if r.cacheDisks() != nil {
		return r.cacheDiskRecommendation()
	}
	if len(r.Results) == 0 || r.Results[0].Reads == 0 {
		return "No recommendation: no read was scored."
	}
	if len(r.Results) == 1 {
		return "No recommendation: only one setting was played. Give --compare or --cache several values."
	}
	instant := r.Config.Disk == diskmodel.Instant()
	cost := func(result Result) float64 {
		if instant {
			return 1 - result.HitRatio
		}
		return result.MeanLatencyMs
	}
	best, chosen := choose(r.Results, cost)

	figure := func(result Result) string {
		if instant {
			return fmt.Sprintf("%.1f%%", 100*result.HitRatio)
		}
		return fmt.Sprintf("%.2f ms", result.MeanLatencyMs)
	}
	measure := "Its mean read takes "
	if instant {
		measure = "Its hit ratio is "
	}
	text := chosen.advice() + "\n" + measure + figure(chosen)
	plain := slices.IndexFunc(r.Results, func(result Result) bool { return result.Prefetch == "none" && result.CacheBytes == chosen.CacheBytes })
	if plain >= 0 && chosen.Prefetch != "none" {
		text += fmt.Sprintf(", against %s without prefetching, for %.2f times the disk reads", figure(r.Results[plain]), chosen.Traffic)
	}
	text += "."
	if figure(best) != figure(chosen) {
		text += fmt.Sprintf("\nThe best, %s, reaches only %s for more memory or disk reads.", best.Label(), figure(best))
	}
	switch {
	case instant:
		text += "\nThese disks take no time, so wasted reads cost nothing here: check with --disk-model hdd."
	case chosen.DelayedRequests > 0:
		text += stillOverloaded
	}
	return text
}

// cacheDiskRecommendation says whether cache disks pay. They change what writes cost too,
// so it goes by the time that all reads and writes take.
func (r Report) cacheDiskRecommendation() string {
	if r.Results[0].Reads+r.Results[0].Writes == 0 {
		return "No recommendation: no read or write was scored."
	}
	waitedMs := func(result Result) float64 {
		return float64(result.Reads)*result.MeanLatencyMs + float64(result.Writes)*result.MeanWriteLatencyMs
	}
	_, chosen := choose(r.Results, waitedMs)
	verdict, otherwise := "Cache disks pay", "without"
	if chosen.CacheDisks == nil {
		verdict, otherwise = "Cache disks do not pay", "with"
	}
	text := fmt.Sprintf("%s\n%s: the mean %s.", chosen.advice(), verdict, chosen.meanTimes())
	others := slices.DeleteFunc(slices.Clone(r.Results), func(result Result) bool { return (result.CacheDisks == nil) == (chosen.CacheDisks == nil) })
	if len(others) > 0 {
		rival, _ := choose(others, waitedMs)
		text += fmt.Sprintf("\nAt best %s them (%s), the mean %s.", otherwise, rival.Label(), rival.meanTimes())
	}
	if disks := chosen.CacheDisks; disks != nil && disks.Mode == cachedisk.WriteBack && len(disks.SizesBytes) == 1 {
		text += "\nIf the only cache disk dies, the writes in its log are lost: use two."
	}
	if chosen.DelayedRequests > 0 {
		text += stillOverloaded
	}
	return text
}

func (r Result) meanTimes() string {
	var parts []string
	if r.Reads > 0 {
		parts = append(parts, fmt.Sprintf("read takes %.2f ms", r.MeanLatencyMs))
	}
	if r.Writes > 0 {
		parts = append(parts, fmt.Sprintf("write takes %.2f ms", r.MeanWriteLatencyMs))
	}
	return strings.Join(parts, " and the mean ")
}
