package launch

import (
	"context"
	"fmt"
	"os/exec"
)

// Binary returns path, or if that is empty, ssrd as built from this checkout.
func (g *Group) Binary(ctx context.Context, path string) (string, error) {
	if path != "" {
		return path, nil
	}
	path = g.Path()
	build := exec.CommandContext(ctx, "go", "build", "-o", path, "ssrd/cmd/ssrd")
	build.Env = append(build.Environ(), "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("cannot build ssrd (run this in the checkout, or give -ssrd): %w: %s", err, output)
	}
	return path, nil
}
