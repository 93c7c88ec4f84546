package main

import (
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/daemon/control"
	"ssrd/raid"
)

type addOptions struct {
	taskOptions
	force, yes, dryRun, pause, resume bool
}

func newAddCommand() *cobra.Command {
	var o addOptions
	command := &cobra.Command{
		Use:   "add {DISK... | --pause | --resume}",
		Short: "Add disks, and restripe the data over them while serving",
		Long: `Add gives the running array more members: pairs of disks for RAID 10, of which
neighbours mirror each other, or any number for RAID 0. They must be blank, and
as large as a member. If the members are files, those that do not exist are
created. The array must be clean. Members can never be removed again.

The data is then restriped over all the disks. That yields to clients, obeys the
server's --rebuild-rate, and goes on after a restart or a power cut. It waits
while a member is out, so replace one that fails as usual. Scrub first: it also
waits at a block that has no good copy, until that is overwritten.

The volume grows at the end, as with ssrd grow. The members record the new disks,
so a start finds them even if --disks does not name them yet.`,
		Args: func(cmd *cobra.Command, args []string) error {
			if o.pause || o.resume {
				return cobra.NoArgs(cmd, args)
			}
			return arguments(1, anyNumber)(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			client, err := o.server.client(cmd.Context())
			switch {
			case err != nil:
				return err
			case o.pause:
				if err = client.PauseAdd(cmd.Context()); err == nil {
					fmt.Fprintln(cmd.OutOrStdout(), control.Choosing(client.Choice(), "The restripe is paused, also after a restart. To go on: ssrd add --resume"))
				}
				return err
			case o.resume:
				taskID, err := client.ResumeAdd(cmd.Context())
				if err != nil {
					return err
				}
				return o.awaitGrowth(cmd, client, taskID)
			}
			return o.add(cmd, client, diskList(args))
		},
	}
	command.Flags().BoolVar(&o.force, "force", false, "overwrite other data, or former members of this array")
	command.Flags().BoolVar(&o.yes, "yes", false, "do not ask")
	command.Flags().BoolVar(&o.pause, "pause", false, "stop moving data until --resume")
	command.Flags().BoolVar(&o.resume, "resume", false, "go on after --pause, or wait for the restripe that is running")
	addDryRunFlag(command, &o.dryRun)
	command.MarkFlagsMutuallyExclusive("pause", "resume", dryRunFlag)
	o.addFlags(command)
	return command
}

func (o *addOptions) add(cmd *cobra.Command, client *control.Client, disks []string) error {
	if _, err := os.Lstat(raid.EmptySlot); err != nil && slices.Contains(disks, raid.EmptySlot) {
		return fmt.Errorf("a pair is added whole, so no slot can be %s; name a disk, or write ./%[1]s to create a file", raid.EmptySlot)
	}
	preview, err := client.Add(cmd.Context(), disks, raid.AddOptions{Force: o.force, DryRun: true})
	if err != nil {
		return err
	}
	if o.dryRun {
		writeDryRun(cmd, preview.Effects)
		writeRestripe(cmd.OutOrStdout(), preview)
		return nil
	}
	writeEffects(cmd.ErrOrStderr(), preview.Effects)
	if writeRestripe(cmd.ErrOrStderr(), preview); !o.yes {
		if err := confirm(cmd, "This cannot be undone. Add them?"); err != nil {
			return err
		}
	}
	result, err := client.Add(cmd.Context(), disks, raid.AddOptions{Force: o.force})
	if err != nil {
		return err
	}
	return o.awaitGrowth(cmd, client, result.TaskID)
}

func writeRestripe(output io.Writer, a raid.Addition) {
	fmt.Fprintf(output, "All the data is restriped, and the volume then has %s.\n", bytesize.Format(a.SizeBytes))
}

func (o *addOptions) awaitGrowth(cmd *cobra.Command, client *control.Client, taskID int) error {
	if err := o.await(cmd, client, taskID); err != nil || o.noWait {
		return err
	}
	status, err := client.Status(cmd.Context())
	if err != nil {
		return err
	}
	// The server passes the new size on within a second. Asking for it returns once that is done.
	if err := client.Grow(cmd.Context(), status.SizeBytes); err != nil {
		return err
	}
	printGrowth(cmd.OutOrStdout(), status)
	return nil
}
