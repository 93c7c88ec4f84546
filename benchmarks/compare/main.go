// Command compare measures ssrd beside its peers, prints medians with their spread,
// and draws the plots. `make bench` runs it.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"ssrd/benchmarks/internal/launch"
)

// bench is one invocation.
type bench struct {
	ctx     context.Context
	ssrd    string
	scratch string // on the file system under test
	rounds  int
	only    *regexp.Regexp
	quick   bool
}

// suite is a table of loads, each measured on several contenders.
type suite struct {
	name, title string
	columns     []string // the first is plotted
	loads       func(*bench) []load
}

type load struct {
	name       string
	contenders []contender
}

// contender measures once, and returns a value for each column. NaN leaves one empty.
type contender struct {
	name    string
	measure func() ([]float64, error)
}

// rig is the servers and files of one measurement.
type rig struct {
	*bench
	*launch.Group
}

// withRig makes a contender that leaves nothing behind.
func (b *bench) withRig(name string, measure func(*rig) ([]float64, error)) contender {
	return contender{name, func() (values []float64, err error) {
		err = launch.With(b.ctx, func(g *launch.Group) (err error) {
			g.Environment = []string{"TMPDIR=" + b.scratch} // for nbdkit's cache filter
			values, err = measure(&rig{b, g})
			return err
		})
		return values, err
	}}
}

func main() { launch.Main(run) }

func run(ctx context.Context, args []string, out io.Writer) (err error) {
	b := &bench{ctx: ctx}
	flags := flag.NewFlagSet("compare", flag.ContinueOnError)
	flags.StringVar(&b.ssrd, "ssrd", "", "the binary to measure; by default this checkout is built")
	flags.IntVar(&b.rounds, "rounds", 3, "runs of each load on each contender, which alternate")
	flags.BoolVar(&b.quick, "quick", false, "tiny runs, to check that everything works; the figures mean nothing")
	names := flags.String("suites", "slow,fast,writes,bitmap,growth", "the suites to run")
	only := flags.String("only", "", `run only what matches this regular expression, as "load: contender"`)
	results := flags.String("results", "benchmarks/results", "folder for plots, and for 8 GiB of scratch files")
	if err := flags.Parse(args); err != nil {
		return err
	}
	if b.only, err = regexp.Compile(*only); err != nil {
		return err
	}
	suites, err := pickSuites(*names)
	if err != nil {
		return err
	}
	binary, removeBinary, err := launch.Binary(ctx, b.ssrd)
	defer removeBinary()
	if err != nil {
		return err
	}
	b.ssrd = binary
	if err := b.makeFolders(*results); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(b.scratch)) }()

	for _, s := range suites {
		rows, err := b.measure(s)
		if err != nil {
			return err
		}
		printTable(out, s, rows)
		if err := drawPlot(filepath.Join(*results, s.name+".svg"), s, rows); err != nil {
			return err
		}
	}
	return nil
}

func pickSuites(names string) ([]suite, error) {
	all := []suite{slowSuite(), fastSuite(), writeSuite(), bitmapSuite(), growthSuite()}
	var picked []suite
	for name := range strings.SplitSeq(names, ",") {
		i := slices.IndexFunc(all, func(s suite) bool { return s.name == name })
		if i < 0 {
			return nil, fmt.Errorf("unknown suite %q: use slow, fast, writes, bitmap or growth", name)
		}
		picked = append(picked, all[i])
	}
	return picked, nil
}

func (b *bench) makeFolders(results string) (err error) {
	if results, err = filepath.Abs(results); err != nil {
		return err
	}
	if err := os.MkdirAll(results, 0o755); err != nil {
		return err
	}
	b.scratch, err = os.MkdirTemp(results, "scratch")
	return err
}

func (b *bench) measure(s suite) ([]row, error) {
	var rows []row
	for _, l := range s.loads(b) {
		contenders := slices.DeleteFunc(l.contenders, func(c contender) bool { return !b.only.MatchString(l.name + ": " + c.name) })
		first := len(rows)
		for _, c := range contenders {
			rows = append(rows, row{load: l.name, contender: c.name})
		}
		for range b.rounds {
			for i, c := range contenders {
				values, err := c.measure()
				if err != nil {
					return nil, fmt.Errorf("%s: %s: %w", l.name, c.name, err)
				}
				fmt.Fprintf(os.Stderr, "%s: %s: %.1f\n", l.name, c.name, values)
				rows[first+i].runs = append(rows[first+i].runs, values)
			}
		}
	}
	return rows, nil
}

// lasting is d, or next to nothing in a quick run.
func (b *bench) lasting(d time.Duration) time.Duration {
	if b.quick {
		return min(d, 60*time.Millisecond)
	}
	return d
}

// sized is bytes, or a small part of it in a quick run.
func (b *bench) sized(bytes int64) int64 {
	if b.quick {
		return bytes / 128
	}
	return bytes
}
