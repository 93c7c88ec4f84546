package server

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"ssrd/internal/daemon/control"
)

// commandGrace is how long the command of --run has between SIGTERM and SIGKILL.
const commandGrace = 10 * time.Second

// runCommand serves until the command has ended, even when asked to stop, so
// that it can finish its writes. An interrupted command's status says so.
func (s *server) runCommand(ctx context.Context) (exitStatus int, err error) {
	command := exec.CommandContext(ctx, "/bin/sh", "-c", s.settings.Run)
	command.Stdin, command.Stdout, command.Stderr = os.Stdin, os.Stdout, os.Stderr
	command.Env = s.commandEnvironment()
	command.Cancel = func() error { return command.Process.Signal(syscall.SIGTERM) }
	command.WaitDelay = commandGrace
	if err := s.guard.Start(command); err != nil {
		return 0, fmt.Errorf("cannot start the command of --run: %w", err)
	}
	if err := command.Wait(); command.ProcessState == nil {
		return 0, err
	}
	if status := command.ProcessState.Sys().(syscall.WaitStatus); status.Signaled() {
		return 128 + int(status.Signal()), nil
	}
	return command.ProcessState.ExitCode(), nil
}

func (s *server) commandEnvironment() []string {
	environment := append(s.childEnvironment(), "uri="+s.endpoints[0].uri(s.settings.Name))
	if s.device != nil {
		environment = append(environment, "device="+s.device.Path())
	}
	return environment
}

// childEnvironment leads a child's ssrd commands to this server.
func (s *server) childEnvironment() []string {
	return append(inheritedEnvironment(), control.ParentVariable+"="+s.controlListener.Addr().String())
}

func inheritedEnvironment() []string {
	return slices.DeleteFunc(os.Environ(), func(entry string) bool {
		return strings.HasPrefix(entry, "NOTIFY_SOCKET=") || strings.HasPrefix(entry, control.ParentVariable+"=")
	})
}
