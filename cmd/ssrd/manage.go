package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/daemon/control"
	"ssrd/internal/daemon/health"
)

func newFailCommand() *cobra.Command {
	var server serverChoice
	command := &cobra.Command{
		Use:   "fail MEMBER",
		Short: "Take a member or a cache disk out of service",
		Long: `Fail takes a member out of the running array, and keeps it out across restarts
until ssrd replace. MEMBER is a slot's number, counting from 0, or its disk. The
last good member of a pair is refused.

Do not fail a disk in order to replace it. Left in, it keeps its pair redundant
until ssrd replace has filled the new one.

For a cache disk, fail drains the write log, and the array goes on in
write-through. The disk stays out until it is named again, or the next start.`,
		Args: arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			client, err := server.client(cmd.Context())
			if err != nil {
				return err
			} else if namesCacheDisk(cmd.Context(), client, args[0]) {
				return failCacheDisk(cmd, client, args[0])
			}
			slot, err := slotOf(cmd.Context(), client, args[0])
			if err != nil {
				return err
			}
			if err := client.Fail(cmd.Context(), slot); err != nil {
				return err
			}
			fmt.Fprintln(cmd.OutOrStdout(), control.Choosing(client.Choice(), fmt.Sprintf("Slot %d is out. To restore its mirror: ssrd replace %[1]d DISK", slot)))
			fmt.Fprintln(cmd.OutOrStdout(), "Keep the old disk connected until then, in case the mirror has a bad block.")
			return nil
		},
	}
	server.addFlag(command)
	return command
}

func newScrubCommand() *cobra.Command {
	var task taskOptions
	var repair, stop, pause bool
	command := &cobra.Command{
		Use:   "scrub",
		Short: "Read every member, and repair what is wrong",
		Long: `Scrub reads every member while serving, in RAID 0 too. A block that cannot be
read or fails its checksum is rewritten from a good copy, and a block with no
checksum gets one. A scrub goes on after a restart. After --pause, the next one
goes on from that place, and after --stop it starts from the beginning.

It exits non-zero only if something stays wrong: a block has no good copy, or
mirrors differ and no checksum says which is right. For those, --repair lets the
lower slot win.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if stop && repair {
				return errors.New("give --stop or --repair, not both")
			}
			client, err := task.server.client(cmd.Context())
			if err != nil {
				return err
			}
			if stop {
				if err = client.StopScrub(cmd.Context()); err == nil {
					fmt.Fprintln(cmd.OutOrStdout(), "The scrub has stopped. The next one starts from the beginning.")
				}
				return err
			}
			if pause {
				if err = client.PauseScrub(cmd.Context()); err == nil {
					fmt.Fprintln(cmd.OutOrStdout(), control.Choosing(client.Choice(), "The scrub is paused. To go on: ssrd scrub"))
				}
				return err
			}
			taskID, err := client.Scrub(cmd.Context(), repair)
			if err != nil {
				return err
			}
			return task.await(cmd, client, taskID)
		},
	}
	command.Flags().BoolVar(&repair, "repair", false, "where mirrors differ and have no checksum, let the lower slot win")
	command.Flags().BoolVar(&stop, "stop", false, "end the scrub that is running or paused")
	command.Flags().BoolVar(&pause, "pause", false, "end the scrub that is running, and keep its place")
	command.MarkFlagsMutuallyExclusive("pause", "stop")
	command.MarkFlagsMutuallyExclusive("pause", "repair")
	task.addFlags(command)
	return command
}

func newGrowCommand() *cobra.Command {
	var server serverChoice
	var size bytesize.Flag
	var yes bool
	command := &cobra.Command{
		Use:   "grow",
		Short: "Enlarge the volume while serving",
		Long: `Grow enlarges the volume to all the room on its smallest member, or to --size.
First enlarge every member, or swap each for a larger disk with ssrd replace.
With --size, member files are extended. The array must be clean, and a volume
can never shrink again.

An attached device gets the new size at once, and other clients when they
reconnect. Then enlarge the file system, for example with resize2fs.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cmd.Flags().Changed("size") && size == 0 {
				return errors.New("--size cannot be 0; leave it out to use all the room")
			}
			client, err := server.client(cmd.Context())
			if err != nil {
				return err
			}
			if err := confirmGrowth(cmd, client.CheckGrow(cmd.Context(), int64(size)), yes); err != nil {
				return err
			}
			if err := client.Grow(cmd.Context(), int64(size)); err != nil {
				return err
			}
			status, err := client.Status(cmd.Context())
			if err == nil {
				printGrowth(cmd.OutOrStdout(), status)
			}
			if spares := problemsOfKind(cmd.Context(), client, health.SpareUnusable); spares != "" {
				cmd.PrintErrln(spares)
			}
			return err
		},
	}
	command.Flags().Var(&size, "size", "new size of the volume, if not all the room")
	command.Flags().BoolVar(&yes, "yes", false, "do not ask if the member files could outgrow their file system")
	server.addFlag(command)
	return command
}

// confirmGrowth asks only at a terminal, since scripts grow sparse files on purpose.
func confirmGrowth(cmd *cobra.Command, warnings []string, yes bool) error {
	for _, warning := range warnings {
		cmd.PrintErrln("warning:", warning)
	}
	if len(warnings) == 0 || yes || !term.IsTerminal(int(os.Stdin.Fd())) {
		return nil
	}
	return confirm(cmd, "A volume cannot shrink again. Grow it all the same?")
}

func printGrowth(output io.Writer, status control.Status) {
	fmt.Fprintf(output, "The volume now has %s (%d bytes).\n", bytesize.Format(status.SizeBytes), status.SizeBytes)
	if len(status.Server.URIs) > 0 {
		fmt.Fprintln(output, "NBD clients see that when they reconnect.")
	}
	fmt.Fprintf(output, "Next, enlarge what is on it. For ext4: resize2fs %s\n", cmp.Or(status.Server.Device, "DEVICE"))
}
