package simulation

import (
	"fmt"
	"slices"
	"strings"
)

// fault names something that ssrd is known to get wrong. Unless -faults has its name, a run
// leaves out the one injection, or the one check, that exposes it.
type fault string

var knownFaults = []fault{}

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
