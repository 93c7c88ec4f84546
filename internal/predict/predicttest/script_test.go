package predicttest

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"ssrd/internal/predict"
	"ssrd/internal/predict/stride"
)

func TestWrongScriptsFail(t *testing.T) {
	t.Setenv("UPDATE_SCRIPTS", "")
	for script, want := range map[string]string{
		"read 0 4K\n\thit\n": "output differs",
		"# a\nraed 0 4K\n":   "line 2: unknown command",
		"read 0\n":           "too few",
		"read 0 4K 4K\n":     "unexpected",
		"every often\n":      "often",
	} {
		path := filepath.Join(t.TempDir(), "script.txt")
		if err := os.WriteFile(path, []byte(script), 0o600); err != nil {
			t.Fatal(err)
		}
		err := check(path, func(env predict.Environment) predict.Predictor { return stride.New(env) })
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %q", script, err, want)
		}
	}
}
