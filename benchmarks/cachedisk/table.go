package main

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
)

type figure struct {
	name  string
	value float64
}

func (f figure) String() string { return f.name + ": " + f.text() + ";" }

func (f figure) text() string {
	switch {
	case f.value >= 100:
		return humanize.Comma(int64(math.Round(f.value)))
	case f.value >= 10:
		return fmt.Sprintf("%.1f", f.value)
	}
	return fmt.Sprintf("%.2f", f.value)
}

// table has a row for each figure of each load, and a column for each contender.
type table struct {
	contenders []string
	rows       []row
}

type row struct {
	load, figure string
	cells        map[string]string
}

func (t *table) add(load, contender string, figures []figure) {
	if !slices.Contains(t.contenders, contender) {
		t.contenders = append(t.contenders, contender)
	}
	for _, f := range figures {
		i := slices.IndexFunc(t.rows, func(r row) bool { return r.load == load && r.figure == f.name })
		if i < 0 {
			i, t.rows = len(t.rows), append(t.rows, row{load, f.name, map[string]string{}})
		}
		t.rows[i].cells[contender] = f.text()
	}
}

// print writes Markdown.
func (t *table) print(out io.Writer) {
	fmt.Fprintf(out, "| Load | Figure | %s |\n|---|---|%s\n", strings.Join(t.contenders, " | "), strings.Repeat("--:|", len(t.contenders)))
	for i, r := range t.rows {
		cells := []string{r.load, r.figure}
		if i > 0 && t.rows[i-1].load == r.load {
			cells[0] = ""
		}
		for _, contender := range t.contenders {
			cells = append(cells, r.cells[contender])
		}
		fmt.Fprintf(out, "| %s |\n", strings.Join(cells, " | "))
	}
}
