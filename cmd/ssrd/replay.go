package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"ssrd/internal/study/replay"
	"ssrd/internal/study/trace"
)

func newReplayCommand() *cobra.Command {
	var flags replayFlags
	cmd := &cobra.Command{
		Use:   "replay TRACE",
		Short: "Show what each prefetcher would do for a recorded workload",
		Long: `Replay plays a block trace through ssrd's own caches, prefetchers and member
queues, over model disks in virtual time. It needs no disks and no root, and
gives the same answer every time.

TRACE is a file, or - for standard input: MSR Cambridge, SPC, DiskSim, ARC,
Alibaba, blkparse text, a fio iolog (as from serve --record), or CSV with a header
or --columns. It may be compressed with gzip, zstd or bzip2.

With --cache-disks each setting is also played with model SSDs of those sizes, to
show what they would buy.

With --uri the trace's reads go to a live NBD server instead, in real time.`,
		Example: `  ssrd replay web.csv.gz --compare none,base,ssr,ssr+markov --cache 64M,256M
  ssrd replay vm.csv.gz --compare ssr --cache-disks 256G,256G --cache-mode writeback
  blkparse -i sdb | ssrd replay - --disk-model network --html report.html
  ssrd replay work.iolog --uri nbd://localhost`,
		Args: func(_ *cobra.Command, arguments []string) error {
			if len(arguments) != 1 {
				return errors.New("replay takes one trace: a file, or - for standard input")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, arguments []string) error {
			if err := flags.check(cmd.Flags()); err != nil {
				return err
			}
			if flags.uri != "" {
				return replayLive(cmd, &flags, arguments[0])
			}
			return replayVirtual(cmd, &flags, arguments[0])
		},
	}
	flags.register(cmd.Flags())
	return cmd
}

func replayVirtual(cmd *cobra.Command, flags *replayFlags, path string) error {
	configs, err := flags.configs()
	if err != nil {
		return err
	}
	reader, err := flags.openTrace(cmd, path)
	if err != nil {
		return err
	}
	defer func() { _ = reader.Close() }()
	workload := flags.workload(cmd.ErrOrStderr(), reader.Summary())
	results, err := replayEach(cmd.ErrOrStderr(), reader, workload, configs)
	if err != nil {
		return err
	}
	for _, result := range results {
		warnOfOverload(cmd.ErrOrStderr(), result.Label(), result.Timing)
	}
	report := replay.Report{TraceName: path, Trace: reader.Summary(), Config: configs[0], Results: results}
	report.Config.Workload = workload
	if path == "-" {
		report.TraceName = "standard input"
	}
	if flags.json {
		err = printReplayJSON(cmd.OutOrStdout(), results)
	} else {
		err = report.WriteText(cmd.OutOrStdout())
	}
	if err != nil || flags.htmlPath == "" {
		return err
	}
	return writeReplayPage(flags.htmlPath, report, reader)
}

// replayEach runs the configurations side by side. Each has its own clock, so
// the order in which they run changes nothing.
func replayEach(stderr io.Writer, reader *trace.Reader, workload replay.Workload, configs []replay.Config) ([]replay.Result, error) {
	bar := startLateBar(stderr, "replaying")
	defer bar.stop()
	bar.total.Store(reader.Summary().Events * int64(len(configs)))
	workload.Progress = func(events int64) { bar.done.Add(events) }

	results := make([]replay.Result, len(configs))
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i, config := range configs {
		config.Workload, config.SizeBytes = workload, reader.Summary().SizeBytes
		group.Go(func() (err error) {
			results[i], err = replay.Run(reader.NewCursor(), config)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	replay.SetTraffic(results)
	return results, nil
}

func warnOfOverload(stderr io.Writer, subject string, timing replay.Timing) {
	if timing.DelayedRequests > 0 {
		fmt.Fprintf(stderr, "warning: %s is overloaded: %d requests had to wait behind %d others, which counts in their latency; "+
			"try a lower --speed, or --depth\n", subject, timing.DelayedRequests, replay.MaxInFlight)
	}
}

func printReplayJSON[T any](out io.Writer, results []T) error {
	encoder := json.NewEncoder(out)
	encoder.SetIndent("", "  ")
	return encoder.Encode(results)
}

func writeReplayPage(path string, report replay.Report, reader *trace.Reader) error {
	var page bytes.Buffer
	if err := report.WriteHTML(&page, reader.NewCursor()); err != nil {
		return err
	}
	return os.WriteFile(path, page.Bytes(), 0o666)
}
