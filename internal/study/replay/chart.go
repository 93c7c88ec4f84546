package replay

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// The plotting area in page.html's SVG coordinates.
const (
	chartLeft, chartTop = 64, 12
	chartHeight         = 300
	wideChart           = 1000
	narrowChart         = 450
	dotWidth            = 11
)

// chart is drawn by page.html. A plotting library would add its fonts to every
// ssrd binary, for four plots.
type chart struct {
	Title, Caption string
	Width          int
	X, Y           axis
	Marks          []mark
	Legend         []legendEntry
}

type axis struct {
	Label string
	Ticks []tick
	// place maps a value to a coordinate.
	place func(value float64) float64
}

type tick struct {
	At    float64
	Label string
}

// mark is one SVG path. A dot is a line of no length with round ends.
type mark struct {
	Path, Colour, Tooltip string
	Width                 float64
}

type legendEntry struct{ Label, Colour string }

// colour cycles through a palette whose neighbours colour-blind readers can tell apart.
// Every other round is pale.
func colour(index int) string {
	palette := [...]string{"#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#7a5195", "#8c8c00", "#a0522d", "#222222"}
	if index/len(palette)%2 == 1 {
		return palette[index%len(palette)] + "70"
	}
	return palette[index%len(palette)]
}

// linearAxis runs from zero to a round number at or above highest.
func linearAxis(label string, highest, from, to float64) axis {
	if highest <= 0 {
		highest = 1
	}
	decade := math.Pow(10, math.Floor(math.Log10(highest/7)))
	step := 10 * decade
	for _, factor := range []float64{5, 2, 1} {
		if highest/(factor*decade) <= 7 {
			step = factor * decade
		}
	}
	steps := math.Ceil(highest/step - 1e-9)
	a := axis{Label: label, place: func(value float64) float64 { return from + (to-from)*value/(steps*step) }}
	for i := 0.0; i <= steps; i++ {
		a.addTick(i * step)
	}
	return a
}

// logAxis spans whole decades. Values below it are placed at its start.
func logAxis(label string, lowest, highest, from, to float64) axis {
	first := math.Floor(math.Log10(lowest))
	last := max(math.Ceil(math.Log10(highest)), first+1)
	a := axis{Label: label, place: func(value float64) float64 {
		return from + (to-from)*max(math.Log10(value)-first, 0)/(last-first)
	}}
	for decade := first; decade <= last; decade++ {
		a.addTick(math.Pow(10, decade))
	}
	return a
}

func (a *axis) addTick(value float64) {
	a.Ticks = append(a.Ticks, tick{math.Round(a.place(value)), strconv.FormatFloat(value, 'g', 6, 64)})
}

func newChart(title string, width int, yLabel string, highestY float64) *chart {
	return &chart{Title: title, Width: width, Y: linearAxis(yLabel, highestY, chartTop+chartHeight, chartTop)}
}

// Right is where the plotting area ends.
func (c *chart) Right() float64 { return float64(c.Width - 24) }

// Middle is the centre of the X axis.
func (c *chart) Middle() float64 { return (chartLeft + c.Right()) / 2 }

type point struct{ x, y float64 }

// freeSpot returns the place nearest to want, in SVG coordinates, at which a dot hides
// none of those drawn. If the plot is full, that is want itself.
func (c *chart) freeSpot(want point, drawn []point) point {
	const ringWidth = 1.6 * dotWidth // leaves the line to a moved dot visible
	for ring := 0.0; ring*ringWidth < chartHeight; ring++ {
		steps := max(6*ring, 1)
		for step := 0.0; step < steps; step++ {
			sin, cos := math.Sincos(2 * math.Pi * step / steps)
			spot := point{want.x + ring*ringWidth*sin, want.y - ring*ringWidth*cos}
			inside := ring == 0 || chartLeft <= spot.x && spot.x <= c.Right() && chartTop <= spot.y && spot.y <= chartTop+chartHeight
			if inside && !slices.ContainsFunc(drawn, func(p point) bool { return math.Hypot(p.x-spot.x, p.y-spot.y) < dotWidth }) {
				return spot
			}
		}
	}
	return want
}

func (c *chart) dots(points []point) string {
	var path strings.Builder
	for _, p := range points {
		fmt.Fprintf(&path, "M%.1f %.1fh0", c.X.place(p.x), c.Y.place(p.y))
	}
	return path.String()
}

func (c *chart) line(points []point) string {
	var path strings.Builder
	command := 'M'
	for _, p := range points {
		fmt.Fprintf(&path, "%c%.1f %.1f", command, c.X.place(p.x), c.Y.place(p.y))
		command = 'L'
	}
	return path.String()
}
