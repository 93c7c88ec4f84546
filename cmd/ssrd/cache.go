package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"ssrd/internal/base/printable"
	"ssrd/internal/cachedisk"
	"ssrd/internal/daemon/control"
	"ssrd/internal/daemon/statusview"
	"ssrd/raid"
)

func newCacheCommand() *cobra.Command {
	var server serverChoice
	var change cachedisk.Change
	var mode string
	command := &cobra.Command{
		Use:   "cache [DISK [DISK]]",
		Short: "Attach or change cache disks while serving",
		Long: `Cache makes the disks the running array's cache disks, in place of any that it has.
With --cache-mode alone, it changes the mode. The write log is drained first, and
the read cache starts empty. A disk that is no longer wanted is left blank.

The members record the change, so the next start finds it, until cache-disks or
cache-mode is edited in the settings. To go on without any, run ssrd uncache.`,
		Example: `  ssrd cache nvme0n1 nvme1n1 --cache-mode writeback
  ssrd cache --cache-mode writethrough`,
		Args: arguments(0, 2),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if cmd.Flags().Changed("cache-mode") {
				if change.Mode, err = cachedisk.ParseMode(mode); err != nil {
					return err
				}
			} else if len(args) == 0 {
				return errors.New("name one or two disks, or give --cache-mode")
			}
			client, err := server.client(cmd.Context())
			if err != nil {
				return err
			}
			change.Disks = args
			return changeCache(cmd, client, change)
		},
	}
	flags := command.Flags()
	flags.StringVar(&mode, "cache-mode", "", "writethrough or writeback; by default as it is, and at first writethrough")
	flags.BoolVar(&change.Unmirrored, "cache-unmirrored", false, "allow writeback with one disk, whose death then loses answered writes")
	flags.BoolVar(&change.Force, "force", false, "overwrite other data")
	offerValues(command, "cache-mode", "writethrough", "writeback")
	addDryRunFlag(command, &change.DryRun)
	server.addFlag(command)
	return command
}

// changeCache fails if a disk that was named does not end up in service.
func changeCache(cmd *cobra.Command, client *control.Client, change cachedisk.Change) error {
	var effects []raid.Effect
	work := func() (err error) {
		effects, err = client.ChangeCache(cmd.Context(), change)
		return err
	}
	if change.DryRun {
		err := work()
		if err == nil {
			writeDryRun(cmd, effects)
		}
		return err
	}
	status, err := followDrain(cmd, client, work)
	if err != nil {
		return err
	}
	writeEffects(cmd.ErrOrStderr(), effects)
	fmt.Fprintf(cmd.OutOrStdout(), "The cache is in %s.\n", status.State)
	if i := slices.IndexFunc(status.Disks, func(d cachedisk.DiskStatus) bool { return d.State != cachedisk.DiskActive }); i >= 0 {
		return errors.New(printable.Text(fmt.Sprintf("%s is %s: %s", status.Disks[i].Path, status.Disks[i].State, status.Disks[i].Problem)))
	}
	return nil
}

func failCacheDisk(cmd *cobra.Command, client *control.Client, disk string) error {
	_, err := followDrain(cmd, client, func() error { return client.FailCacheDisk(cmd.Context(), disk) })
	if err == nil {
		fmt.Fprintf(cmd.OutOrStdout(), "%s is out, and the members hold all the data. %s\n", printable.Text(disk),
			control.Choosing(client.Choice(), "To put another in its place: ssrd replace OLD NEW"))
	}
	return err
}

// followDrain shows the progress of work that drains a server's log, and returns the status afterwards.
func followDrain(cmd *cobra.Command, client *control.Client, work func() error) (cachedisk.Status, error) {
	status := func() *cachedisk.Status {
		status, _ := client.Status(cmd.Context()) // if the server has gone, work says so
		return status.CacheDisks
	}
	err := statusview.FollowDrain(work, status, cmd.ErrOrStderr())
	return *cmp.Or(status(), &cachedisk.Status{State: "an unknown state"}), err
}
