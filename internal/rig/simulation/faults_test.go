package simulation

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"ssrd/internal/rig/repeatable"
)

// fault names something that ssrd is known to get wrong. Unless -faults has its name, a run
// leaves out the one injection, or the one check, that exposes it.
type fault string

// These are about checksums. docs/simulation.md says what goes wrong in each.
const (
	oldTableOverwritesMirror  fault = "old-table-overwrites-good-mirror"
	oldTablePageGivesEIO      fault = "old-table-page-gives-eio"
	oldMemberPassesForCurrent fault = "old-member-passes-for-current"
	killRevivesLostBlock      fault = "kill-revives-lost-block"
	resyncPrefersDroppedWrite fault = "resync-prefers-dropped-write"
	oldSealedBlockPasses      fault = "ext4-old-extent-block"
	lyingDiskIsTakenBack      fault = "lying-disk-is-taken-back"
	lyingSuccessorPasses      fault = "scrub-passes-on-lying-successor"
	repairDoesNotStick        fault = "repair-does-not-stick"
	badSectorsStopTheCopy     fault = "many-bad-sectors-stop-the-copy"
	writeIntoLostRangeFails   fault = "write-into-lost-range-fails"
	trimDuringSwap            fault = "trim-during-swap"
	stuckTableBlocksRebuild   fault = "stuck-table-sector-blocks-rebuild"
)

var knownFaults = []fault{
	oldTableOverwritesMirror, oldTablePageGivesEIO, oldMemberPassesForCurrent, killRevivesLostBlock, resyncPrefersDroppedWrite,
	oldSealedBlockPasses, lyingDiskIsTakenBack, lyingSuccessorPasses, repairDoesNotStick, badSectorsStopTheCopy,
	writeIntoLostRangeFails, trimDuringSwap, stuckTableBlocksRebuild,
}

// faultSet is the value of the flag -faults.
type faultSet []fault

func (s *faultSet) String() string { return fmt.Sprint(*s) }

func (s *faultSet) Set(names string) error {
	for name := range strings.SplitSeq(names, ",") {
		switch {
		case name == "all":
			*s = slices.Clone(knownFaults)
		case slices.Contains(knownFaults, fault(name)):
			*s = append(*s, fault(name))
		case name != "":
			return fmt.Errorf("%q is none of %v", name, knownFaults)
		}
	}
	return nil
}

// exposes reports whether a known fault is switched on.
func (w *world) exposes(f fault) bool { return slices.Contains(w.faults, f) }

// failIfExposed fails the seed if a known fault is switched on, and otherwise counts its excuse.
func (w *world) failIfExposed(f fault, excuse event, err error) {
	if w.exposes(f) {
		w.fail(fmt.Errorf("%s: %w", f, err))
		return
	}
	w.logf("excused as %s: %v", f, err)
	w.tally[excuse]++
}

// TestKnownFaultsAreFound keeps the list honest. For each fault it searches for a seed that fails
// with it and passes without. Which seed that is changes with the code, so none is recorded.
func TestKnownFaultsAreFound(t *testing.T) {
	if !repeatable.Enabled {
		t.Skip(".ci/simulate runs it")
	}
	// The batch's seeds count through those of each fault in turn.
	const mostSeeds = 2000
	batch := repeatable.Batch{Processes: *processesFlag, FailFast: true, Seed: func(number int, _ io.Writer) (map[string]int, error) {
		_, err := runSeed(t, number%mostSeeds, faultSet{knownFaults[number/mostSeeds]}, nil)
		if err == nil {
			return map[string]int{}, nil
		}
		if _, other := runSeed(t, number%mostSeeds, nil, nil); other != nil {
			err = nil
		}
		return map[string]int{}, err
	}}
	for index, f := range knownFaults {
		found := false
		batch.Run(t, seedsFrom(index*mostSeeds, mostSeeds), func(o repeatable.Outcome) {
			if o.Failure != "" && o.Counts != nil && !found {
				found = true
				t.Logf("%s: seed %d: %.100s", f, o.Seed%mostSeeds, o.Failure)
			}
		})
		if !found {
			t.Errorf("none of %d seeds finds %s; if it is fixed, take its name off the list", mostSeeds, f)
		}
	}
}
