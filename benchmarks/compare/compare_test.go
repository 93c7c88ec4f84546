package main

import (
	"io"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"ssrd/internal/testtool"
)

func buildSSRD(t *testing.T) string {
	for _, tool := range []string{"fio", "nbdkit", "qemu-nbd", "cc"} {
		testtool.Need(t, tool)
	}
	binary := filepath.Join(t.TempDir(), "ssrd")
	build := exec.Command("go", "build", "-o", binary, "ssrd/cmd/ssrd")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	return binary
}

func TestEveryBenchmarkRuns(t *testing.T) {
	ssrd, results := buildSSRD(t), t.TempDir()
	var tables strings.Builder
	if err := run(t.Context(), []string{"-quick", "-rounds=1", "-ssrd", ssrd, "-results", results}, &tables, io.Discard); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"| 8 streams | ssrd |", "| nbdkit filters |", "| qemu-nbd |", "| ssrd RAID 10 |", "| 40 members |"} {
		if !strings.Contains(tables.String(), want) {
			t.Errorf("no %q in\n%s", want, &tables)
		}
	}
	if left, err := os.ReadDir(results); err != nil || len(left) != 4 {
		t.Errorf("there should be four plots and nothing else: %v, %v", left, err)
	}

	// The timed jobs are only parsed, since they take 16 s each.
	jobs := `for job in ../jobs/*.fio; do fio --parse-only --ioengine=nbd --uri="$uri" "$job" || exit; done
		fio --ioengine=nbd --uri="$uri" ../jobs/verify.fio`
	disks := filepath.Join(results, "a") + "," + filepath.Join(results, "b")
	output, err := exec.Command(ssrd, "serve", "--raid=10", "--size=32M", "--disks", disks, "--control", filepath.Join(results, "control"), "--run", jobs).CombinedOutput()
	if err != nil {
		t.Errorf("the job files: %v: %s", err, output)
	}
}

func TestTableGivesMedianAndSpread(t *testing.T) {
	var table strings.Builder
	runs := [][]float64{{4000, math.NaN()}, {10, math.NaN()}, {30, math.NaN()}, {20, math.NaN()}}
	printTable(&table, suite{columns: []string{"a", "b"}}, []row{{"load", "server", runs}})
	if want := "| load | server | 25.0 (10.0–4,000) |  |\n"; !strings.HasSuffix(table.String(), want) {
		t.Errorf("got %q", &table)
	}
}
