package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"ssrd/internal/daemon/control"
	"ssrd/internal/daemon/statusview"
)

const shortestInterval = 10 * time.Millisecond

func newIOStatCommand() *cobra.Command {
	var server serverChoice
	var asJSON bool
	command := &cobra.Command{
		Use:   "iostat [INTERVAL [COUNT]]",
		Short: "Show requests, throughput, latency and busy time, by disk",
		Long: `Iostat shows what the volume and each disk have done since the server started.
With INTERVAL, in seconds or as in 500ms, each further report is of that interval
alone. It goes on until Ctrl-C, or for COUNT reports in all.

A wait is the mean time of a read, write or flush, its time in the queue included.`,
		Args: arguments(0, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			interval, count, err := parseSchedule(args)
			if err != nil {
				return err
			}
			ctx, stop := context.WithCancel(untilStopped(cmd.Context()))
			defer stop()
			var before control.Status
			return statusview.Poll(ctx, server.status, interval, func(now control.Status, err error) error {
				if count--; count == 0 {
					stop()
				}
				if err != nil {
					cmd.PrintErrln("ssrd:", err)
					return nil
				}
				report := statusview.NewIOStat(now, before)
				if before = now; asJSON {
					return json.NewEncoder(cmd.OutOrStdout()).Encode(report)
				}
				_, err = fmt.Fprintln(cmd.OutOrStdout(), report)
				return err
			})
		},
	}
	command.Flags().BoolVar(&asJSON, "json", false, "print a line of JSON for each report")
	server.addFlag(command)
	return command
}

// parseSchedule gives a count of zero for no end.
func parseSchedule(args []string) (interval time.Duration, count int, err error) {
	if len(args) == 0 {
		return time.Second, 1, nil
	}
	if interval, err = time.ParseDuration(args[0]); err != nil {
		interval, err = time.ParseDuration(args[0] + "s")
	}
	if err != nil || interval < shortestInterval {
		return 0, 0, fmt.Errorf("the interval %q must be a number of seconds, or a time such as 500ms, and at least %v", args[0], shortestInterval)
	}
	if len(args) > 1 {
		if count, err = strconv.Atoi(args[1]); err != nil || count < 1 {
			return 0, 0, errors.New("the count must be a whole number, from 1 up")
		}
	}
	return interval, count, nil
}
