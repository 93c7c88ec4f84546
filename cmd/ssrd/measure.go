package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/printable"
	"ssrd/internal/disk/member"
	"ssrd/internal/study/diskmodel"
	"ssrd/internal/study/measure"
	"ssrd/raid"
)

type measureFlags struct {
	level, versus, savePath string
	cache                   bytesize.Flag
	length                  time.Duration
	json                    bool
}

func newMeasureCommand() *cobra.Command {
	f := measureFlags{cache: 512 << 20}
	command := &cobra.Command{
		Use:   "measure DISK...",
		Short: "Find out how fast ssrd would read from your disks, without writing to them",
		Long: `Measure reports each disk's rate, seek time, gain from queueing and read-ahead,
and points out one that is unlike the others. It then runs read loads through
ssrd's controller over those disks and, with --versus, through another device.

It never writes. The disks may hold anything and may be in use, as the members
of a running md array are, but it keeps them busy for the whole time.`,
		Example: "  ssrd measure sdb sdc sdd sde --versus /dev/md0 --save mine.json",
		RunE:    func(cmd *cobra.Command, args []string) error { return f.run(cmd, diskList(args)) },
	}
	flags := command.Flags()
	flags.StringVar(&f.versus, "versus", "", "also run the loads on this `device`, such as /dev/md0")
	flags.DurationVar(&f.length, "time", 5*time.Minute, "how long it may take; at least 30s")
	flags.StringVar(&f.level, "raid", "", "RAID `level`: 0 or 10; by default 10, or 0 for an odd number of disks")
	flags.Var(&f.cache, "cache", "memory for the controller's caches")
	flags.StringVar(&f.savePath, "save", "", "write the typical disk's profile to this `file`, for replay --disk-model")
	flags.BoolVar(&f.json, "json", false, "print the figures as JSON")
	return command
}

func (f *measureFlags) run(cmd *cobra.Command, names []string) (err error) {
	config := measure.Config{CacheBytes: int64(f.cache), Versus: f.versus, Time: f.length, Seed: rand.Uint64()}
	if f.level != "" {
		config.Level, err = raid.ParseLevel(f.level)
	}
	if err := errors.Join(err, f.check(cmd)); err != nil {
		return err
	}
	set, err := member.OpenAll(names, member.Options{Shared: true})
	if err != nil {
		return err
	}
	defer func() { _ = set.Close() }() // they were only read
	for _, disk := range set.Disks {
		config.Disks, err = append(config.Disks, disk.Device), errors.Join(err, disk.Err)
	}
	if err != nil {
		return err
	}
	bar := startLateBar(cmd.ErrOrStderr(), "Measuring")
	bar.total.Store(int64(f.length))
	config.Progress = func(elapsed time.Duration) { bar.done.Store(int64(elapsed)) }
	ctx := untilStopped(cmd.Context())
	report, err := measure.Run(ctx, config)
	if bar.stop(); err != nil && errors.Is(err, context.Cause(ctx)) {
		return errors.New("stopped before the end; nothing was written")
	} else if err != nil {
		return err
	}
	return errors.Join(f.print(cmd, report), f.save(report))
}

// check refuses before the minutes are spent. Only a profile is overwritten.
func (f *measureFlags) check(cmd *cobra.Command) error {
	for _, name := range []string{"versus", "save"} {
		if flag := cmd.Flags().Lookup(name); flag.Changed && flag.Value.String() == "" {
			return fmt.Errorf("--%s is empty", name)
		}
	}
	if f.cache == 0 {
		return errors.New("--cache cannot be zero")
	}
	if f.savePath == "" {
		return nil
	}
	written := f.savePath
	if info, err := os.Lstat(f.savePath); errors.Is(err, fs.ErrNotExist) {
		written = filepath.Dir(f.savePath)
	} else if err == nil && (!info.Mode().IsRegular() || !isProfile(f.savePath)) {
		return fmt.Errorf("--save would overwrite %q, which is not a disk profile: name another file", f.savePath)
	}
	if err := unix.Access(written, unix.W_OK); err != nil {
		return fmt.Errorf("--save: cannot write %q: %w", f.savePath, err)
	}
	return nil
}

func isProfile(path string) bool {
	_, err := diskmodel.Load(path)
	return err == nil
}

func (f *measureFlags) print(cmd *cobra.Command, report measure.Report) (err error) {
	if f.json {
		err = printJSON(cmd.OutOrStdout(), report)
	} else {
		err = report.Write(cmd.OutOrStdout())
	}
	for _, warning := range report.Warnings {
		cmd.PrintErrln("warning:", printable.Text(warning))
	}
	return err
}

// save looks at the file again, since minutes have passed.
func (f *measureFlags) save(report measure.Report) error {
	if f.savePath == "" {
		return nil
	}
	text, err := report.Typical().Save()
	if err != nil {
		return err
	}
	how := os.O_CREATE | os.O_EXCL
	if isProfile(f.savePath) {
		how = os.O_TRUNC
	}
	file, err := os.OpenFile(f.savePath, os.O_WRONLY|how, 0o644)
	if err != nil {
		return fmt.Errorf("--save: %w", err)
	}
	_, err = file.Write(text)
	return errors.Join(err, file.Close())
}
