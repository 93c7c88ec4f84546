package membership

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"

	"ssrd/raid/internal/metadata"
	"ssrd/raid/internal/superblock"
)

// move is one thing that can happen next.
type move struct {
	name     string
	possible func(m *model) bool
	do       func(m *model)
}

func always(*model) bool { return true }

// progressMoves come first in everyMove, and take work forward instead of disturbing it.
const progressMoves = 6

func everyMove() []move {
	moves := []move{
		{"write", always, (*model).write},
		{"sync", func(m *model) bool { return m.column.View().UnsyncedBytes() > 0 }, (*model).sync},
		{"sweep", always, func(m *model) { m.column.EndSweep(m.column.BeginSweep(true)); _ = m.store() }},
		{"commit", func(m *model) bool { return m.records.Pending() }, func(m *model) { _ = m.commit() }},
		{"confirm", func(m *model) bool { v := m.column.View(); return len(v.Online) > len(v.Active) }, func(m *model) { m.column.Confirm() }},
		{"go on", func(m *model) bool { return m.change.pieces != nil }, func(m *model) { m.change.advance() }},
		{"fail the I/O", func(m *model) bool { return m.change.pieces != nil && m.change.pieces[0].isIO }, func(m *model) { m.change = progress{} }},
		{"record the donor", func(m *model) bool { return m.column.RecordDonor() != nil || m.recording.pieces != nil }, func(m *model) {
			if m.recording.pieces == nil {
				m.begin(&m.recording, "", m.column.RecordDonor())
			}
			m.recording.advance()
		}},
		{"fault the third", func(m *model) bool { return m.column.extra != nil && m.column.extra.State.Online() }, func(m *model) {
			m.column.Fault(m.column.extra.Link, "", false)
		}},
		changeMove("forget the third", func(m *model) bool { return m.column.extra != nil }, func(m *model) Change {
			return m.column.ForgetExtra(m.column.extra.Role == metadata.Successor)
		}),
	}
	for slot := range 2 {
		moves = append(moves, slotMoves(slot)...)
	}
	return moves
}

// slotMoves has the conditions under which package raid asks for each change.
func slotMoves(slot int) []move {
	own := func(m *model) *Copy { return m.column.slots[slot] }
	third := func(m *model, role metadata.Role) bool {
		return m.column.extra != nil && m.column.extra.Role == role && m.column.extra.Slot == slot
	}
	named := func(name string) string { return fmt.Sprintf("%s %d", name, slot) }
	return []move{
		{named("fault"), func(m *model) bool { return own(m).State.Online() }, func(m *model) { m.column.Fault(own(m).Link, "", false) }},
		{named("catch"), func(m *model) bool { return own(m).State.Online() && m.column.redundant(own(m)) }, func(m *model) {
			m.column.Distrust(own(m).Link, "")
			m.complete[own(m).Record().Member] = false
			_ = m.commit() // until then the disks cannot know
		}},
		{named("remove"), always, func(m *model) { _ = m.column.Remove(slot, "") }},
		changeMove(named("return"), func(m *model) bool { return !own(m).State.Online() && own(m).Link != nil }, func(m *model) Change {
			return m.column.Return(slot, false, diskOf(own(m).Record().Member))
		}),
		changeMove(named("return the successor of"), func(m *model) bool { return third(m, metadata.Successor) && !m.column.extra.State.Online() }, func(m *model) Change {
			return m.column.Return(slot, true, diskOf(m.column.extra.Record().Member))
		}),
		changeMove(named("rebuild"), func(m *model) bool { return own(m).State < Confirming && !third(m, metadata.Successor) }, func(m *model) Change {
			return m.column.Rebuild(slot, diskOf(superblock.UUID{}), false)
		}),
		changeMove(named("swap"), func(m *model) bool {
			return own(m).State >= Confirming && (m.column.extra == nil || !m.column.extra.State.Online())
		}, func(m *model) Change { return m.column.Swap(slot, diskOf(superblock.UUID{}), false) }),
		changeMove(named("reinstate"), func(m *model) bool { return third(m, metadata.Donor) && !own(m).State.Online() }, func(m *model) Change {
			return m.column.Reinstate(slot)
		}),
	}
}

func changeMove(name string, possible func(*model) bool, plan func(*model) Change) move {
	return move{name, func(m *model) bool { return m.change.pieces == nil && possible(m) }, func(m *model) {
		// Its first step reads these, and its later ones remember.
		memory := fmt.Sprint(m.column.extra != nil && m.column.extra.Role == metadata.Successor)
		m.begin(&m.change, name+memory, plan(m))
		m.change.advance()
	}}
}

var stateLimit = flag.Int("states", 10_000, "how many states to visit, the nearest first; 0 for all")

// walk is a model, and the moves that have led to it.
type walk struct {
	*model
	path []byte
}

var allMoves = everyMove()

func replay(path []byte) walk {
	w := walk{model: newModel()}
	for _, index := range path {
		w.take(int(index))
	}
	return w
}

func (w *walk) take(index int) {
	allMoves[index].do(w.model)
	w.noteNewcomers()
	w.path = append(w.path, byte(index))
}

func (w *walk) mustHold(t *testing.T) {
	t.Helper()
	if err := w.check(); err != nil {
		for _, index := range w.path {
			t.Log(allMoves[index].name)
		}
		t.Fatal(err)
	}
}

func TestEveryOrderOfEventsKeepsTheInvariants(t *testing.T) {
	seen, paths := map[string]bool{}, [][]byte{nil}
	for ; len(paths) > 0 && (*stateLimit == 0 || len(seen) < *stateLimit); paths = paths[1:] {
		before := replay(paths[0])
		for index, next := range allMoves {
			if !next.possible(before.model) {
				continue
			}
			w := replay(paths[0])
			w.take(index)
			w.mustHold(t)
			if key := w.key(); !seen[key] {
				seen[key], paths = true, append(paths, w.path)
			}
		}
	}
	t.Logf("%d states, of which %d were not followed further", len(seen), len(paths))
}

// Long walks reach the states that lie beyond the default limit.
func TestLongOrdersOfEventsKeepTheInvariants(t *testing.T) {
	taken := map[string]bool{}
	for seed := range uint64(300) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			for w := replay(nil); len(w.path) < 400; {
				index := random.IntN(len(allMoves))
				if random.IntN(2) == 0 {
					index = random.IntN(progressMoves)
				}
				if allMoves[index].possible(w.model) {
					taken[allMoves[index].name] = true
					w.take(index)
					w.mustHold(t)
				}
			}
		})
	}
	if len(taken) != len(allMoves) {
		t.Errorf("only these moves were ever possible: %v", taken)
	}
}
