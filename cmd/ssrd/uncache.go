package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"ssrd/internal/base/printable"
	"ssrd/internal/cachedisk"
	"ssrd/internal/daemon/config"
	"ssrd/internal/daemon/server"
	"ssrd/internal/daemon/statusview"
	"ssrd/internal/disk/advice"
	"ssrd/raid"
)

const (
	whatIsLost = `Blocks whose writes are lost go back to older contents, and give no error. They
may be anywhere, a file system's own structures included.`
	afterALoss = `The members now count as the whole array. Before you mount it, run fsck, or restore a
backup. Then check the files that were being written.`
	disksWereKept      = `The cache disks were not erased. To use one again, first run: ssrd wipe --force DISK`
	beforeTheNextStart = `Take cache-disks and cache-mode out of the server's settings. If they stay, the next
start attaches those disks again, or is refused if they are gone or hold other data.`
)

// stoppedArrayFlags are the flags of serve by which uncache is given an array with no server.
var stoppedArrayFlags = []string{"disks", "uuid", "spares", "cache-disks", "degraded", "member-timeout", "config"}

type uncacheOptions struct {
	server                            serverChoice
	settings                          server.Settings
	settingFlags                      *pflag.FlagSet
	acceptLoss, trustLog, dryRun, yes bool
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
It saves what it can, lists what it gives up, and erases no cache disk.
` + whatIsLost + `

Where a part of the log is missing, the members may be newer than the records before
it. They keep what they have there, unless --trust-log is given too.`,
		Example: `  ssrd uncache
  ssrd uncache --disks sdb,sdc --cache-disks nvme0n1,nvme1n1
  ssrd uncache --config /etc/ssrd/data.yaml --accept-loss`,
		Args: noDiskToUncache,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if o.trustLog && !o.acceptLoss {
				return errors.New("--trust-log needs --accept-loss")
			}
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
	flags.BoolVar(&o.trustLog, "trust-log", false, "with --accept-loss, write all that can be read, even over data that may be newer")
	addDryRunFlag(command, &o.dryRun)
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
	if o.dryRun {
		effects, err := client.CheckUncache(ctx)
		if err == nil {
			writeDryRun(cmd, effects)
		}
		return err
	}
	status := func() *cachedisk.Status {
		status, _ := client.Status(ctx) // if the server has gone, Uncache says so
		return status.CacheDisks
	}
	err = statusview.FollowDrain(func() error { return client.Uncache(ctx) }, status, cmd.ErrOrStderr())
	if ctx.Err() != nil {
		return errors.New("stopped waiting; the work goes on, and `ssrd status` shows its progress")
	}
	if err == nil {
		writeDetached(cmd, status())
	}
	return err
}

func writeDetached(cmd *cobra.Command, status *cachedisk.Status) {
	output := cmd.OutOrStdout()
	fmt.Fprintln(output, "The cache disks are detached, and the members hold all the data.")
	for _, disk := range cmp.Or(status, &cachedisk.Status{}).Disks {
		if disk.State == cachedisk.DiskFailed || disk.State == cachedisk.DiskMissing {
			fmt.Fprintln(output, printable.Text(disk.Path+" was not blanked: "+disk.Problem))
		}
	}
	fmt.Fprintln(output, beforeTheNextStart)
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
	// A loss is accepted only once the way without one has failed. That way writes to all disks, so it is looked at first.
	var plan cachedisk.Plan
	if o.dryRun || o.acceptLoss {
		plan, err = array.Plan(cachedisk.Detach)
	}
	if err == nil && o.dryRun {
		writeDryRun(cmd, plan.Effects)
	} else if err == nil {
		var status *cachedisk.Status
		if err = interruptibly(cmd, func(ctx context.Context) (err error) {
			status, err = array.Uncache(ctx, drainFollower(cmd))
			return err
		}); err == nil {
			writeDetached(cmd, status)
		}
	}
	if o.acceptLoss && errors.Is(err, raid.ErrWriteLog) {
		return o.giveUpLog(cmd, array, err)
	}
	return err
}

func (o *uncacheOptions) giveUpLog(cmd *cobra.Command, array *server.StoppedArray, refusal error) error {
	output := cmd.OutOrStdout()
	if o.dryRun {
		aim := cachedisk.AcceptLoss
		if o.trustLog {
			aim = cachedisk.TrustLog
		}
		plan, err := array.Plan(aim)
		if err == nil {
			writeDryRun(cmd, plan.Effects)
			fmt.Fprintln(output, plan.Loss.Describe(math.MaxInt))
		}
		return err
	}
	problem, _, _ := strings.Cut(advice.Explain(refusal).Problem, "\n")
	if cmd.PrintErrln(printable.Text(problem)); len(o.settings.CacheDisks) == 0 {
		cmd.PrintErrln("No cache disk was named. If either still works, name it in --cache-disks instead.")
	}
	var expected, final cachedisk.Loss
	if err := array.Salvage(cmd.Context(), cachedisk.Salvager{
		TrustLog: o.trustLog, Follow: drainFollower(cmd),
		Begin: func(plan cachedisk.Plan) error {
			expected = plan.Loss
			writeEffects(cmd.ErrOrStderr(), plan.Effects)
			return o.confirmLoss(cmd, expected)
		},
		Finish: func(loss cachedisk.Loss) error {
			if final = loss; loss.Exceeds(expected) && o.confirmLoss(cmd, loss) != nil {
				return errors.New("the members were given the rest, and nothing was given up; answer y, or pass --yes")
			}
			return nil
		},
	}); err != nil {
		return err
	}
	if final.None() {
		fmt.Fprintln(output, "The cache disks are detached, and nothing was lost after all.")
	} else {
		fmt.Fprintf(output, "The write log is given up.\n%s\n%s\n", final.Describe(math.MaxInt), afterALoss)
	}
	if array.Device != "" {
		fmt.Fprintf(output, "%s cannot be resumed. Run `nbd-client -d %[1]s`, and unmount it.\n", array.Device)
	}
	fmt.Fprintf(output, "%s\n%s\n", disksWereKept, beforeTheNextStart)
	return nil
}

func (o *uncacheOptions) confirmLoss(cmd *cobra.Command, loss cachedisk.Loss) error {
	const rangesShown = 20
	if o.yes || loss.None() {
		return nil
	}
	cmd.PrintErrf("%s\n%s\n", loss.Describe(rangesShown), whatIsLost)
	return confirm(cmd, "Give that up for good?")
}

func drainFollower(cmd *cobra.Command) func(drain func() error, status func() *cachedisk.Status) error {
	return func(drain func() error, status func() *cachedisk.Status) error {
		return statusview.FollowDrain(drain, status, cmd.ErrOrStderr())
	}
}

// interruptibly catches signals only while the work runs, so that Ctrl-C still ends a question.
func interruptibly(cmd *cobra.Command, work func(context.Context) error) error {
	ctx, release := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
	defer release()
	context.AfterFunc(ctx, release) // a second signal kills
	err := work(ctx)
	if err != nil && ctx.Err() != nil {
		return errors.New("interrupted, with the cache disks still attached; run the command again, or start the server")
	}
	return err
}
