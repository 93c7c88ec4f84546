package main

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// row is every run of one load on one contender.
type row struct {
	load, contender string
	runs            [][]float64
}

func (r row) spread(column int) (lowest, median, highest float64) {
	var values []float64
	for _, run := range r.runs {
		values = append(values, run[column])
	}
	slices.Sort(values)
	last := len(values) - 1
	return values[0], (values[last/2] + values[(last+1)/2]) / 2, values[last]
}

func microseconds(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }

func formatFigure(value float64) string {
	if value >= 100 {
		return humanize.Comma(int64(math.Round(value)))
	}
	return fmt.Sprintf("%.1f", value)
}

// printTable writes Markdown: each cell is a median, then the lowest and highest run.
func printTable(out io.Writer, s suite, rows []row) {
	fmt.Fprintf(out, "\n## %s\n\n| Load | Server | %s |\n|---|---|%s\n", s.title, strings.Join(s.columns, " | "), strings.Repeat("--:|", len(s.columns)))
	for i, r := range rows {
		cells := []string{r.load, r.contender}
		if i > 0 && rows[i-1].load == r.load {
			cells[0] = ""
		}
		for column := range s.columns {
			cell := ""
			if lowest, median, highest := r.spread(column); !math.IsNaN(median) {
				cell = fmt.Sprintf("%s (%s–%s)", formatFigure(median), formatFigure(lowest), formatFigure(highest))
			}
			cells = append(cells, cell)
		}
		fmt.Fprintf(out, "| %s |\n", strings.Join(cells, " | "))
	}
}
