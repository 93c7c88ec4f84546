package main

import (
	"fmt"
	"io"
	"os"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/study/trace"
)

// traceFlags are shared by the commands that read a trace.
type traceFlags struct {
	options              trace.Options
	offsetUnit, sizeUnit bytesize.Flag
}

// timeUnitFlag takes a unit with or without a number: ms, or 100ns.
type timeUnitFlag time.Duration

func (f *timeUnitFlag) Set(text string) error {
	for _, spelling := range []string{text, "1" + text} {
		if unit, err := time.ParseDuration(spelling); err == nil && 0 < unit && unit <= time.Second {
			*f = timeUnitFlag(unit)
			return nil
		}
	}
	return fmt.Errorf("%q is not a unit of time: use s, ms, us, ns or a multiple such as 100ns", text)
}

func (f *timeUnitFlag) String() string {
	if *f == 0 {
		return ""
	}
	return time.Duration(*f).String()
}

func (*timeUnitFlag) Type() string { return "unit" }

func (f *traceFlags) register(flags *pflag.FlagSet) {
	flags.StringVar(&f.options.Device, "device", "", "use only the device of this `name` in the trace, not all of them end to end")
	flags.StringVar(&f.options.Columns, "columns", "", "`names` of a table's columns, as in a header, with - for one to skip: time,op,-,offset,size")
	flags.StringVar(&f.options.ReadOp, "read-op", "", "which `digit` means a read, where operations are 0 and 1; the other is a write")
	flags.Var((*timeUnitFlag)(&f.options.TimeUnit), "time-unit", "what the trace's times count: s, ms, us, 100ns or ns")
	flags.Var(&f.offsetUnit, "offset-unit", "bytes that the trace's offsets count in, such as 1, 512 or 4K")
	flags.Var(&f.sizeUnit, "size-unit", "bytes that the trace's sizes count in")
	flags.BoolVar(&f.options.ExactTimes, "exact-times", false, "where times are whole seconds, do not spread requests over their second")
	flags.BoolVar(&f.options.SkipBadLines, "skip-bad-lines", false, "count the lines that cannot be read, instead of stopping")
}

// open reads the trace, and tells the user what was assumed about it.
func (f *traceFlags) open(cmd *cobra.Command, path string) (*trace.Reader, error) {
	options := f.options
	options.OffsetUnitBytes, options.SizeUnitBytes = int64(f.offsetUnit), int64(f.sizeUnit)
	bar := startLateBar(cmd.ErrOrStderr(), "reading")
	options.Progress = func(doneBytes, totalBytes int64) {
		bar.done.Store(doneBytes)
		bar.total.Store(totalBytes)
	}
	reader, err := trace.Open(path, options)
	bar.stop()
	if err != nil {
		return nil, err
	}
	for _, note := range reader.Summary().Notes {
		fmt.Fprintln(cmd.ErrOrStderr(), "note:", note)
	}
	return reader, nil
}

// lateBar is a progress bar that appears only on a terminal, and only once the
// work has proved long and its total is known.
type lateBar struct {
	done, total atomic.Int64
	stop        func()
}

func startLateBar(out io.Writer, label string) *lateBar {
	bar := &lateBar{stop: func() {}}
	if file, ok := out.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		stopping, stopped := make(chan struct{}), make(chan struct{})
		bar.stop = func() {
			close(stopping)
			<-stopped
		}
		go func() {
			defer close(stopped)
			bar.show(out, label, stopping)
		}()
	}
	return bar
}

func (b *lateBar) show(out io.Writer, label string, stopping <-chan struct{}) {
	ticker := time.NewTicker(500 * time.Millisecond)
	defer ticker.Stop()
	var bar *mpb.Bar
	for {
		select {
		case <-stopping:
			return
		case <-ticker.C:
		}
		if b.total.Load() == 0 {
			continue
		}
		if bar == nil {
			progress := mpb.New(mpb.WithOutput(out), mpb.WithWidth(50))
			defer progress.Wait()
			bar = progress.AddBar(b.total.Load(), mpb.BarRemoveOnComplete(),
				mpb.PrependDecorators(decor.Name(label+" ")),
				mpb.AppendDecorators(decor.Percentage(), decor.Name(", time left "), decor.AverageETA(decor.ET_STYLE_GO)))
			defer bar.Abort(true)
		}
		bar.SetCurrent(b.done.Load())
	}
}
