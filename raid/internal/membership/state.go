package membership

import (
	"fmt"
	"slices"

	"ssrd/raid/internal/superblock"
)

// State is the condition of a copy.
type State uint8

// The states of a copy. Those from Rebuilding on are online: they get every write.
const (
	// Missing was not found at the start.
	Missing State = iota
	// Failed was dropped after a fault, and may be taken back.
	Failed
	// Removed was dropped by an operator, and does not come back unasked.
	Removed
	// Rebuilding holds current data only where its bitmap is in sync.
	Rebuilding
	// Confirming is complete, but not every superblock copy says so yet. If its source
	// could be dropped now, that might later start alone, as the only good copy it knows.
	Confirming
	// Active holds all the data, and serves reads.
	Active
)

// moves lists the states that may follow each state.
var moves = [...][]State{
	Missing:    {Rebuilding, Removed},
	Failed:     {Rebuilding, Removed},
	Removed:    {Rebuilding, Removed},
	Rebuilding: {Confirming, Failed, Removed},
	Confirming: {Active, Failed, Removed},
	Active:     {Failed, Removed},
}

// recorded is how the superblocks spell each state.
var recorded = [...]superblock.State{
	Missing: superblock.Missing, Failed: superblock.Failed, Removed: superblock.Removed,
	Rebuilding: superblock.Rebuilding, Confirming: superblock.Active, Active: superblock.Active,
}

// Online reports whether a copy in this state gets every write.
func (s State) Online() bool { return s >= Rebuilding }

func (s State) String() string {
	return [...]string{"missing", "failed", "removed", "rebuilding", "confirming", "active"}[s]
}

// stateOf is the state in which a copy starts.
func stateOf(record superblock.State, online bool) State {
	switch {
	case record == superblock.Missing:
		return Missing
	case record == superblock.Removed:
		return Removed
	case !online:
		return Failed
	case record == superblock.Active:
		return Active
	}
	return Rebuilding
}

// move panics at a move that the table lacks, since going on could lose data.
func (s *State) move(to State) {
	if !slices.Contains(moves[*s], to) {
		panic(fmt.Sprintf("membership: a copy cannot go from %v to %v", *s, to))
	}
	*s = to
}
