package main

import (
	"math"
	"runtime"
	"slices"

	"golang.org/x/sync/errgroup"
	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"

	"ssrd/array"
	"ssrd/internal/diskmodel"
	"ssrd/internal/replay"
	"ssrd/raid"
)

type policy int

const (
	none policy = iota
	base
	ssr
	ssrAuto // ssrd's default, which is not in the paper
	policyCount
)

func (p policy) String() string {
	return [...]string{"no prefetch", "BASE", "SSR", "SSR, adaptive depth"}[p]
}

func (p policy) options() array.Options {
	options := array.Options{
		CacheBytes: cacheBytes, TrackingEntries: trackingEntries,
		Prefetch: [...]string{"none", "base", "ssr", "ssr"}[p],
	}
	if p != ssrAuto {
		options.PrefetchSize = array.PrefetchSizeRequest
	}
	return options
}

type effort struct{ reads, mostRuns int }

// wantedPrecision is the paper's: a 95% confidence interval within 2% of the mean.
const wantedPrecision = 0.02

// outcome is the mean over the runs of one policy.
type outcome struct {
	hitRatio, traffic, latencyMs, utilisation float64
	precision                                 float64 // of latencyMs, relative to it
}

// point is one mix at one rate of arrivals, which every policy gets alike.
type point struct {
	mix mix
	// load is the disks' utilisation at that rate without prefetching.
	load     float64
	outcomes [policyCount]outcome
}

// study has the points behind each of the paper's figures.
type study struct {
	mixes      []*point   // Figure 2
	fewRandom  []*point   // Figure 3
	manyRandom []*point   // Figure 4
	partly     [][]*point // Figure 5, by rising sequentiality
}

func newStudy() *study {
	s := &study{fewRandom: sweep(mix{5, 2, 1}), manyRandom: sweep(mix{2, 8, 1})}
	for _, streams := range [][2]int{{2, 2}, {8, 2}, {8, 32}, {32, 32}, {32, 128}, {128, 128}, {256, 256}} {
		s.mixes = append(s.mixes, &point{mix: mix{streams[0], streams[1], 1}, load: 0.4})
	}
	for _, sequentiality := range []float64{0.2, 0.5, 0.8, 0.95} {
		s.partly = append(s.partly, sweep(mix{8, 0, sequentiality}))
	}
	return s
}

func sweep(m mix) (points []*point) {
	for tenths := 1; tenths <= 9; tenths++ {
		points = append(points, &point{mix: m, load: float64(tenths) / 10})
	}
	return points
}

func (s *study) points() []*point {
	return slices.Concat(s.mixes, s.fewRandom, s.manyRandom, slices.Concat(s.partly...))
}

func (s *study) measure(e effort) error {
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for _, p := range s.points() {
		group.Go(func() error { return p.measure(e) })
	}
	return group.Wait()
}

func (p *point) measure(e effort) error {
	// Queues shorten seeks, so utilisation is not quite proportional to the rate.
	readsPerSecond := 400 * p.load
	for range 5 {
		result, err := p.run(none, readsPerSecond, e.reads, 0)
		if err != nil {
			return err
		}
		readsPerSecond *= p.load / result.Utilisation
	}
	for policy := range policyCount {
		var err error
		if p.outcomes[policy], err = p.repeat(policy, readsPerSecond, e); err != nil {
			return err
		}
	}
	return nil
}

func (p *point) repeat(policy policy, readsPerSecond float64, e effort) (outcome, error) {
	const fewestRuns = 5
	var hits, traffic, latencies, utilisations []float64
	precision := math.Inf(1)
	for seed := 1; seed <= e.mostRuns && (seed <= fewestRuns || precision > wantedPrecision); seed++ {
		result, err := p.run(policy, readsPerSecond, e.reads, uint64(seed))
		if err != nil {
			return outcome{}, err
		}
		hits = append(hits, result.HitRatio)
		traffic = append(traffic, float64(result.DiskReadBytes)/float64(result.ReadBytes))
		latencies = append(latencies, result.MeanLatencyMs)
		utilisations = append(utilisations, result.Utilisation)
		precision = relativeInterval(latencies)
	}
	return outcome{
		stat.Mean(hits, nil), stat.Mean(traffic, nil), stat.Mean(latencies, nil), stat.Mean(utilisations, nil), precision,
	}, nil
}

// relativeInterval is half the 95% confidence interval of the mean, over the mean.
func relativeInterval(samples []float64) float64 {
	count := float64(len(samples))
	if count < 2 {
		return math.Inf(1)
	}
	mean, deviation := stat.MeanStdDev(samples, nil)
	return distuv.StudentsT{Sigma: 1, Nu: count - 1}.Quantile(0.975) * stat.StdErr(deviation, count) / mean
}

func (p *point) run(policy policy, readsPerSecond float64, reads int, seed uint64) (replay.Result, error) {
	warmUp := reads / 10
	return replay.Run(newGenerator(p.mix, readsPerSecond, warmUp+reads, seed), replay.Config{
		Workload: replay.Workload{WarmUpReads: int64(warmUp)},
		Array:    policy.options(),
		Level:    raid.Level0, Members: members, ChunkBytes: chunkBytes,
		Disk: diskmodel.Cheetah9LP(), SizeBytes: volumeBytes,
	})
}
