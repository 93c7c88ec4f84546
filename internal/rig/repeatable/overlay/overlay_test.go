package overlay

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func read(t *testing.T, path string) []byte {
	t.Helper()
	contents, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return contents
}

func TestEditsChangeOnlyTheCopy(t *testing.T) {
	root := t.TempDir()
	path := filepath.Join(root, "a.go")
	if err := os.WriteFile(path, []byte("one two two"), 0o644); err != nil {
		t.Fatal(err)
	}
	files := Files{}
	for _, ambiguous := range []string{"two", "three"} {
		if files.Apply(root, Edit{"a.go", ambiguous, ""}) == nil {
			t.Errorf("replaced %q, which is not there exactly once", ambiguous)
		}
	}
	for _, edit := range []Edit{{"a.go", "one", "1"}, {"a.go", "two two", "2"}} {
		if err := files.Apply(root, edit); err != nil {
			t.Fatal(err)
		}
	}
	stored, err := files.Write(filepath.Join(root, "overlay"))
	if err != nil {
		t.Fatal(err)
	}
	var index struct{ Replace map[string]string }
	if err := json.Unmarshal(read(t, stored), &index); err != nil {
		t.Fatal(err)
	}
	if copied, original := read(t, index.Replace[path]), read(t, path); string(copied) != "1 2" || string(original) != "one two two" {
		t.Errorf("the copy has %q, and the file %q", copied, original)
	}
}

func TestSeededRuntimeFitsThisGo(t *testing.T) {
	if _, err := SeededRuntime(); err != nil {
		t.Error(err)
	}
	if _, err := seededRuntime(t.TempDir()); err == nil || !strings.Contains(err.Error(), "this version of Go") {
		t.Errorf("without the runtime's files: %v", err)
	}
}
