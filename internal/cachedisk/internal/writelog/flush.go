package writelog

import (
	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
)

// flushState gathers those who need the log flushed, so that they share each flush.
type flushState struct {
	waiters []durableWaiter // in order of position
	// The flush in flight, if running, covers the records before target.
	running bool
	target  int64
	flushed mirrored
	// directDone counts changes that went past the log, and directFlushed those that a flush
	// of the members has covered.
	directDone, directFlushed uint64
	// membersFault is a failed flush of the members that may have lost such changes, and
	// that no client has heard of.
	membersFault error
}

type durableWaiter struct {
	position   int64
	completion blockdev.Completion
}

// flush is a client's. It costs the members nothing unless a change went past the log.
func (l *Log) flush(completion blockdev.Completion) {
	join := payload.NewJoin(completion.Done)
	l.mu.Lock()
	l.stream.flushed()
	f := &l.flushes
	if f.membersFault != nil {
		l.answer(join.Piece(), f.membersFault)
		f.membersFault = nil
	} else if f.directFlushed < f.directDone || l.finished.Load() {
		done := join.Piece()
		l.flushMembers(func(err error) { l.answer(done, err) })
	}
	l.awaitDurable(join.Piece())
	l.later(join.Seal)
	l.advance()
}

// flushMembers calls then with the lock.
func (l *Log) flushMembers(then func(error)) {
	covered := l.flushes.directDone
	request := &blockdev.Request{Op: blockdev.OpFlush, Completion: l.locked(func(err error) {
		if err == nil {
			l.flushes.directFlushed = max(l.flushes.directFlushed, covered)
		} else if !l.finished.Load() {
			l.drainAgain(err)
		}
		then(err)
	})}
	l.later(func() { l.config.Volume.Submit(request) })
}

// awaitDurable answers once all that is committed now is durable.
func (l *Log) awaitDurable(completion blockdev.Completion) {
	l.flushes.waiters = append(l.flushes.waiters, durableWaiter{l.committed, completion})
}

func (l *Log) advanceFlushes() {
	f := &l.flushes
	if ended, succeeded := l.outcome(&f.flushed); f.running && ended {
		if f.running = false; succeeded {
			l.durable = f.target
		}
	}
	hopeless := l.condition.broken != nil && l.condition.stuck != nil
	for len(f.waiters) > 0 && (f.waiters[0].position <= l.durable || hopeless) {
		var err error
		if f.waiters[0].position > l.durable {
			err = l.condition.stuckError()
		}
		l.answer(f.waiters[0].completion, err)
		f.waiters[0], f.waiters = durableWaiter{}, f.waiters[1:]
	}
	if !f.running && l.condition.broken == nil && (len(f.waiters) > 0 || l.checkpoint.needsDurable > l.durable) {
		f.running, f.target = true, l.committed
		l.sendToCopies(&f.flushed, func(d Disk, join *payload.Join) {
			d.Submit(&blockdev.Request{Op: blockdev.OpFlush, Completion: join.Piece()})
		})
	}
}
