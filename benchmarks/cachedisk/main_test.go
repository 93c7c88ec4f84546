package main

import (
	"io"
	"strings"
	"testing"

	"ssrd/internal/rig/testtool"
)

func TestEveryLoadRuns(t *testing.T) {
	testtool.Need(t, "fio")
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
		"-shrink=3": "power of two", "-slowdown=-1": "negative", "-disk=tape": "unknown disk model", "-guest -baseline=x": "-baseline", "streams": "-only", "-ssrd=x -only=none": "matches nothing",
	} {
		if err := run(t.Context(), strings.Fields(args), io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", args, err, want)
		}
	}
}
