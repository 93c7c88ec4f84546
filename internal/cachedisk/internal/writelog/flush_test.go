package writelog

import (
	"syscall"
	"testing"

	"ssrd/internal/disk/blockdev"
)

func TestAFlushCoversOnlyWhatWasCommittedAtItsStart(t *testing.T) {
	for reached, wantAnswers := range map[reach]int{everywhere: 2, onWorking: 0, nowhere: 0} {
		var f flusher
		f.await(2, blockdev.NewWaiter())
		f.await(4, blockdev.NewWaiter())
		if f.takeWaiter(f.durable) != nil || !f.begin(4, 0) {
			t.Fatal("the waiters need a flush")
		}
		f.await(6, blockdev.NewWaiter())
		if f.begin(6, 0) {
			t.Fatal("two flushes run at once")
		}
		f.end(reached)
		answers := 0
		for f.takeWaiter(f.durable) != nil {
			answers++
		}
		if answers != wantAnswers || f.heldByFailedCopy() != (reached == onWorking) || !f.begin(6, 0) {
			t.Errorf("with the reach %d, %d are answered, leaving %+v", reached, answers, f)
		}
	}
}

func TestTheCheckpointGetsTheFlushThatItNeeds(t *testing.T) {
	for needed, want := range map[int64]bool{4: false, 5: true} {
		if f := (flusher{durable: 4, covered: 4}); f.begin(8, needed) != want {
			t.Errorf("for the records before %d, a flush begins: %v", needed, !want)
		}
	}
}

func TestAClientHearsOfAFailedFlushThatMayHaveLostItsWrites(t *testing.T) {
	for _, c := range []struct {
		state     bypassed
		err, want error
	}{
		{bypassed{done: 2, flushed: 1}, syscall.EIO, syscall.EIO},
		{bypassed{done: 2, flushed: 2}, syscall.EIO, nil},
		{bypassed{done: 2, flushed: 1}, nil, nil},
		{bypassed{done: 2, flushed: 1}, blockdev.ErrWritesDropped, nil},
	} {
		b := c.state
		b.unheard(c.err)
		if first, second := b.takeFault(), b.takeFault(); first != c.want || second != nil { //nolint:errorlint // the very error is kept
			t.Errorf("after %v in %+v, clients hear %v and %v", c.err, c.state, first, second)
		}
	}
}
