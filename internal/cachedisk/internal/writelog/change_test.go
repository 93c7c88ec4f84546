package writelog

import "testing"

func TestTheLastRoomIsOnlyForDamagedBlocks(t *testing.T) {
	l := &Log{ring: sampleRing, index: newIndex(sampleRing.Blocks), head: sampleRing.Blocks - 1}
	l.condition.stuck = errDamagedBlock
	r := sampleRecord()
	l.index.apply(r)
	held := l.index.within(r.FirstBlock, r.FirstBlock+r.Blocks)
	l.index.at(held[0].position).damaged = true
	if damaged, undrained := l.hasRoomToCancel(held[:1]), l.hasRoomToCancel(held[1:]); !damaged || undrained {
		t.Errorf("room for the damaged block: %v; for one that the drain has not reached: %v", damaged, undrained)
	}
}
