package writelog

import "testing"

func TestRoutes(t *testing.T) {
	const ring, damaged, held, absent = 1024, 6, 7, 100
	x := newIndex(ring)
	x.apply(sampleRecord())
	x.setFlaw(x.positions[damaged], unreadable)
	empty, paced := room{ring, ring, 0}, room{ring, ring / 2, pacedBlocks(ring)}
	onlyCancels, onlyRemedies, full := room{ring, reservedFromData(ring), 0}, room{ring, remedyBlocks(ring), 0}, room{ring, 0, 0}
	sound, retiring, stuck := &condition{}, &condition{retiring: true}, &condition{jammed: ErrBadBlock}
	broken, hopeless := &condition{broken: true}, &condition{broken: true, stuck: errFreed}
	finished := &condition{broken: true}
	finished.finished.Store(true)
	for _, c := range []struct {
		name   string
		block  int64
		direct bool
		state  *condition
		room   room
		want   route
	}{
		{"a write is logged", held, false, sound, empty, intoLog},
		{"a write waits for the drain", absent, false, sound, paced, wait},
		{"a write leaves room for cancel records", absent, false, sound, onlyCancels, wait},
		{"a direct change needs no room", absent, true, sound, full, pastLog},
		{"a direct change cancels what the log holds", held, true, sound, onlyCancels, overLog},
		{"a direct change waits for room to cancel", held, true, sound, onlyRemedies, wait},
		{"a retiring log takes no data", absent, false, retiring, empty, pastLog},
		{"a stuck log takes no data", held, false, stuck, empty, overLog},
		{"the last room is for damaged blocks", damaged, false, stuck, onlyRemedies, overLog},
		{"the last room is for no others", held, false, stuck, onlyRemedies, refuse},
		{"a cancel record needs a block", damaged, false, stuck, full, refuse},
		{"nothing passes bad blocks that are logged again", absent, true, &condition{holding: true}, empty, wait},
		{"nothing passes a broken log", absent, true, broken, empty, wait},
		{"nothing waits for one that is also stuck", absent, true, hopeless, empty, refuse},
		{"everything passes a finished log", held, false, finished, full, pastLog},
	} {
		if got := routeOf(&change{first: c.block, end: c.block + 1, direct: c.direct}, c.state, c.room, x); got != c.want {
			t.Errorf("%s: route %d, want %d", c.name, got, c.want)
		}
	}
}
