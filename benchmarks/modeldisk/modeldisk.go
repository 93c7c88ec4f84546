// Package modeldisk has the slow disks of benchmarks: an nbdkit plugin with one seek time, and a
// server for diskmodel.HardDisk.
package modeldisk

import (
	"bytes"
	_ "embed"
	"fmt"
	"os/exec"
)

//go:embed modeldisk.c
var source []byte

// Build compiles the plugin to path. It needs a C compiler and nbdkit's headers.
func Build(path string) error {
	compile := exec.Command("cc", "-O2", "-shared", "-fPIC", "-pthread", "-x", "c", "-", "-o", path)
	compile.Stdin = bytes.NewReader(source)
	if output, err := compile.CombinedOutput(); err != nil {
		return fmt.Errorf("cannot build the model disk (it needs gcc and nbdkit-plugin-dev): %w: %s", err, output)
	}
	return nil
}
