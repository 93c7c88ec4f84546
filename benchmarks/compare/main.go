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
	"runtime"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"ssrd/benchmarks/internal/launch"
	"ssrd/benchmarks/modeldisk"
	"ssrd/internal/study/diskmodel"
)

// maxGuests run at a time, with 2 GiB each.
const maxGuests = 4

// bench is one invocation.
type bench struct {
	ctx       context.Context
	ssrd      string
	baseline  string // another binary, to measure beside it
	disk      diskmodel.Model
	plugin    string // for nbdkit, in place of disk
	md        []mdSetting
	timeScale float64
	scratch   string // on the file system under test
	rounds    int
	only      *regexp.Regexp
	quick     bool
	mu        sync.Mutex // guards the rows that runs add to
}

// suite is a table of loads, each measured on several contenders.
type suite struct {
	name, title string
	columns     []string // the first is plotted
	loads       func(*bench) []load
	// virtualTime is set if the host's load does not matter, so that runs may overlap.
	virtualTime bool
	// mostlyIdle is set if a run spends its time waiting for its own disks, so that a round's may overlap.
	mostlyIdle bool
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
	flags.StringVar(&b.baseline, "baseline", "", "another ssrd binary, to measure beside it in the suites slow, slow-writes, fast and writes")
	launch.ModelFlag(flags, "disk", &b.disk)
	flags.StringVar(&b.plugin, "plugin", "", "an nbdkit plugin that takes file= and slow=, to serve the disks of the suite md in place of -disk")
	flags.Float64Var(&b.timeScale, "time", 1, "multiply the length of each timed run")
	md := flags.String("md", "n2:2,f2:16", "the settings of md to measure, as layout:MiB of read-ahead[:MiB of chunk]")
	flags.IntVar(&b.rounds, "rounds", 3, "runs of each load on each contender, which alternate")
	flags.BoolVar(&b.quick, "quick", false, "tiny runs, to check that everything works; the figures mean nothing")
	names := flags.String("suites", suiteNames(allSuites()), "the suites to run; there are also "+suiteNames(extraSuites()))
	only := flags.String("only", "", `run only what matches this regular expression, as "load: contender"`)
	results := flags.String("results", "benchmarks/results", "folder for plots, and for 8 GiB of scratch files")
	if err := flags.Parse(args); err != nil {
		return err
	}
	if b.only, err = regexp.Compile(*only); err != nil {
		return err
	}
	if b.md, err = parseMDSettings(*md); err != nil {
		return err
	}
	if b.rounds < 1 || !(b.timeScale > 0) {
		return errors.New("-rounds and -time must be above zero")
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

func allSuites() []suite {
	return []suite{
		mdSuite(), mdWriteSuite(), slowSuite(), slowWriteSuite(), slowMemberSuite(), rebuildSuite(), fastSuite(), writeSuite(),
		slowChecksumSuite(), fastChecksumSuite(), integritySuite(), bitmapSuite(), growthSuite(), restripeSuite(), restripeMemorySuite(),
	}
}

// extraSuites run only if they are named.
func extraSuites() []suite { return []suite{streamingSuite(), lastingSuite()} }

func suiteNames(suites []suite) string {
	var names []string
	for _, s := range suites {
		names = append(names, s.name)
	}
	return strings.Join(names, ",")
}

func pickSuites(names string) ([]suite, error) {
	all := append(allSuites(), extraSuites()...)
	var picked []suite
	for name := range strings.SplitSeq(names, ",") {
		i := slices.IndexFunc(all, func(s suite) bool { return s.name == name })
		if i < 0 {
			return nil, fmt.Errorf("unknown suite %q: use any of %s", name, suiteNames(all))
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
	var rows []*row
	var runs []func() error
	for _, l := range s.loads(b) {
		var round []func() error
		for _, c := range l.contenders {
			if b.only.MatchString(l.name + ": " + c.name) {
				r := &row{load: l.name, contender: c.name}
				rows, round = append(rows, r), append(round, func() error { return b.runOnce(c, r, len(s.columns)) })
			}
		}
		runs = append(runs, slices.Repeat(round, b.rounds)...)
	}
	group, failed := errgroup.WithContext(b.ctx)
	group.SetLimit(1)
	if s.virtualTime {
		group.SetLimit(min(runtime.GOMAXPROCS(0), maxGuests))
	} else if s.mostlyIdle {
		group.SetLimit(max(len(rows), 1))
	}
	for _, run := range runs {
		group.Go(func() error {
			if failed.Err() != nil {
				return failed.Err()
			}
			return run()
		})
	}
	err := group.Wait()
	measured := make([]row, len(rows))
	for i, r := range rows {
		measured[i] = *r
	}
	return measured, err
}

func (b *bench) runOnce(c contender, r *row, columns int) error {
	began := time.Now()
	values, err := c.measure()
	if err != nil {
		return fmt.Errorf("%s: %s: %w", r.load, c.name, err)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	fmt.Fprintf(os.Stderr, "%s: %s: %.1f in %v\n", r.load, c.name, values[:columns], time.Since(began).Round(time.Second))
	r.runs = append(r.runs, values)
	return nil
}

// lasting is d scaled by -time, or next to nothing in a quick run.
func (b *bench) lasting(d time.Duration) time.Duration {
	if b.quick {
		return min(d, 60*time.Millisecond)
	}
	return time.Duration(float64(d) * b.timeScale)
}

// sized is bytes, or a small part of it in a quick run.
func (b *bench) sized(bytes int64) int64 {
	if b.quick {
		return bytes / 128
	}
	return bytes
}

// hardDisk is the kind that -disk has chosen.
func (b *bench) hardDisk(slowdown int) modeldisk.Kind {
	return modeldisk.Kind{Model: b.disk, Slowdown: slowdown}
}
