package main

import (
	"cmp"
	"context"
	"errors"
	"os"
	"strconv"

	"github.com/spf13/cobra"

	"ssrd/internal/daemon/config"
	"ssrd/internal/daemon/control"
)

// serverChoice holds the flags by which a command picks its server.
type serverChoice struct {
	command    *cobra.Command
	name, path string
}

func (c *serverChoice) addFlag(command *cobra.Command) {
	c.command = command
	command.Flags().StringVar(&c.name, "array", "", "the array of the unit ssrd@`NAME`, if several run")
	command.Flags().StringVar(&c.path, "control", "", "`path` of the server's control socket, if several run")
}

func (c *serverChoice) client(ctx context.Context) (*control.Client, error) {
	// An empty name, as from an unset shell variable, must not pick some other array.
	if c.command.Flags().Changed("array") {
		if c.path != "" {
			return nil, errors.New("give --array or --control, not both")
		}
		return control.FindNamed(c.name)
	}
	if path := cmp.Or(c.path, os.Getenv(control.ParentVariable), os.Getenv(config.Variable("control"))); path != "" {
		return control.NewClient(path), nil
	}
	return control.Find(ctx)
}

func (c *serverChoice) status(ctx context.Context) (control.Status, error) {
	client, err := c.client(ctx)
	if err != nil {
		return control.Status{}, err
	}
	return client.Status(ctx)
}

// flag is the chosen server's control.Client.Choice.
func (c *serverChoice) flag(ctx context.Context) string {
	client, err := c.client(ctx)
	if err != nil {
		return ""
	}
	return client.Choice()
}

// namesCacheDisk takes a number for a slot.
func namesCacheDisk(ctx context.Context, client *control.Client, word string) bool {
	_, err := strconv.Atoi(word)
	return err != nil && client.IsCacheDisk(ctx, word)
}

// slotOf takes a member as its slot's number, or else as its disk.
func slotOf(ctx context.Context, client *control.Client, member string) (int, error) {
	if slot, err := strconv.Atoi(member); err == nil {
		return slot, nil
	}
	return client.FindSlot(ctx, member)
}
