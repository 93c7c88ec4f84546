package main

import (
	"image/color"
	"math"
	"slices"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
)

// drawPlot draws a bar for each row's first column. Loads differ by orders of
// magnitude, so each bar is relative to the longest of its load, and labelled.
func drawPlot(path string, s suite, rows []row) error {
	median := func(r row) float64 {
		_, value, _ := r.spread(0)
		return value
	}
	rows = slices.DeleteFunc(slices.Clone(rows), func(r row) bool { return math.IsNaN(median(r)) })
	if len(rows) == 0 {
		return nil
	}
	longest := map[string]float64{}
	for _, r := range rows {
		longest[r.load] = max(longest[r.load], median(r), math.SmallestNonzeroFloat64)
	}
	p := plot.New()
	p.Title.Text = s.title + ": " + s.columns[0]
	p.HideAxes()
	var labels plotter.XYLabels
	label := func(x, y float64, text string) {
		labels.XYs, labels.Labels = append(labels.XYs, plotter.XY{X: x, Y: y - 0.25}), append(labels.Labels, text)
	}
	y := 0.0
	for i, r := range rows {
		share := median(r) / longest[r.load]
		bar, err := plotter.NewBarChart(plotter.Values{share}, 11)
		if err != nil {
			return err
		}
		bar.Color = color.Gray{Y: 185}
		if y--; i == 0 || rows[i-1].load != r.load {
			label(0, y-0.4, r.load)
			y -= 1.4
			bar.Color = color.RGBA{R: 31, G: 111, B: 180, A: 255}
		}
		bar.Horizontal, bar.XMin, bar.LineStyle.Width = true, y, 0
		p.Add(bar)
		label(share+0.01, y, formatFigure(median(r))+"  "+r.contender)
	}
	text, err := plotter.NewLabels(labels)
	if err != nil {
		return err
	}
	p.Add(text)
	p.X.Min, p.X.Max = -0.02, 1.25
	return p.Save(18*vg.Centimeter, vg.Length(30-15*y), path)
}
