package arbiter

import (
	"iter"
	"slices"
	"testing"
)

// everyCopy lists all that one copy can show, where version 0 alone may match the checksum. With
// collides, version 1 has the same checksum, as in a record that ends with its own CRC.
func everyCopy(sum Checksum, collides bool) (all []Copy) {
	for standing := range Behind + 1 {
		all = append(all, Copy{Standing: standing}, Copy{Standing: standing, Reading: Lacking})
		for version := range 3 {
			all = append(all, Copy{standing, Read, version, sum == Known && (version == 0 || version == 1 && collides)})
		}
	}
	return all
}

// everyEvidence yields all inputs with up to four copies: a pair, its third copy and a donor.
func everyEvidence(yield func(Evidence) bool) {
	var extend func(e Evidence, choices []Copy) bool
	extend = func(e Evidence, choices []Copy) bool {
		for _, c := range choices {
			if count := len(e.Copies); count == 4 || c.Standing == Active && count > 0 && e.Copies[count-1].Standing != Active || count == 0 && c.Standing != Active {
				continue
			}
			longer := e
			if longer.Copies = append(e.Copies, c); !yield(longer) || !extend(longer, choices) {
				return false
			}
		}
		return true
	}
	for sum := range Known + 1 {
		for bits := range 1 << 5 {
			e := Evidence{Checksum: sum, Stale: bits&1 != 0, Contested: bits&2 != 0, Weak: bits&4 != 0, Level: bits&8 != 0, Copies: make([]Copy, 0, 4)}
			if collides := bits&16 != 0; (sum == Known && e.Weak || !collides) && !extend(e, everyCopy(sum, collides)) {
				return
			}
		}
	}
}

// believable is the promise, said apart from the code: bytes may be served only from a copy that had
// every write or that the checksum vouches for, and never against the checksum.
func believable(e Evidence, c Copy) bool {
	if e.Checksum == Known && !e.Stale {
		return c.Reading == Read && c.Matches && (c.Standing != Behind || !e.Weak)
	}
	return c.Reading == Read && c.Standing <= Current
}

func brokenRules(e Evidence, d Decision) iter.Seq[string] {
	return func(yield func(string) bool) {
		rule := func(name string, holds bool) { _ = holds || yield(name) }
		if d.Winner == Nobody {
			rule("a believable copy is served", !slices.ContainsFunc(e.Copies, func(c Copy) bool { return believable(e, c) }))
			rule("with no winner, every copy is kept", d.Rewrite == 0 && d.Mismatched == 0)
			return
		}
		winner := e.Copies[d.Winner]
		rule("the winner is believable", believable(e, winner))
		for i, c := range e.Copies {
			same, differs := c.Reading == Read && c.Version == winner.Version, c.Reading == Read && c.Version != winner.Version
			failsChecksum := c.Reading == Read && e.Checksum == Known && !e.Stale && !c.Matches
			explained := c.Standing > Current || e.Contested || e.Stale || failsChecksum && c.Standing <= Current
			rule("a copy that had every write beats one that may not have", !believable(e, c) || c.Standing > Current || winner.Standing <= Current)
			rule("a stale checksum does not let a copy that is not active undo a write", !believable(e, c) || c.Standing != Active || winner.Standing == Active)
			rule("an active copy that matches beats one that does not", !believable(e, c) || c.Standing != Active || !c.Matches || winner.Matches)
			rule("of equals, the first wins", i >= d.Winner || c != winner)
			rule("the winner's bytes are not rewritten", !same || !d.Rewrite.Has(i))
			rule("other bytes are overwritten only for a reason", !differs || !d.Rewrite.Has(i) || explained || e.Level)
			rule("copies end equal wherever there is a reason", !differs || !explained || d.Rewrite.Has(i))
			rule("an unexplained difference is reported", !differs || explained || e.Checksum == Trimmed || d.Mismatched.Has(i) && (e.Level || d.Disputed()))
			rule("levelling leaves no dispute", !e.Level || !d.Disputed())
			rule("a copy that lacks the block gets it", d.Rewrite.Has(i) || c.Reading == Read || c.Reading == NotAsked && c.Standing <= Current)
			rule("a current copy is not overwritten unseen", c.Reading != NotAsked || c.Standing > Current || !d.Rewrite.Has(i))
			rule("only a current copy that fails its checksum is blamed", d.Corrupt.Has(i) == (failsChecksum && c.Standing <= Current))
		}
	}
}

func TestEveryDecisionKeepsTheRules(t *testing.T) {
	count := 0
	for e := range everyEvidence {
		d := Decide(e)
		for rule := range brokenRules(e, d) {
			t.Fatalf("%s, but for %+v the decision is %+v", rule, e, d)
		}
		count++
	}
	if t.Logf("%d inputs", count); count < 100_000 {
		t.Error("too few inputs were tried")
	}
}
