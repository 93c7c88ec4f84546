// Command servedisk exports a file over NBD at the pace of a model disk, until it is stopped.
//
//	servedisk -model nearline FILE SOCKET
package main

import (
	"context"
	"errors"
	"flag"
	"io"

	"ssrd/benchmarks/internal/launch"
	"ssrd/benchmarks/modeldisk"
)

func main() { launch.Main(run) }

func run(ctx context.Context, args []string, _ io.Writer) error {
	var kind modeldisk.Kind
	flags := flag.NewFlagSet("servedisk", flag.ContinueOnError)
	launch.ModelFlag(flags, "model", &kind.Model)
	flags.IntVar(&kind.Slowdown, "slowdown", 1, "make everything take this many times as long")
	flags.IntVar(&kind.Shrink, "shrink", 1, "divide the write cache by this")
	flags.Int64Var(&kind.ForgetBytes, "forget", 0, "do not keep this many bytes after the first MiB")
	filler := flags.Uint("filler", 0, "the byte that those read as")
	if err := flags.Parse(args); err != nil {
		return err
	}
	if flags.NArg() != 2 || min(kind.Slowdown, kind.Shrink) < 1 || kind.ForgetBytes < 0 {
		return errors.New("give a file and a socket; -slowdown and -shrink must be positive, and -forget not negative")
	}
	kind.Filler = byte(*filler)
	stop, err := modeldisk.Serve(flags.Arg(1), flags.Arg(0), kind)
	if err != nil {
		return err
	}
	<-ctx.Done()
	return stop()
}
