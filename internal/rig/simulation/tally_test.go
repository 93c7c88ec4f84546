package simulation

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
)

// event is something that the runs count.
type event string

var situations, excuses []event

// situation names something that the runs must reach, at least once in a hundred seeds.
func situation(name event) event {
	situations = append(situations, name)
	return name
}

const excusePrefix = "excused: "

// excuse names a reason for which an error, a refusal, or old or wrong bytes may pass.
// Nothing passes without one.
func excuse(name event) event {
	excuses = append(excuses, excusePrefix+name)
	return excusePrefix + name
}

type tally map[event]int

// String lists the situations and then the excuses, also those that never came up.
func (t tally) String() string {
	all := slices.Concat(situations, excuses, slices.Collect(maps.Keys(t)))
	slices.Sort(all)
	var reached, excused strings.Builder
	for _, name := range slices.Compact(all) {
		text := &reached
		if strings.HasPrefix(string(name), excusePrefix) {
			text = &excused
		}
		fmt.Fprintf(text, "\n%9d %s", t[name], name)
	}
	return reached.String() + excused.String()
}

// neglected lists the situations that a run has hardly reached. A short one proves nothing.
func (t tally) neglected(seeds int) []event {
	return slices.DeleteFunc(slices.Clone(situations), func(name event) bool {
		return seeds < 1000 || t[name] >= seeds/100
	})
}

// count adds one if the event has come about.
func (t tally) count(name event, reached bool) {
	if reached {
		t[name]++
	}
}

func TestManualListsExcuses(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/simulation.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range excuses {
		if row := "| " + strings.TrimPrefix(string(name), excusePrefix) + " |"; !strings.Contains(string(manual), row) {
			t.Errorf("the manual lacks the row %q", row)
		}
	}
}
