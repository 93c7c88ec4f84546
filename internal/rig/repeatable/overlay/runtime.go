package overlay

import (
	_ "embed"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
)

//go:embed seeded.go.txt
var seededSource string

// runtimeEdits hand to seeded.go.txt every choice that synctest leaves to chance or to real time.
var runtimeEdits = []Edit{
	// Which ready case a select takes, and which of the timers due together fires first.
	{"runtime/select.go", "cheaprandn(uint32(norder + 1))", "seededChoice(uint32(norder + 1))"},
	// A timer draws when it is made: a select arms its timers in the order of their channels' addresses.
	{"runtime/time.go", "t.arg = arg\n}", "t.arg = arg; t.rand = seededChoice(1 << 31)\n}"},
	{"runtime/time.go", "t.rand = cheaprand()", "if !seeded.on { t.rand = cheaprand() }"},
	{"runtime/time.go", "tw.timer.rand < other.timer.rand", "seededRank(tw) < seededRank(other)"},

	// Which goroutine runs next. The count of scheduler calls includes those of earlier seeds.
	{"runtime/proc.go", "randomizeScheduler && next && randn(2) == 0", "next && seededWaitsItsTurn(gp)"},
	{"runtime/proc.go", "pp.schedtick%61 == 0", "!seeded.on && pp.schedtick%61 == 0"},

	// Real time: it ends time slices, takes the processor from a system call, and makes a mutex fair.
	{"runtime/proc.go", "retake(now) != 0", "!seeded.on && retake(now) != 0"},
	{"runtime/sema.go", "func internal_sync_nanotime() int64 {", "func internal_sync_nanotime() int64 { if inSeed() { return 1 };"},

	// The order of maps. Compiled code calls rand itself for a map on the stack.
	{"runtime/alg.go", "hashkey[i] = uintptr(bootstrapRand())", "hashkey[i] = uintptr(seededMix(uint64(i)))"},
	{"runtime/alg.go", "key[i] = bootstrapRand()", "key[i] = seededMix(uint64(i))"},
	{"runtime/rand.go", "func maps_rand() uint64 {\n\treturn rand()", "func maps_rand() uint64 {\n\treturn seeded.maps"},
	{"runtime/rand.go", "func rand() uint64 {", "func rand() uint64 { if inSeed() { return seeded.maps };"},

	{"math/rand/rand.go", "runtime_rand runtime.rand", "runtime_rand runtime.seededRand"},
	{"math/rand/v2/rand.go", "runtime_rand runtime.rand", "runtime_rand runtime.seededRand"},
}

// SeededRuntime returns the overlay under which package repeatable keeps its promise.
func SeededRuntime() (Files, error) {
	output, err := exec.Command("go", "env", "GOROOT").Output()
	if err != nil {
		return nil, fmt.Errorf("go env GOROOT: %w", err)
	}
	return seededRuntime(filepath.Join(strings.TrimSpace(string(output)), "src"))
}

func seededRuntime(source string) (Files, error) {
	files := Files{filepath.Join(source, "runtime", "seeded.go"): seededSource}
	for _, edit := range runtimeEdits {
		if err := files.Apply(source, edit); err != nil {
			return nil, fmt.Errorf("runtimeEdits in internal/rig/repeatable/overlay must be adapted to this version of Go: %w", err)
		}
	}
	return files, nil
}

// BuildFlags returns the go command's flags for a build with the overlay stored at path, which
// must include SeededRuntime. With -trimpath, all checkouts share what they compile.
func BuildFlags(path string) []string {
	return []string{"-overlay=" + path, "-tags=repeatable", "-trimpath", "-vet=off"}
}
