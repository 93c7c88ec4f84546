package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"ssrd/internal/base/printable"
)

func newSpareCommand() *cobra.Command {
	var server serverChoice
	var remove bool
	command := &cobra.Command{
		Use:   "spare DISK",
		Short: "Add or remove a hot spare while serving",
		Long: `Spare gives the running array a blank disk to rebuild onto unattended. If a member
is out or worn, that begins at once. Otherwise nothing is written to the disk.

The members record the change, so the next start finds it whatever --spares says.`,
		Args: arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			client, err := server.client(cmd.Context())
			if err != nil {
				return err
			}
			change, result := client.AddSpare, "is a spare"
			if remove {
				change, result = client.RemoveSpare, "is no longer a spare"
			}
			if err = change(cmd.Context(), args[0]); err == nil {
				fmt.Fprintf(cmd.OutOrStdout(), "%s %s.\n", printable.Text(args[0]), result)
			}
			return err
		},
	}
	command.Flags().BoolVar(&remove, "remove", false, "let go of a spare, also one that is gone")
	server.addFlag(command)
	return command
}
