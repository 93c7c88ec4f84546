package membership

import (
	"fmt"
	"slices"
	"testing"

	"ssrd/raid/internal/superblock"
)

func TestOnlyTheDocumentedMovesAreAllowed(t *testing.T) {
	want := []string{
		"missing>removed", "missing>rebuilding", "failed>removed", "failed>rebuilding", "removed>removed", "removed>rebuilding",
		"rebuilding>failed", "rebuilding>removed", "rebuilding>confirming",
		"confirming>failed", "confirming>removed", "confirming>active", "active>failed", "active>removed",
	}
	var got []string
	for from := range Active + 1 {
		for to := range Active + 1 {
			func() {
				defer func() { _ = recover() }() // a refused move panics
				state := from
				state.move(to)
				got = append(got, fmt.Sprintf("%v>%v", from, state))
			}()
		}
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestACopyStartsActiveOnlyIfItIsOnlineAndRecordedSo(t *testing.T) {
	for record, want := range map[superblock.State][2]State{
		superblock.Active: {Failed, Active}, superblock.Rebuilding: {Failed, Rebuilding}, superblock.Failed: {Failed, Rebuilding},
		superblock.Missing: {Missing, Missing}, superblock.Removed: {Removed, Removed},
	} {
		if got := [2]State{stateOf(record, false), stateOf(record, true)}; got != want {
			t.Errorf("%v: got %v, want %v", record, got, want)
		}
	}
}
