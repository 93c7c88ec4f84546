// Package arbiter decides which copy of a block is right, and which copies are to be rewritten.
// It is one pure function. Package mirror gathers the evidence, and acts on the decision.
package arbiter

// Standing is how far a copy is known to have had the writes to a block.
type Standing uint8

// The standings, from the best.
const (
	// Active copies have had every write, and serve reads.
	Active Standing = iota
	// Current copies have had every write to this block, but are not active.
	Current
	// Behind copies may have missed one.
	Behind
)

// Reading is what came of asking a copy for the block.
type Reading uint8

// The outcomes of a read.
const (
	NotAsked Reading = iota
	// Lacking is for a read that failed, and for a block that the copy is recorded as not having.
	Lacking
	Read
)

// Copy is the evidence of one copy.
type Copy struct {
	Standing Standing
	Reading  Reading
	// Of the copies that were Read, those with the same bytes have the same Version.
	Version int
	// Matches is set if those bytes have the block's checksum.
	Matches bool
}

// Checksum is what the table says of a block.
type Checksum uint8

// The kinds of checksum.
const (
	Unknown Checksum = iota
	// Trimmed blocks may hold anything.
	Trimmed
	Known
)

// Evidence is all that is known of a block.
type Evidence struct {
	// Copies has the active ones first, in the order of their slots.
	Copies   []Copy
	Checksum Checksum
	// Stale is set if a write that was never flushed may be newer than the checksum, or older.
	Stale bool
	// Contested is set if a write may have reached some active copies and not others.
	Contested bool
	// Weak is set if other versions of the block may have the same checksum. It then finds damage, but
	// cannot vouch for a copy that may have missed a write.
	Weak bool
	// Level is the operator's word that the first copy wins a difference that nothing explains.
	Level bool
}

// Verifiable reports whether the checksum decides what is right.
func (e Evidence) Verifiable() bool { return e.Checksum == Known && !e.Stale }

// MayWin reports whether a copy of some standing is worth reading.
func (e Evidence) MayWin(s Standing) bool {
	return s < Behind || e.Verifiable() && !e.Weak
}

// MaxCopies is how many copies a Set can hold.
const MaxCopies = 8

// Set holds indexes of Evidence.Copies.
type Set uint8

// Has reports whether a copy is in the set.
func (s Set) Has(index int) bool { return s&(1<<index) != 0 }

// Nobody is the Winner when no copy is known to be right.
const Nobody = -1

// Decision is what follows from the evidence. With no winner, nothing is to be rewritten.
type Decision struct {
	Winner  int
	Rewrite Set
	// Mismatched differ from the winner, though they should have been equal. Those that are not to
	// be rewritten are disputed: nothing says who is right, so both versions are kept.
	Mismatched Set
	// Corrupt have had every write, and fail the checksum.
	Corrupt Set
}

// Disputed reports whether the winner is served, but is not known to be better than another copy.
func (d Decision) Disputed() bool { return d.Mismatched&^d.Rewrite != 0 }

// Decide weighs the evidence.
func Decide(e Evidence) Decision {
	d := Decision{Winner: winner(e)}
	for i, c := range e.Copies {
		self := Set(1) << i
		if c.Reading == Read && c.Standing < Behind && e.Verifiable() && !c.Matches {
			d.Corrupt |= self
		}
		switch {
		case d.Winner == Nobody:
		case c.Reading == NotAsked && c.Standing < Behind:
		case c.Reading != Read:
			d.Rewrite |= self
		case c.Version == e.Copies[d.Winner].Version:
		case c.Standing == Behind || e.Contested || e.Stale:
			d.Rewrite |= self // a missed or interrupted write explains the difference
		case e.Checksum == Trimmed:
		default:
			if d.Mismatched |= self; d.Corrupt.Has(i) || e.Level {
				d.Rewrite |= self
			}
		}
	}
	return d
}

// winner is the first copy of the best rank.
func winner(e Evidence) int {
	best, bestRank := Nobody, 0
	for i, c := range e.Copies {
		if rank := rank(e, c); rank > bestRank {
			best, bestRank = i, rank
		}
	}
	return best
}

// rank is 0 for a copy that cannot win.
func rank(e Evidence, c Copy) int {
	switch {
	case c.Reading != Read, !e.MayWin(c.Standing), e.Verifiable() && !c.Matches:
		return 0
	case c.Standing == Behind:
		return 1
	// A stale checksum breaks a tie, but must not let a copy that is not active undo a write.
	case c.Standing == Active && e.Checksum == Known && c.Matches:
		return 3
	}
	return 2
}
