// Package testtool finds and builds the programs that tests and benchmarks run, and measures their heap.
package testtool

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Need returns the path of a program, which may be in an sbin folder that is not
// on a user's PATH. Without it the test is Unavailable. With -short the test is
// skipped, so that the quick check is the same on every machine.
func Need(t testing.TB, program string) string {
	t.Helper()
	if testing.Short() {
		t.Skip("runs", program)
	}
	for _, folder := range []string{"", "/usr/sbin", "/sbin"} {
		if path, err := exec.LookPath(filepath.Join(folder, program)); err == nil {
			return path
		}
	}
	Unavailable(t, program+" is not installed; run the test through .ci/with-tools")
	return ""
}

// Unavailable skips a test that this machine cannot run. In CI it fails instead,
// so that a green run means that everything ran.
func Unavailable(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatal(reason)
	}
	t.Skip(reason)
}
