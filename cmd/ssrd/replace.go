package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"ssrd/internal/cachedisk"
	"ssrd/internal/daemon/control"
	"ssrd/raid"
)

type replaceOptions struct {
	taskOptions
	force, cancel, dryRun, spare bool
}

func newReplaceCommand() *cobra.Command {
	var o replaceOptions
	command := &cobra.Command{
		Use:   "replace {MEMBER DISK | --spare MEMBER | --cancel MEMBER}",
		Short: "Swap or rebuild a member onto a disk while serving",
		Long: `Replace gives the slot of MEMBER, a slot's number or its disk, to DISK, which
must be blank. If the members are files and DISK does not exist, it is created.

A member that works is swapped, in RAID 0 too: it keeps serving until DISK is
complete, so leave it connected. A restart meanwhile needs both disks. A member
that is out is rebuilt from its mirror, and the slot's own former disk only
catches up on what it missed. A disk that was replaced earlier is only read
from, for blocks that its pair has lost, unless --force is given.

Blocks with no good copy do not stop the work. Replace then lists them, and exits
non-zero. A server that is started with --disks needs DISK in that list.

MEMBER may also be a cache disk, which is then changed as by ssrd cache.`,
		Args: func(cmd *cobra.Command, args []string) error {
			if o.cancel || o.spare {
				return arguments(1, 1)(cmd, args)
			}
			return arguments(2, 2)(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			client, err := o.server.client(cmd.Context())
			if err != nil {
				return err
			} else if len(args) == 2 && namesCacheDisk(cmd.Context(), client, args[0]) {
				return changeCache(cmd, client, cachedisk.Change{Old: args[0], Disks: args[1:], Force: o.force, DryRun: o.dryRun})
			}
			slot, err := slotOf(cmd.Context(), client, args[0])
			if err != nil {
				return err
			}
			if o.spare {
				spare, err := client.FindSpare(cmd.Context())
				if err != nil {
					return err
				}
				return o.replace(cmd, client, slot, spare)
			}
			if !o.cancel {
				return o.replace(cmd, client, slot, args[1])
			}
			if err := client.CancelReplace(cmd.Context(), slot); err != nil {
				return err
			}
			fmt.Fprintf(cmd.OutOrStdout(), "Slot %d keeps its member. To use the other disk elsewhere, run `ssrd wipe` on it.\n", slot)
			return nil
		},
	}
	command.Flags().BoolVar(&o.force, "force", false, "overwrite other data, or a disk of this array that is not merely behind")
	command.Flags().BoolVar(&o.cancel, "cancel", false, "call off a swap, and keep the old member")
	command.Flags().BoolVar(&o.spare, "spare", false, "use one of the server's --spares for DISK")
	command.MarkFlagsMutuallyExclusive("cancel", "spare")
	addDryRunFlag(command, &o.dryRun)
	command.MarkFlagsMutuallyExclusive("cancel", dryRunFlag)
	o.addFlags(command)
	return command
}

func (o *replaceOptions) replace(cmd *cobra.Command, client *control.Client, slot int, disk string) error {
	result, err := client.Replace(cmd.Context(), slot, disk, raid.ReplaceOptions{Force: o.force, DryRun: o.dryRun})
	if err != nil {
		return err
	} else if o.dryRun {
		writeDryRun(cmd, result.Effects)
		return nil
	}
	// An older server tells of no effects.
	if writeEffects(cmd.ErrOrStderr(), result.Effects); !o.spare && (result.Joins || len(result.Effects) == 0) {
		cmd.PrintErrf("If the server is started with --disks, make sure that it names %q at the next start.\n", disk)
	}
	if result.TaskID == 0 {
		fmt.Fprintf(cmd.OutOrStdout(), "Slot %d has nothing to catch up on.\n", slot)
		return nil
	}
	return o.await(cmd, client, result.TaskID)
}
