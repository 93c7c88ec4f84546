package predicttest

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"ssrd/internal/predict"
)

// Builder makes the predictor that a script starts with.
type Builder func(predict.Environment) predict.Predictor

// RunScripts runs each testdata/*.txt as a subtest.
func RunScripts(t *testing.T, build Builder) {
	paths, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(paths) == 0 {
		t.Fatalf("no scripts in testdata: %v", err)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			if err := check(path, build); err != nil {
				t.Error(err)
			}
		})
	}
}

func check(path string, build Builder) error {
	want, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	got, err := play(string(want), newController(build))
	if err != nil {
		return err
	}
	if os.Getenv("UPDATE_SCRIPTS") == "1" {
		return os.WriteFile(path, []byte(got), 0o644)
	}
	if diff := cmp.Diff(string(want), got); diff != "" {
		return fmt.Errorf("output differs (-want +got):\n%s", diff)
	}
	return nil
}

// play returns the script with fresh output.
func play(script string, c *controller) (string, error) {
	var out strings.Builder
	for i, line := range strings.Split(strings.TrimSuffix(script, "\n"), "\n") {
		if strings.HasPrefix(line, "\t") {
			continue
		}
		fmt.Fprintln(&out, line)
		words := strings.Fields(line)
		if len(words) == 0 || strings.HasPrefix(line, "#") {
			continue
		}
		printed, err := c.command(words[0], &arguments{words: words[1:]})
		if err != nil {
			return "", fmt.Errorf("line %d: %w", i+1, err)
		}
		if printed != "" {
			fmt.Fprintf(&out, "\t%s\n", printed)
		}
	}
	return out.String(), nil
}
