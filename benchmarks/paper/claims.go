package main

import (
	"fmt"
	"io"
	"math"
	"slices"
)

const (
	// hitMargin is the least difference in hit ratio that counts.
	hitMargin = 0.005
	// similarHits is what "similar" is taken to mean.
	similarHits = 0.05
)

type claim struct {
	text   string
	points []*point
	holds  func(*point) bool
}

func where(points []*point, keep func(*point) bool) []*point {
	return slices.DeleteFunc(slices.Clone(points), func(p *point) bool { return !keep(p) })
}

func busy(p *point) bool { return p.load > 0.5 }

func (p *point) baseHitLead() float64 { return p.outcomes[base].hitRatio - p.outcomes[ssr].hitRatio }

func baseHitsMore(p *point) bool { return p.baseHitLead() > hitMargin }

func ssrIsFaster(p *point) bool { return p.ssrIsFaster }

func (s *study) claims() []claim {
	all := s.points()
	return []claim{
		{"SSR makes less disk traffic than BASE", all,
			func(p *point) bool { return p.outcomes[ssr].traffic < p.outcomes[base].traffic }},
		{"SSR answers faster above 50% utilisation", where(all, busy), ssrIsFaster},
		{"Of these, where streams are wholly sequential or wholly random", where(slices.Concat(s.fewRandom, s.manyRandom), busy), ssrIsFaster},
		{"Of these, where BASE hits more", where(where(all, busy), baseHitsMore), ssrIsFaster},
		{"Figure 2: SSR hits more, in every mix", s.mixes,
			func(p *point) bool { return p.baseHitLead() < -hitMargin }},
		{"Figure 3: BASE hits more at high utilisation", where(s.fewRandom, busy), baseHitsMore},
		{"Figure 4: BASE hits more at every utilisation", s.manyRandom, baseHitsMore},
		{"Figure 5: BASE hits more at low sequentiality", s.partly[0], baseHitsMore},
		{"Figure 5: hit ratios are similar at high sequentiality", s.partly[len(s.partly)-1],
			func(p *point) bool { return math.Abs(p.baseHitLead()) <= similarHits }},
	}
}

func (s *study) writeClaims(out io.Writer) {
	fmt.Fprintln(out, "| Claim | True at |\n|---|--:|")
	for _, c := range s.claims() {
		fmt.Fprintf(out, "| %s | %d of %d points |\n", c.text, len(where(c.points, c.holds)), len(c.points))
	}
	var precisions []float64
	for _, p := range s.points() {
		for _, o := range p.outcomes {
			precisions = append(precisions, 100*o.precision)
		}
	}
	slices.Sort(precisions)
	fmt.Fprintf(out, "\nThe 95%% confidence intervals of mean latency: median %.1f%%, nine in ten within %.1f%%, widest %.0f%%.\n",
		precisions[len(precisions)/2], precisions[len(precisions)*9/10], slices.Max(precisions))
}

func (s *study) writeFigures(out io.Writer) {
	fmt.Fprintln(out, "\nEach cell is hit ratio / traffic / mean latency in ms (utilisation).\n\n| Streams | Load |",
		none, "|", base, "|", ssr, "|", ssrAuto, "|\n|---|--:|--:|--:|--:|--:|")
	for _, p := range s.points() {
		fmt.Fprintf(out, "| %v | %.0f%% |", p.mix, 100*p.load)
		for _, o := range p.outcomes {
			fmt.Fprintf(out, " %.3f / %.2f / %.1f (%.0f%%) |", o.hitRatio, o.traffic, o.latencyMs, 100*o.utilisation)
		}
		fmt.Fprintln(out)
	}
}
