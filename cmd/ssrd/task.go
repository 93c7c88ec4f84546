package main

import (
	"context"
	"errors"
	"fmt"

	"ssrd/internal/daemon/health"
	"ssrd/raid"

	"github.com/spf13/cobra"

	"ssrd/internal/daemon/control"
	"ssrd/internal/daemon/statusview"
)

// taskOptions are shared by the commands that start background work.
type taskOptions struct {
	server serverChoice
	noWait bool
}

func (o *taskOptions) addFlags(command *cobra.Command) {
	command.Flags().BoolVar(&o.noWait, "no-wait", false, "start the work and return")
	o.server.addFlag(command)
}

func (o *taskOptions) await(cmd *cobra.Command, client *control.Client, taskID int) error {
	if o.noWait {
		fmt.Fprintln(cmd.OutOrStdout(), control.Choosing(client.Choice(), "Started; `ssrd status` shows the progress."))
		return nil
	}
	ctx := untilStopped(cmd.Context())
	task, err := statusview.FollowTask(ctx, client, taskID, cmd.ErrOrStderr())
	switch {
	case ctx.Err() != nil:
		return errors.New(control.Choosing(client.Choice(), "stopped waiting; the work goes on, and `ssrd status` shows its progress"))
	case err != nil:
		return err
	case statusview.Succeeded(task):
		fmt.Fprintln(cmd.OutOrStdout(), statusview.Outcome(task))
		return nil
	}
	message := statusview.Outcome(task)
	if task.State == raid.TaskDone { // or else it has a disk's words in it
		message = control.Choosing(client.Choice(), message)
	}
	return errors.New(message + problemsOfKind(ctx, client, health.BlocksLost))
}

// problemsOfKind puts each on a new line.
func problemsOfKind(ctx context.Context, client *control.Client, kind health.Kind) (text string) {
	status, _ := client.Status(ctx) // they only add to a message
	for _, p := range status.Health.Problems {
		if p.Kind == kind {
			text += "\n" + statusview.Problem(p, client.Choice())
		}
	}
	return text
}
