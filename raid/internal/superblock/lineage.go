package superblock

import (
	"crypto/rand"
	"encoding/binary"
	"slices"
)

// MaxRuns is how many starts a lineage remembers.
const MaxRuns = 24

// Run is one start of an array.
type Run struct {
	// Token is random, so a copy of the array that is started draws another.
	Token uint64
	// Generation is that of the run's first round.
	Generation uint64
	// Written is set before the run answers a write, once all its members know the token.
	Written bool
	// Stopped is set by a clean stop.
	Stopped bool
	// Foreign marks a run that only a member which rejoined had taken part in.
	Foreign bool
}

// Lineage is the history of starts. Generations only count, so they cannot tell a fork;
// this can. It is never changed in place.
type Lineage struct {
	Runs []Run // oldest first
	// Runs that began at or before Forgotten may be missing, and those that wrote only
	// at or before ForgottenWritten.
	Forgotten, ForgottenWritten uint64
}

func randomToken() uint64 {
	var token [8]byte
	_, _ = rand.Read(token[:]) // never fails
	return binary.LittleEndian.Uint64(token[:])
}

// Latest returns the last run, if there is one.
func (l Lineage) Latest() (Run, bool) {
	if len(l.Runs) == 0 {
		return Run{}, false
	}
	return l.Runs[len(l.Runs)-1], true
}

// LastWritten returns the last run that changed the data, if there is one.
func (l Lineage) LastWritten() (Run, bool) {
	for _, run := range slices.Backward(l.Runs) {
		if run.Written {
			return run, true
		}
	}
	return Run{}, false
}

// Find looks a run up by its token.
func (l Lineage) Find(token uint64) (Run, bool) {
	if index := slices.IndexFunc(l.Runs, func(r Run) bool { return r.Token == token }); index >= 0 {
		return l.Runs[index], true
	}
	return Run{}, false
}

// Lacks reports whether a run is no part of this history, and too recent to have been forgotten.
func (l Lineage) Lacks(run Run) bool {
	_, known := l.Find(run.Token)
	return !known && run.Generation > l.Forgotten
}

// After returns the start that followed a run, leaving aside foreign ones.
func (l Lineage) After(token uint64) (Run, bool) {
	passed := false
	for _, run := range l.Runs {
		if passed && !run.Foreign {
			return run, true
		}
		passed = passed || run.Token == token
	}
	return Run{}, false
}

// Started adds a new run.
func (l Lineage) Started(generation uint64) Lineage {
	l.Runs = append(slices.Clip(l.Runs), Run{Token: randomToken(), Generation: generation})
	return l.Within(MaxRuns)
}

// WithLatest replaces the last run.
func (l Lineage) WithLatest(run Run) Lineage {
	l.Runs = append(slices.Clone(l.Runs[:len(l.Runs)-1]), run)
	return l
}

// Adopting adds, before the last run, the recent ones that only a rejoining member knows.
// Others that were in those runs will then not take that member for a copy.
func (l Lineage) Adopting(other Lineage) Lineage {
	for _, run := range other.Runs {
		if l.Lacks(run) {
			l.Runs = slices.Insert(slices.Clone(l.Runs), len(l.Runs)-1, Run{Token: run.Token, Generation: run.Generation, Foreign: true})
		}
	}
	return l.Within(MaxRuns)
}

// Within forgets runs until no more than most are left; zero stands for no limit. The latest third
// are kept whether or not they wrote. Of the others, idle runs go first.
func (l Lineage) Within(most int) Lineage {
	for most > 0 && len(l.Runs) > most {
		index := l.leastNeeded(len(l.Runs) - most/3)
		gone := l.Runs[index]
		if l.Forgotten = max(l.Forgotten, gone.Generation); gone.Written || gone.Foreign {
			l.ForgottenWritten = max(l.ForgottenWritten, gone.Generation)
		}
		l.Runs = slices.Delete(slices.Clone(l.Runs), index, index+1)
	}
	return l
}

// leastNeeded chooses the first idle run among the oldest, or else the very first. It spares the start after
// a run that wrote and was not seen to stop, since only that tells whether the run went on elsewhere.
func (l Lineage) leastNeeded(oldest int) int {
	openEnded := false
	for index, run := range l.Runs[:oldest] {
		if run.Foreign || !run.Written && !openEnded {
			return index
		}
		openEnded = run.Written && !run.Stopped
	}
	return 0
}

// Continues reports whether the data is as a run left it, leaving aside the last `ignore` runs.
func (l Lineage) Continues(token uint64, ignore int) bool {
	for _, run := range slices.Backward(l.Runs) {
		if run.Token == token {
			return !run.Foreign
		}
		if ignore--; run.Written && ignore < 0 {
			return false
		}
	}
	return false
}
