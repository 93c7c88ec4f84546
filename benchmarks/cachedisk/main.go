// Command cachedisk measures ssrd with and without cache disks, on model disks. With
// -guest it does so in a guest, beside bcache and dm-writecache over md.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"time"

	"ssrd/benchmarks/internal/fio"
	"ssrd/benchmarks/internal/launch"
	"ssrd/internal/study/diskmodel"
)

// contender is one way to make a volume of the model disks.
type contender struct {
	name   string
	cached bool // it uses the SSDs
	// loads are the kinds that it is measured on.
	loads []loadKind
	// with makes the volume, and removes it after measure.
	with func(ctx context.Context, s setting, measure func(volume) error) error
}

// volume is a contender at work.
type volume interface {
	// fio runs jobs, given as fio's options, and returns the log of each job that logged.
	fio(jobs string) (map[string]fio.Log, error)
	// restart stops the volume cleanly, and starts it again.
	restart() error
}

type options struct {
	ssrd, baseline   string
	inGuest          bool
	shrink, slowdown int
	disk             diskmodel.Model
	only             *regexp.Regexp
}

func main() { launch.Main(run) }

func parseOptions(args []string) (o options, err error) {
	flags := flag.NewFlagSet("cachedisk", flag.ContinueOnError)
	flags.StringVar(&o.ssrd, "ssrd", "", "the binary to measure; by default this checkout is built")
	flags.StringVar(&o.baseline, "baseline", "", "another ssrd binary, to measure beside it without cache disks")
	flags.BoolVar(&o.inGuest, "guest", false, "measure kernel devices in a guest, with bcache and dm-writecache")
	flags.IntVar(&o.shrink, "shrink", 0, "divide sizes and times by this power of two, at most 128 (default 1, or by load with -guest)")
	flags.IntVar(&o.slowdown, "slowdown", 0, "run the disks this many times slower, and scale the figures back (default by load, or 25 with -guest)")
	launch.ModelFlag(flags, "disk", &o.disk)
	only := flags.String("only", "", `run only what matches this regular expression, as "load: contender"`)
	if err := flags.Parse(args); err != nil {
		return o, err
	}
	switch {
	case flags.NArg() > 0:
		return o, fmt.Errorf("%q is not a flag: pick loads with -only", flags.Arg(0))
	case o.shrink < 0 || o.shrink > 128 || o.shrink&(o.shrink-1) != 0:
		return o, errors.New("-shrink must be a power of two, at most 128")
	case o.slowdown < 0:
		return o, errors.New("-slowdown cannot be negative")
	case o.inGuest && o.baseline != "":
		return o, errors.New("-baseline is not measured with -guest")
	}
	o.only, err = regexp.Compile(*only)
	return o, err
}

func run(ctx context.Context, args []string, out io.Writer) error {
	o, err := parseOptions(args)
	if err != nil {
		return err
	}
	binary, removeBinary, err := launch.Binary(ctx, o.ssrd)
	defer removeBinary()
	if err != nil {
		return err
	}
	contenders := hostContenders(binary, o.baseline)
	if o.inGuest {
		contenders = guestContenders(binary)
	}
	var results table
	for _, l := range allLoads() {
		for _, c := range contenders {
			if !o.only.MatchString(l.name+": "+c.name) || !slices.Contains(c.loads, l.kind) {
				continue
			}
			began := time.Now()
			t := &trial{setting: o.settingFor(l), cached: c.cached}
			if err := c.with(ctx, t.setting, func(v volume) error { t.volume = v; return l.measure(t) }); err != nil {
				return fmt.Errorf("%s: %s: %w", l.name, c.name, err)
			}
			fmt.Fprintf(os.Stderr, "%s: %s: %v in %v\n", l.name, c.name, t.figures, time.Since(began).Round(time.Second))
			results.add(l.name, c.name, t.figures)
		}
	}
	if len(results.rows) == 0 {
		return fmt.Errorf("-only %q matches nothing", o.only)
	}
	results.print(out)
	return nil
}
