package main

import (
	"math"
	"path/filepath"
	"strings"
	"testing"
)

// A read hits under BASE if it follows the last, and under SSR if the last two
// did. Each prefetches once after a run's end, to no use.
func TestPartlySequentialStreamsMatchTheory(t *testing.T) {
	const chance = 0.5
	p := &point{mix: mix{8, 0, chance}, load: 0.2}
	if err := p.measure(effort{reads: 3000, runs: 2}); err != nil {
		t.Fatal(err)
	}
	if p.ssrIsFaster {
		t.Error("on idle disks BASE's hits should win")
	}
	for name, figures := range map[string][2]float64{
		"load":           {p.outcomes[none].utilisation, p.load},
		"BASE's hits":    {p.outcomes[base].hitRatio, chance},
		"BASE's traffic": {p.outcomes[base].traffic, 2 - chance},
		"SSR's hits":     {p.outcomes[ssr].hitRatio, chance * chance},
		"SSR's traffic":  {p.outcomes[ssr].traffic, 1 + chance*(1-chance)},
	} {
		if math.Abs(figures[0]-figures[1]) > 0.03 {
			t.Errorf("%s: got %.3f, want %.3f", name, figures[0], figures[1])
		}
	}
}

func TestReportAndPlots(t *testing.T) {
	s := newStudy()
	for _, p := range s.points() {
		p.ssrIsFaster = p.load > 0.75
		p.outcomes = [policyCount]outcome{
			none: {0, 1, 10, p.load, 0.01}, base: {0.5, 2, 20 * p.load, 1, 0.01},
			ssr: {0.4, 1, 15, p.load, 0.01}, ssrAuto: {0.4, 1, 5, p.load, 0.01},
		}
	}
	var text strings.Builder
	s.writeClaims(&text)
	if want := "above 50% utilisation | 12 of 24 points"; !strings.Contains(text.String(), want) {
		t.Errorf("no %q in\n%s", want, &text)
	}
	folder := t.TempDir()
	if err := s.draw(folder); err != nil {
		t.Fatal(err)
	}
	if plots, _ := filepath.Glob(filepath.Join(folder, "*.png")); len(plots) != 3 {
		t.Errorf("drew %v", plots)
	}
}
