package testtool

import (
	"context"
	"fmt"
	"os/exec"
)

// BuildSSRD builds the static binary of this checkout.
func BuildSSRD(ctx context.Context, path string) error { return Build(ctx, "ssrd/cmd/ssrd", path) }

// Build makes a static binary of one of this checkout's commands.
func Build(ctx context.Context, command, path string) error {
	build := exec.CommandContext(ctx, "go", "build", "-o", path, command)
	build.Env = append(build.Environ(), "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("cannot build %s, which takes Go and the checkout: %w: %s", command, err, output)
	}
	return nil
}
