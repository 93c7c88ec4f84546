package main

import (
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"ssrd/internal/rig/guest"
	"ssrd/internal/rig/testtool"
)

func TestEveryBenchmarkRuns(t *testing.T) {
	for _, tool := range []string{"fio", "nbdkit", "qemu-nbd", "mdadm", "nbd-client", "qemu-io", "debugfs", "jq"} {
		testtool.Need(t, tool)
	}
	if err := guest.Available(); err != nil {
		testtool.Unavailable(t, err.Error())
	}
	ssrd, results := filepath.Join(t.TempDir(), "ssrd"), t.TempDir()
	if err := testtool.BuildSSRD(t.Context(), ssrd); err != nil {
		t.Fatal(err)
	}
	// One load of each kind, on every kind of server.
	const only = "^(5 streams, 2 random: (ssrd .+|baseline|nbdkit)|4 streams.*: ssrd$|8 readers of files: md n2|1 random: slot 3|25 reads a|" +
		"Cached 4K random, depth 32|1 random writer, each flushed: ssrd|8 writers, disks of 16 GiB: baseline|Uncached 1M.*: (qemu|ssrd$)|4K random, 70|Hard disks(, random, depth 32)?:|64K streams|--checksums=true: 1 GiB)"
	var tables strings.Builder
	if err := run(t.Context(), []string{"-quick", "-rounds=1", "-only", only, "-ssrd", ssrd, "-baseline", ssrd, "-results", results}, &tables); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{
		"| 8 readers of files | md n2, 2 MiB |", "| 5 streams, 2 random | baseline |", "| nbdkit filters |", "| slot 3 |", "| 25 reads a second |",
		"| checksums |", "| without |", "| bits set |", "| qemu-nbd |", "| ssrd RAID 10 |", "| 40 members |", "|  | md |", "| 1 GiB |", "| 8 writers, disks of 16 GiB | baseline |", "| 1 random writer, each flushed |",
	} {
		if !strings.Contains(tables.String(), want) {
			t.Errorf("no %q in\n%s", want, &tables)
		}
	}
	if left, err := os.ReadDir(results); err != nil || len(left) != len(allSuites())-3 {
		t.Errorf("there should be a plot for each suite with a first column, and nothing else: %v, %v", left, err)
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

func TestTheSuitesOnNearlineDisksRun(t *testing.T) {
	testtool.Need(t, "fio")
	var tables strings.Builder
	if err := run(t.Context(), []string{"-quick", "-rounds=1", "-suites", suiteNames(extraSuites()), "-results", t.TempDir()}, &tables); err != nil {
		t.Fatal(err)
	}
	if got := strings.Count(tables.String(), "| checksums |"); got != 4 {
		t.Errorf("%d loads in\n%s", got, &tables)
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
