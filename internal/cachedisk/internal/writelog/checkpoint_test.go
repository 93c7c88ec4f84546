package writelog

import (
	"testing"

	"ssrd/internal/cachedisk/internal/header"
)

func TestTheTailMovesOnlyAfterEveryStep(t *testing.T) {
	const written, committed = 10, 14
	for _, c := range []struct {
		name            string
		membersFail     bool
		durable         int64
		headersFail     bool
		wantStore       bool
		wantTail        int64
		wantSettleAgain bool
	}{
		{name: "all succeed", durable: committed, wantStore: true, wantTail: written},
		{name: "a flush fails on the members", membersFail: true, durable: committed, wantSettleAgain: true},
		{name: "a newer record is not durable", durable: committed - 1},
		{name: "a header is not stored", durable: committed, headersFail: true, wantStore: true},
	} {
		var point checkpoint
		if point.beginSettling(0, committed) || !point.beginSettling(written, committed) || point.beginSettling(written+1, committed) {
			t.Fatal("the members must be flushed once there is something to settle, one flush at a time")
		}
		if point.beginStoring(committed, 0) != nil {
			t.Fatal("headers are stored before the members have answered")
		}
		if c.membersFail {
			point.doubt()
		}
		point.endSettling()
		change := point.beginStoring(c.durable, 0)
		if change != nil {
			var h header.Header
			if change(&h); h.Tail != written || h.Durable != c.durable || point.tail != 0 || !point.busy() || point.beginStoring(c.durable, 0) != nil {
				t.Errorf("%s: storing %+v with %+v", c.name, h, point)
			}
			if first, end := point.endStoring(!c.headersFail); first != 0 || end != c.wantTail {
				t.Errorf("%s: freed %d to %d", c.name, first, end)
			}
		}
		if (change != nil) != c.wantStore || point.tail != c.wantTail || point.beginSettling(written, committed) != c.wantSettleAgain {
			t.Errorf("%s: stored: %v, leaving %+v", c.name, change != nil, point)
		}
	}
}

func TestWhatSettlesMeanwhileIsNotFreedWithTheHeadersInFlight(t *testing.T) {
	point := checkpoint{settled: 4}
	point.beginStoring(0, 0)
	point.beginSettling(8, 8)
	point.endSettling()
	if _, end := point.endStoring(true); end != 4 {
		t.Errorf("freed up to %d, want 4", end)
	}
}

func TestTheMarkedTailIsStoredOnce(t *testing.T) {
	point, h := checkpoint{tail: 4, settled: 4, markedTail: 4}, header.Header{}
	point.beginStoring(4, 0)(&h)
	if point.endStoring(true); h.MarkedTail != 4 || point.beginStoring(4, 0) != nil {
		t.Errorf("stored %+v, leaving %+v", h, point)
	}
}
