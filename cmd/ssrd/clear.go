package main

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"ssrd/internal/base/printable"
	"ssrd/internal/daemon/history"
)

func newClearCommand() *cobra.Command {
	var server serverChoice
	command := &cobra.Command{
		Use:   "clear [DISK]",
		Short: "Forget disks' error counts and wear",
		Long: `Clear forgets the error counts and the wear of a member or a cache disk, or of all.
DISK is a slot's number or a disk's name. They otherwise last for as long as the
disk is in the array, across restarts. It brings back no disk and no lost block.`,
		Args: arguments(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			client, err := server.client(cmd.Context())
			if err != nil {
				return err
			}
			slot, disk := history.NoSlot, ""
			if len(args) > 0 {
				if slot, err = strconv.Atoi(args[0]); err != nil || slot < 0 {
					slot, disk = history.NoSlot, args[0]
				}
				if args[0] == "" { // as from an unset variable, which must not clear all
					return errors.New("the disk's name is empty")
				}
			}
			cleared, err := client.Clear(cmd.Context(), slot, disk)
			for _, d := range cleared {
				fmt.Fprintf(cmd.OutOrStdout(), "Cleared %s %s.\n", d.Role, printable.Text(d.Path))
			}
			return err
		},
	}
	server.addFlag(command)
	return command
}
