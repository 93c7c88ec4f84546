// Command hints measures what package hint gains on model hard disks. It starts
// the servers itself, anew for each measurement.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"regexp"
	"text/tabwriter"
	"time"

	"ssrd/benchmarks/internal/launch"
	"ssrd/benchmarks/modeldisk"
	"ssrd/internal/study/diskmodel"
)

type bench struct {
	ssrd         string
	level, cache string
	disks        int
	disk         diskmodel.Model
	regionBytes  int64
	sampleTime   time.Duration
}

// load has each of its clients read a region of its own, once, in pieces.
type load struct {
	name     string
	clients  int
	shuffled bool
}

var loads = []load{{"shuffled", 1, true}, {"sequential", 1, false}, {"competing", 2, true}}

func main() { launch.Main(run) }

func run(ctx context.Context, args []string, out io.Writer) error {
	var b bench
	flags := flag.NewFlagSet("hints", flag.ContinueOnError)
	flags.StringVar(&b.ssrd, "ssrd", "", "the binary to measure; by default this checkout is built")
	flags.StringVar(&b.level, "raid", "10", "RAID level")
	flags.IntVar(&b.disks, "disks", 4, "model disks")
	launch.ModelFlag(flags, "disk", &b.disk)
	flags.StringVar(&b.cache, "cache", "256M", "ssrd's cache")
	flags.DurationVar(&b.sampleTime, "sample", 4*time.Second, "after which a shuffled run without hints stops, and its time is scaled up")
	regionMiB := flags.Int64("region", 256, "MiB that each client reads")
	only := regexp.MustCompile("")
	flags.TextVar(only, "only", only, "run only the loads that match this regular expression")
	if err := flags.Parse(args); err != nil {
		return err
	}
	if *regionMiB < 1 || b.sampleTime <= 0 {
		return errors.New("-region and -sample must be positive")
	}
	b.regionBytes = *regionMiB << 20
	binary, removeBinary, err := launch.Binary(ctx, b.ssrd)
	defer removeBinary()
	if err != nil {
		return err
	}
	b.ssrd = binary

	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "load\tclient\tplain s\tfrom reads\thinted s\tspeed-up\twindows\tlost")
	for _, l := range loads {
		if err == nil && only.MatchString(l.name) {
			err = b.compare(ctx, l, table)
		}
	}
	return errors.Join(err, table.Flush())
}

func (b *bench) compare(ctx context.Context, l load, table io.Writer) error {
	plain, err := b.measure(ctx, l, false)
	if err != nil {
		return err
	}
	hinted, err := b.measure(ctx, l, true)
	if err != nil {
		return err
	}
	for i, h := range hinted {
		fmt.Fprintf(table, "%s\t%d\t%.2f\t%d of %d\t%.2f\t%.2f\t%d\t%d\n", l.name, i+1,
			plain[i].seconds, plain[i].reads, h.reads, h.seconds, plain[i].seconds/h.seconds, h.stats.Windows, h.stats.LostWindows)
	}
	return nil
}

func (b *bench) measure(ctx context.Context, l load, hinted bool) (results []result, err error) {
	err = launch.With(ctx, func(g *launch.Group) error {
		disks, err := g.ModelDisks(modeldisk.Kind{Model: b.disk}, b.disks, 4*b.regionBytes+64<<20)
		if err != nil {
			return err
		}
		server, err := g.SSRD(b.ssrd, disks, "--raid", b.level, "--cache", b.cache)
		if err == nil {
			results, err = b.runClients(ctx, server.URI(), l, hinted)
		}
		return err
	})
	return results, err
}
