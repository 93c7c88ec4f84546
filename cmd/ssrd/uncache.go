package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os/signal"
	"slices"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/cachedisk"
	"ssrd/internal/daemon/config"
	"ssrd/internal/daemon/server"
	"ssrd/internal/daemon/statusview"
	"ssrd/raid"
)

const (
	whatIsLost = `Writes that only the log held will be lost, flushed ones too. Their blocks go back
to older contents, and give no error. Nothing can tell which blocks those are, and
they may be anywhere, a file system's own structures included.`
	afterALoss = `The members now count as the whole array. Before you mount it, run fsck, or restore a
backup. Then check the files that were being written.`
	beforeTheNextStart = `Take cache-disks and cache-mode out of the server's settings. If they stay, the next
start attaches those disks again, or is refused if they are gone or hold other data.`
)

// stoppedArrayFlags are the flags of serve by which uncache is given an array with no server.
var stoppedArrayFlags = []string{"disks", "uuid", "cache-disks", "degraded", "config"}

type uncacheOptions struct {
	server          serverChoice
	settings        server.Settings
	settingFlags    *pflag.FlagSet
	acceptLoss, yes bool
}

func newUncacheCommand() *cobra.Command {
	o := uncacheOptions{settingFlags: pflag.NewFlagSet("serve", pflag.ContinueOnError)}
	command := &cobra.Command{
		Use:   "uncache",
		Short: "Drain the write log, and detach the cache disks",
		Long: `Uncache writes what the log holds to the members, and leaves the cache disks blank.
A running server goes on serving meanwhile. For a stopped array, name its members
and its cache disks, or the server's configuration file.

` + beforeTheNextStart + `

If the log is gone or damaged, --accept-loss lets a stopped array go on without it.
` + whatIsLost,
		Example: `  ssrd uncache
  ssrd uncache --disks sdb,sdc --cache-disks nvme0n1,nvme1n1
  ssrd uncache --config /etc/ssrd/data.yaml --accept-loss`,
		Args: noDiskToUncache,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if slices.ContainsFunc(stoppedArrayFlags, cmd.Flags().Changed) {
				return o.uncacheStopped(cmd)
			}
			return o.uncacheRunning(cmd)
		},
	}
	addSettingFlags(o.settingFlags, &o.settings)
	flags := command.Flags()
	flags.SortFlags = false
	for _, name := range stoppedArrayFlags {
		flags.AddFlag(o.settingFlags.Lookup(name))
	}
	flags.BoolVar(&o.acceptLoss, "accept-loss", false, "go on even if writes in the log are lost")
	flags.BoolVarP(&o.yes, "yes", "y", false, "do not ask before a loss")
	o.server.addFlag(command)
	return command
}

func noDiskToUncache(cmd *cobra.Command, arguments []string) error {
	if len(arguments) == 0 || cmd.Flags().Changed("disks") || cmd.Flags().Changed("cache-disks") {
		return noStrayDisks(cmd, arguments)
	}
	return fmt.Errorf("unexpected %q; uncache detaches all of an array's cache disks. Choose a running server with --array, "+
		"or name a stopped array with --config, or with --disks and --cache-disks", arguments[0])
}

func (o *uncacheOptions) uncacheRunning(cmd *cobra.Command) error {
	if o.acceptLoss {
		return errors.New("--accept-loss is for a stopped array, since data would change under its clients. " +
			"Unmount it, stop the server, and add --config FILE, or --disks and any --cache-disks that are left")
	}
	ctx := untilStopped(cmd.Context())
	client, err := o.server.client(ctx)
	if err != nil {
		return fmt.Errorf("%w\nFor a stopped array, add --config FILE, or --disks and --cache-disks", err)
	}
	err = statusview.FollowDrain(func() error { return client.Uncache(ctx) }, func() *cachedisk.Status {
		status, _ := client.Status(ctx) // if the server has gone, Uncache says so
		return status.CacheDisks
	}, cmd.ErrOrStderr())
	if ctx.Err() != nil {
		return errors.New("stopped waiting; the work goes on, and `ssrd status` shows its progress")
	}
	if err == nil {
		fmt.Fprintf(cmd.OutOrStdout(), "The cache disks are detached, and the members hold all the data.\n%s\n", beforeTheNextStart)
	}
	return err
}

func (o *uncacheOptions) uncacheStopped(cmd *cobra.Command) error {
	if cmd.Flags().Changed("array") || cmd.Flags().Changed("control") {
		return errors.New("give --array or --control for a running server, or the disks of a stopped array, not both")
	}
	if err := config.Apply(o.settingFlags); err != nil {
		return err
	}
	logger := slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: slog.LevelWarn}))
	array, err := server.FindStopped(o.settings, logger)
	if err != nil {
		return err
	}
	if array.Mark == nil {
		fmt.Fprintln(cmd.OutOrStdout(), "The array has no cache disks, so nothing was changed. `ssrd wipe` blanks former ones.")
		return nil
	}
	// A loss is accepted only once the way without one has failed.
	_, err = drainStopped(cmd, array, false)
	switch {
	case err == nil:
		fmt.Fprintf(cmd.OutOrStdout(), "The cache disks are detached, and the members hold all the data.\n%s\n", beforeTheNextStart)
	case o.acceptLoss && errors.Is(err, raid.ErrWriteLog):
		return o.giveUpLog(cmd, array, err)
	}
	return err
}

func (o *uncacheOptions) giveUpLog(cmd *cobra.Command, array *server.StoppedArray, refusal error) error {
	if len(o.settings.CacheDisks) == 0 {
		cmd.PrintErrln("No cache disk was named. If either still works, name it in --cache-disks instead, and lose nothing.")
	} else {
		cmd.PrintErrf("%v\n\nWhatever can be read of the log will be kept.\n", refusal)
	}
	cmd.PrintErrln(whatIsLost)
	if !o.yes {
		if err := confirm(cmd, "Give up those writes for good?"); err != nil {
			return err
		}
	}
	lostBytes, err := drainStopped(cmd, array, true)
	if err != nil {
		return err
	}
	output := cmd.OutOrStdout()
	if lostBytes > 0 {
		fmt.Fprintf(output, "At least %s of writes are lost.\n", bytesize.Format(lostBytes))
	}
	fmt.Fprintln(output, afterALoss)
	if array.Device != "" {
		fmt.Fprintf(output, "%s cannot be resumed. Run `nbd-client -d %[1]s`, and unmount it.\n", array.Device)
	}
	fmt.Fprintln(output, beforeTheNextStart)
	return nil
}

// drainStopped catches signals only while it runs, so that Ctrl-C still ends a question.
func drainStopped(cmd *cobra.Command, array *server.StoppedArray, acceptLoss bool) (lostBytes int64, err error) {
	ctx, release := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
	defer release()
	context.AfterFunc(ctx, release) // a second signal kills
	lostBytes, err = array.Uncache(ctx, acceptLoss, func(drain func() error, status func() *cachedisk.Status) error {
		return statusview.FollowDrain(drain, status, cmd.ErrOrStderr())
	})
	if err != nil && ctx.Err() != nil {
		return 0, errors.New("interrupted, with the cache disks still attached; run the command again, or start the server")
	}
	return lostBytes, err
}
