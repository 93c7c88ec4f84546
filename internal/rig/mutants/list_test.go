package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"ssrd/internal/rig/repeatable/overlay"
)

const root = "../../.."

func TestEveryMutantStillApplies(t *testing.T) {
	list, err := parseList(listText)
	if err != nil {
		t.Fatal(err)
	}
	if len(list) < 30 {
		t.Errorf("only %d mutants", len(list))
	}
	for _, m := range list {
		if err := graft(overlay.Files{}, root, []mutant{m}); err != nil {
			t.Error(err)
		}
		if m.test != (test{}) && !exists(m.test) {
			t.Errorf("%s: %s has no test %s", m.name, m.test.directory, m.test.name)
		}
	}
}

func exists(t test) bool {
	paths, _ := filepath.Glob(filepath.Join(root, t.directory, "*_test.go")) // a bad pattern finds nothing
	return slices.ContainsFunc(paths, func(path string) bool {
		s, err := parseSource(path)
		return err == nil && len(s.functions(t.name)) > 0
	})
}

const program = `package main

type disk struct{}

func (d disk) store(parts ...string) int { print(parts[0], " flush"); return 1 }

func main() { disk{}.store("write"); print(" flush") }
`

const programMutants = `# A comment.

mutant no-flush
in main.go store
- , " flush"
+

mutant other-part
in main.go store
- parts[0]
+ "zero"

mutant no-last-flush
in main.go main
- print(" flush")
+
`

func TestOnlyTheNamedMutantIsOn(t *testing.T) {
	directory := t.TempDir()
	for name, text := range map[string]string{"main.go": program, "go.mod": "module program\ngo 1.26\n"} {
		if err := os.WriteFile(filepath.Join(directory, name), []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	list, err := parseList(programMutants)
	if err != nil {
		t.Fatal(err)
	}
	if graft(overlay.Files{}, directory, []mutant{{file: "main.go", function: "main", old: `"`}}) == nil {
		t.Error("took a change that fits several places")
	}
	files := overlay.Files{}
	if err := graft(files, directory, list); err != nil {
		t.Fatal(err)
	}
	index, err := files.Write(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	if output, err := exec.Command("go", "build", "-C", directory, "-overlay", index).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	for name, want := range map[string]string{
		"": "write flush flush", "no-flush": "write flush", "other-part": "zero flush flush", "no-last-flush": "write flush",
	} {
		command := exec.Command(filepath.Join(directory, "program"))
		command.Env = []string{mutantVariable + "=" + name}
		if output, err := command.CombinedOutput(); err != nil || string(output) != want {
			t.Errorf("with mutant %q: got %q and %v, want %q", name, output, err, want)
		}
	}
}
