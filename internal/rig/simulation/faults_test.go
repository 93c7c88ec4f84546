package simulation

import (
	"fmt"
	"slices"
	"strings"
)

// fault names something that ssrd is known to get wrong. Unless -faults has its name, a run
// leaves out the one injection, or the one check, that exposes it.
type fault string

const (
	// A start that mixes an idle original, or a backup, with a copy that was used overwrites the first.
	usedCloneOverwritesOriginal fault = "used-clone-overwrites-idle-original"
	// A start overwrites a disk of another copy of the array, which only a search has found.
	cloneAdoptsOriginal fault = "clone-adopts-unlisted-original"
	// A member that now holds data of no known format is rebuilt over.
	startOverwritesReused fault = "start-overwrites-reused-member"
	// The pick that a refusal advises does not let the array start.
	splitBrainNamesWrongDisks fault = "split-brain-names-wrong-disks"
	// A log on disks that take no more writes is dropped.
	readOnlyCacheDisks fault = "read-only-cache-disks"
	// A whole log is dropped because its disk failed a moment before the other.
	firstPulledCacheDiskReturns fault = "first-pulled-cache-disk-returns"
	// A log that was copied to a disk with an old partition table is called foreign.
	logCopiedToUsedDisk fault = "log-copied-to-used-disk"
	// Accepting a loss replays older data over a write that went past the log.
	acceptLossUndoesMembers fault = "accept-loss-undoes-members"
	// A block that sticks the log fails the writes to others.
	oneBadBlockFailsOthers fault = "one-bad-block-fails-others"
)

var knownFaults = []fault{
	usedCloneOverwritesOriginal, cloneAdoptsOriginal, startOverwritesReused, splitBrainNamesWrongDisks,
	readOnlyCacheDisks, firstPulledCacheDiskReturns, logCopiedToUsedDisk, acceptLossUndoesMembers, oneBadBlockFailsOthers,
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
