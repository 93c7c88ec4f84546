package main

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"ssrd/raid"
)

func newUpgradeCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "upgrade DISK...",
		Short: "Give a stopped array the newest format and checksums",
		Long: `Upgrade gives an array the newest format and a table of checksums, without moving
data or changing the volume's size. Name all of its members, with the server
stopped. Member files are extended if need be. If a disk has no room, it says how
to make some, and writes nothing. If it is cut short, run it again.

Then serve the array and run ssrd scrub, which fills in the checksums, or converts
those of format 2. Earlier versions of ssrd cannot open the array afterwards.`,
		Args: arguments(1, anyNumber),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := raid.Upgrade(diskList(args)); err != nil {
				return err
			}
			fmt.Fprintln(cmd.OutOrStdout(), "The array has the newest format, and keeps checksums. Start the server, and run `ssrd scrub` to bring those of the data already there up to date.")
			return nil
		},
	}
}

func newNewUUIDCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "new-uuid DISK...",
		Short: "Make a copy of an array an array of its own",
		Long: `New-uuid gives a stopped copy of an array, such as one made from snapshots, a UUID
of its own, so that it can be used beside the original. Name all of the copy's
disks, and none of the original's. If a name leads to no member, nothing is
changed. If it is cut short, run it again on the same disks. The data is not
changed, so a file system on it keeps its own UUID.`,
		Args: arguments(1, anyNumber),
		RunE: func(cmd *cobra.Command, args []string) error {
			disks := diskList(args)
			uuid, err := raid.NewUUID(disks)
			if err != nil {
				return err
			}
			fmt.Fprintln(cmd.OutOrStdout(), "These disks are now the array", uuid)
			arrays, _ := raid.Scan(disks) // only for the advice
			if slices.ContainsFunc(arrays, func(a raid.FoundArray) bool { return a.State == raid.StateDegraded }) {
				cmd.PrintErrln("It lacks members, and disks that were not named are no part of it. Restore its mirrors with `ssrd replace`.")
			}
			return nil
		},
	}
}
