package main

import (
	"io"
	"strings"
	"testing"
	"time"

	"ssrd/internal/rig/testtool"
)

func TestEveryLoadRuns(t *testing.T) {
	for _, tool := range []string{"fio", "nbdkit", "cc"} {
		testtool.Need(t, tool)
	}
	var table strings.Builder
	if err := run(t.Context(), []string{"-shrink=128", "-only=: cache disks|^Sync"}, &table); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{
		"| cache disks | without | one SSD alone |", "| 8 writers |", "| Synchronous writes |", "| Full log |", "| A second, after a restart |", "| Streams |",
	} {
		if !strings.Contains(table.String(), want) {
			t.Errorf("no %q in\n%s", want, &table)
		}
	}
}

func TestBadFlagsNameTheirCause(t *testing.T) {
	for args, want := range map[string]string{
		"-shrink=3": "power of two", "-slowdown=3": "divide 100", "-guest -baseline=x": "-baseline", "streams": "-only", "-ssrd=x -only=none": "matches nothing",
	} {
		if err := run(t.Context(), strings.Fields(args), io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", args, err, want)
		}
	}
}

func TestFiguresAreScaledBackToFullSpeed(t *testing.T) {
	// The first request ends before the window, and the last after it.
	logs, err := parseLogs("w\n3000, 8000000, 1, 3000000, 0\n500, 90000000, 1, 1, 0\n1200, 4000000, 1, 1000000, 0\n5000, 1, 1, 1, 0\n")
	if err != nil {
		t.Fatal(err)
	}
	w := logs["w"].window(time.Second, 4*time.Second, 2)
	got := [...]float64{w.perSecond(), w.megabytesPerSecond(), w.meanMilliseconds(), w.longestMilliseconds(), w.longestPauseMilliseconds()}
	if want := [...]float64{1, 2, 3, 4, 1000}; got != want {
		t.Errorf("got %v, want %v", got, want)
	}
	if _, err := parseLogs("w\n1, 2, 3\n"); err == nil {
		t.Error("a short line was accepted")
	}
}
