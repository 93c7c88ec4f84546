package main

import (
	"bytes"
	"errors"
	"fmt"
	"image/color"
	"os"
	"path/filepath"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgimg"
)

const (
	panelWidth, panelHeight = 9.5 * vg.Centimeter, 7 * vg.Centimeter
	loadLabel               = "utilisation without prefetch (%)"
)

func (p policy) colour() color.Color {
	return [...]color.RGBA{{130, 130, 130, 255}, {213, 94, 0, 255}, {0, 114, 178, 255}, {0, 158, 115, 255}}[p]
}

// glyph has open shapes that nest, since curves often coincide.
func (p policy) glyph() draw.GlyphStyle {
	shapes := [...]draw.GlyphDrawer{draw.PlusGlyph{}, draw.SquareGlyph{}, draw.RingGlyph{}, draw.TriangleGlyph{}}
	return draw.GlyphStyle{Color: p.colour(), Shape: shapes[p], Radius: [...]vg.Length{2.5, 5, 3.2, 1.8}[p]}
}

type metric struct {
	label string
	value func(outcome) float64
	// scale sets the Y axis, once the data is in.
	scale func(*plot.Axis)
}

func metrics() []metric {
	return []metric{
		{"hit ratio", func(o outcome) float64 { return o.hitRatio }, func(y *plot.Axis) { y.Min, y.Max = 0, 1 }},
		{"disk bytes per byte read", func(o outcome) float64 { return o.traffic }, func(y *plot.Axis) { y.Min, y.Max = 0.9, max(y.Max, 2) }},
		{"mean latency (ms)", func(o outcome) float64 { return o.latencyMs }, logScale},
	}
}

func logScale(y *plot.Axis) {
	y.Min, y.Max = max(0.8*y.Min, 0.01), 1.2*y.Max
	var ticks plot.ConstantTicks
	for decade := 0.01; decade < y.Max; decade *= 10 {
		for _, value := range []float64{decade, 2 * decade, 5 * decade} {
			if y.Min <= value && value <= y.Max {
				ticks = append(ticks, plot.Tick{Value: value, Label: fmt.Sprintf("%.6g", value)})
			}
		}
	}
	y.Scale, y.Tick.Marker = plot.LogScale{}, ticks
}

// row draws each metric of the points against x.
func row(title, xLabel string, points []*point, x func(index int) float64) ([]*plot.Plot, error) {
	var panels []*plot.Plot
	for _, m := range metrics() {
		panel := plot.New()
		panel.X.Label.Text, panel.Y.Label.Text = xLabel, m.label
		grid := plotter.NewGrid()
		grid.Horizontal.Color, grid.Vertical.Color = color.Gray{Y: 230}, color.Gray{Y: 230}
		panel.Add(grid)
		for policy := range policyCount {
			curve := make(plotter.XYs, len(points))
			for i, p := range points {
				curve[i] = plotter.XY{X: x(i), Y: m.value(p.outcomes[policy])}
			}
			line, marks, err := plotter.NewLinePoints(curve)
			if err != nil {
				return nil, err
			}
			line.Color, marks.GlyphStyle = policy.colour(), policy.glyph()
			panel.Add(marks)
			if points[0].mix == points[len(points)-1].mix {
				panel.Add(line) // nothing lies between two mixes
			}
		}
		m.scale(&panel.Y)
		panels = append(panels, panel)
	}
	panels[len(panels)/2].Title.Text = title
	return panels, nil
}

func drawSweeps(path string, sweeps ...[]*point) error {
	var rows [][]*plot.Plot
	for _, points := range sweeps {
		panels, err := row(points[0].mix.String(), loadLabel, points, func(i int) float64 { return 100 * points[i].load })
		if err != nil {
			return err
		}
		rows = append(rows, panels)
	}
	return save(path, rows)
}

func drawMixes(path string, points []*point) error {
	title := fmt.Sprintf("%.0f%% utilisation without prefetch", 100*points[0].load)
	panels, err := row(title, "sequential + random streams", points, func(i int) float64 { return float64(i) })
	if err != nil {
		return err
	}
	var ticks plot.ConstantTicks
	for i, p := range points {
		ticks = append(ticks, plot.Tick{Value: float64(i), Label: fmt.Sprintf("%d\n+%d", p.mix.sequential, p.mix.random)})
	}
	for _, panel := range panels {
		panel.X.Tick.Marker = ticks
	}
	return save(path, [][]*plot.Plot{panels})
}

// drawLegend puts the policies side by side, clear of every curve.
func drawLegend(strip draw.Canvas) {
	cells := draw.Tiles{Rows: 1, Cols: int(policyCount), PadLeft: panelWidth / 2, PadRight: panelWidth / 3}
	for policy := range policyCount {
		legend := plot.NewLegend()
		legend.Left = true
		legend.Add(policy.String(),
			&plotter.Line{LineStyle: draw.LineStyle{Color: policy.colour(), Width: 1}},
			&plotter.Scatter{GlyphStyle: policy.glyph()})
		legend.Draw(cells.At(strip, int(policy), 0))
	}
}

func save(path string, rows [][]*plot.Plot) error {
	const legendHeight, gap = 0.8 * vg.Centimeter, 4 * vg.Millimeter
	plotsHeight := vg.Length(len(rows)) * panelHeight
	picture := vgimg.New(vg.Length(len(rows[0]))*panelWidth, plotsHeight+legendHeight)
	whole := draw.New(picture)
	drawLegend(draw.Crop(whole, 0, 0, plotsHeight, 0))
	tiles := draw.Tiles{Rows: len(rows), Cols: len(rows[0]), PadX: gap, PadY: gap, PadTop: gap, PadLeft: gap, PadRight: gap, PadBottom: gap / 2}
	for r, canvases := range plot.Align(rows, tiles, draw.Crop(whole, 0, 0, 0, -legendHeight)) {
		for c, canvas := range canvases {
			rows[r][c].Draw(canvas)
		}
	}
	var encoded bytes.Buffer
	if _, err := (vgimg.PngCanvas{Canvas: picture}).WriteTo(&encoded); err != nil {
		return err
	}
	return os.WriteFile(path, encoded.Bytes(), 0o666)
}

func (s *study) draw(folder string) error {
	if err := os.MkdirAll(folder, 0o777); err != nil {
		return err
	}
	return errors.Join(
		drawMixes(filepath.Join(folder, "paper-mixes.png"), s.mixes),
		drawSweeps(filepath.Join(folder, "paper-utilisation.png"), s.fewRandom, s.manyRandom),
		drawSweeps(filepath.Join(folder, "paper-partly-sequential.png"), s.partly...),
	)
}
