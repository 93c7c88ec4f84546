package replay

import (
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"strings"
)

//go:embed page.html
var pageTemplate string

type page struct {
	TraceName      string
	Setting, Notes []string
	Headings       []string
	Rows           [][]string
	Footnote       string
	Recommendation []string
	Charts         []*chart
	HasCacheDisks  bool
}

// WriteHTML writes one page that needs no other file, script or network. source
// is the trace again, from its start.
func (r Report) WriteHTML(out io.Writer, source Source) error {
	layout, err := template.New("page").Parse(pageTemplate)
	if err != nil {
		return err
	}
	accesses, err := accessCharts(source, r.Trace)
	if err != nil {
		return err
	}
	table := r.table()
	return layout.Execute(out, page{
		TraceName: strings.ToValidUTF8(r.TraceName, "?"), Setting: r.setting(), Notes: r.Trace.Notes,
		Headings: table[0], Rows: table[1:], Footnote: r.footnote(), Recommendation: strings.Split(r.recommendation(), "\n"),
		HasCacheDisks: r.cacheDisks() != nil,
		Charts:        append([]*chart{r.trafficChart(), r.latencyChart()}, accesses...),
	})
}

func (r Report) legend() (entries []legendEntry) {
	for i, result := range r.Results {
		entries = append(entries, legendEntry{result.Label(), colour(i)})
	}
	return entries
}

func (r Report) trafficChart() *chart {
	var mostBytes float64
	for _, result := range r.Results {
		mostBytes = max(mostBytes, float64(result.DiskReadBytes))
	}
	unitName, unitBytes := byteUnit(mostBytes)
	c := newChart("Hit ratio against disk traffic", narrowChart, "hit ratio", 1)
	c.X = linearAxis("read from the disks ("+unitName+")", mostBytes/unitBytes, chartLeft, c.Right())
	c.Caption, c.Legend = "Up and to the left is better. A dot that would hide another is moved, and a line leads to its true place.", r.legend()
	var drawn []point
	var dots []mark
	for i, result := range r.Results {
		x := float64(result.DiskReadBytes) / unitBytes
		at := point{c.X.place(x), c.Y.place(result.HitRatio)}
		spot := c.freeSpot(at, drawn)
		drawn = append(drawn, spot)
		if spot != at {
			c.Marks = append(c.Marks, mark{Path: fmt.Sprintf("M%.1f %.1fL%.1f %.1f", at.x, at.y, spot.x, spot.y), Colour: colour(i), Width: 1})
		}
		dots = append(dots, mark{
			Path: fmt.Sprintf("M%.1f %.1fh0", spot.x, spot.y), Colour: colour(i), Width: dotWidth,
			Tooltip: fmt.Sprintf("%s: %.3f at %.2f %s", result.Label(), result.HitRatio, x, unitName),
		})
	}
	c.Marks = append(c.Marks, dots...)
	return c
}

func (r Report) latencyChart() *chart {
	const steps, shortestMs = 1000, 0.1
	longestMs := shortestMs
	for _, result := range r.Results {
		longestMs = max(longestMs, result.Latency.QuantileMilliseconds(1))
	}
	c := newChart("Latency of reads", narrowChart, "share of reads answered", 1)
	c.X = logAxis("within (ms)", shortestMs, longestMs, chartLeft, c.Right())
	c.Caption, c.Legend = "Higher is better. Hits in memory take no time in the model.", r.legend()
	for i, result := range r.Results {
		var curve []point
		for step := 1.0; step <= steps; step++ {
			curve = append(curve, point{result.Latency.QuantileMilliseconds(step / steps), step / steps})
		}
		c.Marks = append(c.Marks, mark{Path: c.line(curve), Colour: colour(i), Width: 2, Tooltip: result.Label()})
	}
	return c
}
