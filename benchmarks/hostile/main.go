// Command hostile measures a server's memory, and an honest client's latency,
// while other clients ask for much and take nothing. It starts the servers itself.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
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

func main() { launch.Main(run) }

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
	binary, removeBinary, err := launch.Binary(ctx, b.ssrd)
	defer removeBinary()
	if err != nil {
		return err
	}
	b.ssrd = binary

	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprint(table, "attack\tserver\tpeak MiB")
	for _, probe := range probes {
		fmt.Fprint(table, "\t", probe.name)
	}
	fmt.Fprintln(table, "\t(median / worst ms)")
	for _, a := range attacks {
		for _, server := range []string{"ssrd", "nbdkit"} {
			if (server == "ssrd" || a.withPeer) && only.MatchString(a.name+" "+server) {
				err = errors.Join(err, launch.With(ctx, func(g *launch.Group) error { return b.measure(ctx, g, a, server, table) }))
			}
		}
	}
	return errors.Join(err, table.Flush())
}

// sizeBytes is at least twice the cache, in whole payloads.
func (b *bench) sizeBytes() int64 {
	return (2*b.cacheBytes/nbd.MaxPayloadBytes + 2) * nbd.MaxPayloadBytes
}

func (b *bench) start(g *launch.Group, server string) (*launch.Server, error) {
	if server == "ssrd" {
		first, firstErr := g.SparseFile(b.sizeBytes())
		second, secondErr := g.SparseFile(b.sizeBytes())
		if err := errors.Join(firstErr, secondErr); err != nil {
			return nil, err
		}
		return g.SSRD(b.ssrd, []string{first, second}, "--raid", "0",
			"--size", strconv.FormatInt(b.sizeBytes(), 10), "--cache", strconv.FormatInt(b.cacheBytes, 10))
	}
	image, err := g.SparseFile(b.sizeBytes())
	if err != nil {
		return nil, err
	}
	return g.NBDKit("file", image)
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
	s, err := b.start(g, server)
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
