package main

import (
	"encoding/json"
	"errors"
	"io"
	"time"

	"github.com/spf13/cobra"

	"ssrd/internal/daemon/control"
	"ssrd/internal/daemon/health"
	"ssrd/internal/daemon/inventory"
	"ssrd/internal/daemon/statusview"
	"ssrd/internal/study/measure"
)

// The statuses of --check are those of a Nagios plugin.
const (
	checkDegraded exitStatus = iota + 1
	checkFailed
	checkUnknown
)

type statusOptions struct {
	server             serverChoice
	json, watch, check bool
	interval           time.Duration
}

func newStatusCommand() *cobra.Command {
	var o statusOptions
	command := &cobra.Command{
		Use:   "status",
		Short: "Show health, members, caches, streams and background work",
		Long: `Status asks the running server how it is.

With --check it exits with 0 if all is well; 1 for a warning, such as a disk that
is out, worn or has returned wrong bytes; 2 if the array has failed, blocks are
lost or the write log is stuck; and 3 if no server answers.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if o.watch {
				return o.showLive(cmd)
			}
			return o.showOnce(cmd)
		},
	}
	command.Flags().BoolVar(&o.json, "json", false, "print JSON; with --watch, one line each time")
	command.Flags().BoolVar(&o.watch, "watch", false, "keep the view live, with rates")
	command.Flags().DurationVar(&o.interval, "interval", time.Second, "time between updates of --watch")
	command.Flags().BoolVar(&o.check, "check", false, "tell the array's health by the exit status")
	o.server.addFlag(command)
	return command
}

func (o *statusOptions) showOnce(cmd *cobra.Command) error {
	output := cmd.OutOrStdout()
	status, err := o.server.status(cmd.Context())
	if err == nil && o.json {
		err = printJSON(output, status)
	} else if err == nil {
		err = statusview.Show(statusview.Page{Now: status, Choice: o.server.flag(cmd.Context())}, output)
	}
	switch {
	case !o.check:
		return err
	case err != nil:
		cmd.PrintErrln("ssrd:", err)
		return checkUnknown
	}
	return map[health.Level]error{health.Warning: checkDegraded, health.Critical: checkFailed}[status.Health.Level]
}

func (o *statusOptions) showLive(cmd *cobra.Command) error {
	if o.check {
		return errors.New("--check looks once; leave out --watch")
	}
	if o.interval < shortestInterval {
		return errors.New("--interval must be at least 10ms")
	}
	ctx := untilStopped(cmd.Context())
	if !o.json {
		return statusview.Watch(ctx, o.server.status, o.server.flag(ctx), o.interval, cmd.OutOrStdout())
	}
	lines := json.NewEncoder(cmd.OutOrStdout())
	return statusview.Poll(ctx, o.server.status, o.interval, func(status control.Status, err error) error {
		if err != nil {
			cmd.PrintErrln("ssrd:", err)
			return nil
		}
		return lines.Encode(status)
	})
}

func printJSON[T control.Status | []inventory.Disk | []inventory.Array | measure.Report](output io.Writer, value T) error {
	encoder := json.NewEncoder(output)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}
