package main

import (
	"bufio"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"ssrd/internal/base/printable"
	"ssrd/internal/daemon/config"
	"ssrd/internal/daemon/inventory"
	"ssrd/internal/daemon/statusview"
	"ssrd/raid"
)

func newExamineCommand() *cobra.Command {
	var asJSON bool
	command := &cobra.Command{
		Use:   "examine DISK...",
		Short: "Print the metadata on disks",
		Long: `Examine prints what each member or cache disk has recorded about itself and its
array. It needs no server and writes nothing. It exits non-zero if any disk has no
ssrd metadata.`,
		Args: arguments(1, anyNumber),
		RunE: func(cmd *cobra.Command, args []string) error {
			found, err := examine(diskList(args))
			if asJSON {
				return errors.Join(printJSON(cmd.OutOrStdout(), found), err)
			}
			var pages []string
			for _, metadata := range found {
				pages = append(pages, statusview.Metadata(metadata))
			}
			fmt.Fprint(cmd.OutOrStdout(), strings.Join(pages, "\n"))
			return err
		},
	}
	command.Flags().BoolVar(&asJSON, "json", false, "print a JSON list")
	return command
}

func examine(disks []string) ([]inventory.Disk, error) {
	found := []inventory.Disk{}
	var failures []error
	for _, disk := range disks {
		if metadata, err := inventory.Examine(disk); err != nil {
			failures = append(failures, err)
		} else {
			found = append(found, metadata)
		}
	}
	return found, errors.Join(failures...)
}

// diskList also takes the commas of --disks, except in the name of a file that exists.
func diskList(args []string) []string {
	var disks config.List
	for _, argument := range args {
		if _, err := os.Lstat(argument); err == nil || !strings.Contains(argument, ",") || disks.Set(argument) != nil {
			disks = append(disks, argument)
		}
	}
	return disks
}

func newWipeCommand() *cobra.Command {
	var yes, force, dryRun bool
	command := &cobra.Command{
		Use:   "wipe DISK...",
		Short: "Remove ssrd's metadata from disks",
		Long: `Wipe zeroes the first and last MiB of each disk, where the superblocks and the
partition table lie, so that it counts as blank. There is no way back. Keep a disk
that was replaced until a scrub has passed: it may hold the last good copy of a
block. If any disk is in use or holds something that is not ssrd's, none is
changed. It is not a secure erase.

A cache disk that holds a write log needs --force. Drain the log with ssrd uncache
instead, unless the disk is out of date or the whole array is to go.`,
		Args: arguments(1, anyNumber),
		RunE: func(cmd *cobra.Command, args []string) error {
			disks := diskList(args)
			effects, err := inventory.CheckWipe(disks, force)
			switch {
			case err != nil:
				return err
			case dryRun:
				writeDryRun(cmd, effects)
				return nil
			case !yes:
				writeEffects(cmd.ErrOrStderr(), effects)
				if err := confirm(cmd, "Wipe these disks, and lose the data on them?"); err != nil {
					return err
				}
			}
			if err := inventory.Wipe(disks, force); err != nil {
				return err
			}
			fmt.Fprintln(cmd.OutOrStdout(), "Now blank:", printable.Text(strings.Join(disks, ", ")))
			return nil
		},
	}
	command.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask")
	command.Flags().BoolVar(&force, "force", false, "also wipe a cache disk that holds a write log")
	addDryRunFlag(command, &dryRun)
	return command
}

func newPickCommand() *cobra.Command {
	var disks config.List
	var yes, dryRun bool
	command := &cobra.Command{
		Use:   "pick DISK --disks DISK,DISK...",
		Short: "Choose which half of a mirror to believe",
		Long: `Pick settles a start that was refused because the halves of a mirror were written
apart, or because only an out-of-date or partly overwritten member is left. DISK
wins, with the disks that ran together with it. The next start overwrites their
mirrors, and what was written only to those is lost. No server may be running on
the disks.`,
		Args: arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			effects, err := raid.CheckPick(raid.Config{Disks: disks}, args[0])
			if err != nil {
				return err
			} else if dryRun {
				writeDryRun(cmd, effects)
				return nil
			}
			if writeEffects(cmd.ErrOrStderr(), effects); !yes && term.IsTerminal(int(os.Stdin.Fd())) {
				if err := confirm(cmd, "Go on?"); err != nil {
					return err
				}
			}
			logger := slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: slog.LevelWarn}))
			if err := raid.Pick(raid.Config{Disks: disks, Logger: logger}, args[0]); err != nil {
				return err
			}
			fmt.Fprintf(cmd.OutOrStdout(), "Picked %s. Now start the server as usual.\n", printable.Text(args[0]))
			return nil
		},
	}
	command.Flags().Var(&disks, "disks", "all of the array's disks, as for serve")
	command.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask")
	addDryRunFlag(command, &dryRun)
	return command
}

func confirm(cmd *cobra.Command, question string) error {
	cmd.PrintErr(question + " [y/N] ")
	answer, err := bufio.NewReader(cmd.InOrStdin()).ReadString('\n')
	if answer = strings.ToLower(strings.TrimSpace(answer)); answer == "y" || answer == "yes" {
		return nil
	}
	if err != nil {
		cmd.PrintErrln()
	}
	return errors.New("nothing was changed; answer y, or pass --yes")
}
