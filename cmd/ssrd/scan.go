package main

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"ssrd/internal/daemon/inventory"
	"ssrd/internal/daemon/statusview"
)

func newScanCommand() *cobra.Command {
	var asJSON bool
	command := &cobra.Command{
		Use:   "scan [DISK...]",
		Short: "List the arrays on this host's disks",
		Long: `Scan lists the arrays on the disks named, or on all of this host's block devices,
with their members, their cache disks, and the state in which each would start.
It only reads, needs no server, and may run beside one.

It exits non-zero if a named disk cannot be read. With none named, an unreadable
device is only a warning, unless no array was found.`,
		RunE: func(cmd *cobra.Command, args []string) error {
			disks := diskList(args)
			if len(args) > 0 && len(disks) == 0 {
				return errors.New("the list names no disk; leave it out to scan all block devices")
			}
			arrays, err := inventory.Scan(disks)
			if err != nil && len(args) == 0 && len(arrays) > 0 {
				cmd.PrintErrln("ssrd:", err)
				err = nil
			}
			if asJSON {
				return errors.Join(printJSON(cmd.OutOrStdout(), arrays), err)
			}
			var pages []string
			for _, array := range arrays {
				pages = append(pages, statusview.Array(array))
			}
			fmt.Fprint(cmd.OutOrStdout(), cmp.Or(strings.Join(pages, "\n"), "No array was found.\n"))
			return err
		},
	}
	command.Flags().BoolVar(&asJSON, "json", false, "print a JSON list")
	return command
}
