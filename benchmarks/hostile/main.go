// Command hostile measures a server's memory, and an honest client's latency,
// while other clients ask for much and take nothing. It starts the servers itself.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"text/tabwriter"
	"time"

	"ssrd/benchmarks/internal/launch"
	"ssrd/nbd"
)

// allowanceBytes is what ssrd may have resident beyond its cache.
const allowanceBytes = 256 << 20

type bench struct {
	ssrd       string
	clients    int
	cacheBytes int64
	duration   time.Duration
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:], os.Stdout)
	stop()
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "hostile:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string, out io.Writer) error {
	var b bench
	flags := flag.NewFlagSet("hostile", flag.ContinueOnError)
	flags.StringVar(&b.ssrd, "ssrd", "", "the binary to measure; by default this checkout is built")
	flags.IntVar(&b.clients, "clients", 200, "hostile clients")
	flags.DurationVar(&b.duration, "time", 3*time.Second, "for which the honest client runs")
	cacheMiB := flags.Int64("cache", 256, "ssrd's cache, in MiB")
	only := regexp.MustCompile("")
	flags.TextVar(only, "only", only, `run only what matches this regular expression, as "attack server"`)
	if err := flags.Parse(args); err != nil {
		return err
	}
	if b.clients < 1 || *cacheMiB < 1 {
		return errors.New("-clients and -cache must be positive")
	}
	b.cacheBytes = *cacheMiB << 20

	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprint(table, "attack\tserver\tpeak MiB")
	for _, probe := range probes {
		fmt.Fprint(table, "\t", probe.name)
	}
	fmt.Fprintln(table, "\t(median / worst ms)")
	err := launch.With(func(g *launch.Group) (err error) {
		if b.ssrd, err = g.Binary(ctx, b.ssrd); err != nil {
			return err
		}
		for _, a := range attacks {
			for _, server := range []string{"ssrd", "nbdkit"} {
				if (server == "ssrd" || a.withPeer) && only.MatchString(a.name+" "+server) {
					err = errors.Join(err, launch.With(func(g *launch.Group) error { return b.measure(ctx, g, a, server, table) }))
				}
			}
		}
		return err
	})
	return errors.Join(err, table.Flush())
}

// sizeBytes is at least twice the cache, in whole payloads.
func (b *bench) sizeBytes() int64 {
	return (2*b.cacheBytes/nbd.MaxPayloadBytes + 2) * nbd.MaxPayloadBytes
}

func (b *bench) start(ctx context.Context, g *launch.Group, server string) (*launch.Server, error) {
	if server == "ssrd" {
		return g.SSRD(ctx, b.ssrd, []string{g.Path(), g.Path()}, "--raid", "0",
			"--size", strconv.FormatInt(b.sizeBytes(), 10), "--cache", strconv.FormatInt(b.cacheBytes, 10))
	}
	image, err := g.SparseFile(b.sizeBytes())
	if err != nil {
		return nil, err
	}
	return g.NBDKit(ctx, "file", image)
}

func (b *bench) measure(ctx context.Context, g *launch.Group, a attack, server string, table io.Writer) error {
	available, err := launch.AvailableBytes()
	if err != nil {
		return err
	}
	if needed := int64(b.clients) * int64(a.lengthBytes); server == "nbdkit" && 2*needed > available {
		fmt.Fprintf(table, "%s\t%s\tnot run: it could take %d MiB\n", a.name, server, needed>>20)
		return nil
	}
	s, err := b.start(ctx, g, server)
	if err != nil {
		return err
	}
	if err := fillCache(ctx, s.URI()); err != nil {
		return err
	}
	if a.requests > 0 {
		hangUp, err := a.launch(s.Socket, b.clients, b.sizeBytes())
		defer hangUp()
		if err != nil {
			return err
		}
	}
	times, err := behave(ctx, s.URI(), b.duration)
	if err != nil {
		return fmt.Errorf("%s, %s: %w", a.name, server, err)
	}
	peak, err := s.PeakResidentBytes()
	if err != nil {
		return err
	}
	fmt.Fprintf(table, "%s\t%s\t%d\t%s\t\n", a.name, server, peak>>20, strings.Join(times, "\t"))
	if limit := b.cacheBytes + allowanceBytes; server == "ssrd" && peak > limit {
		return fmt.Errorf("%s: ssrd had %d MiB resident, more than %d", a.name, peak>>20, limit>>20)
	}
	return nil
}
