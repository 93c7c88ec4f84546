package replay

import (
	"math"
	"strings"
	"testing"

	"ssrd/internal/study/diskmodel"
)

func TestRecommendation(t *testing.T) {
	run := func(prefetch string, cacheMiB int64, ms, hits float64, diskBytes int64) Result {
		return Result{Prefetch: prefetch, CacheBytes: cacheMiB * mib, Timing: Timing{Reads: 1, MeanLatencyMs: ms}, HitRatio: hits, DiskReadBytes: diskBytes}
	}
	none, overloaded := run("none", 64, 10, 0.1, 100), run("ssr", 64, 5, 0.5, 110)
	overloaded.DelayedRequests = 1
	for _, c := range []struct {
		disk    diskmodel.Profile
		results []Result
		want    string
	}{
		{diskmodel.HDD(), []Result{none, run("ssr", 64, 5, 0.5, 110)}, "--prefetch ssr --cache 64M\nIts mean read takes 5.00 ms, against 10.00 ms without prefetching, for 1.10 times"},
		{diskmodel.HDD(), []Result{none, run("base", 64, 9.8, 0.5, 170)}, "--prefetch none --cache 64M"},
		{diskmodel.HDD(), []Result{run("ssr", 1024, 4.9, 0.5, 90), run("ssr", 64, 5, 0.5, 110)}, "--cache 64M"},
		{diskmodel.HDD(), []Result{run("ssr", 1024, 3, 0.7, 90), run("ssr", 64, 5, 0.5, 110)}, "--cache 1G"},
		{diskmodel.HDD(), []Result{none, overloaded}, "overloaded"},
		{diskmodel.Instant(), []Result{run("none", 64, 0, 0.1, 100), run("ssr", 64, 0, 0.5, 110)}, "--prefetch ssr --cache 64M\nIts hit ratio is 50.0%"},
		{diskmodel.HDD(), []Result{none}, "only one setting"},
		{diskmodel.HDD(), []Result{{}, {}}, "no read"},
	} {
		SetTraffic(c.results)
		var text strings.Builder
		if err := (Report{Config: Config{Disk: c.disk}, Results: c.results}).WriteText(&text); err != nil || !strings.Contains(text.String(), c.want) {
			t.Errorf("no %q in\n%s%v", c.want, &text, err)
		}
	}
}

func TestEqualPointsAreDrawnApart(t *testing.T) {
	c := newChart("", narrowChart, "", 1)
	var drawn []point
	for range 40 {
		spot := c.freeSpot(point{c.Right(), chartTop + chartHeight}, drawn)
		if spot.x < chartLeft || spot.x > c.Right() || spot.y < chartTop || spot.y > chartTop+chartHeight {
			t.Fatalf("%v is outside the plot", spot)
		}
		for _, other := range drawn {
			if math.Hypot(spot.x-other.x, spot.y-other.y) < dotWidth {
				t.Fatalf("%v hides %v", spot, other)
			}
		}
		drawn = append(drawn, spot)
	}
}

func TestTwentySettingsHaveTheirOwnColours(t *testing.T) {
	seen := map[string]bool{}
	for i := range 20 {
		if seen[colour(i)] {
			t.Errorf("setting %d repeats %s", i, colour(i))
		}
		seen[colour(i)] = true
	}
}
