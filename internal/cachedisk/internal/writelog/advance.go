package writelog

import (
	"errors"

	"ssrd/internal/base/rangelock"
	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
)

// advance asks each part what has become possible, starts that, and releases the lock.
func (l *Log) advance() {
	l.advanceCopies()
	l.intake.commit()
	l.advanceCheckpoint()
	l.advanceFlusher()
	l.advanceBadBlocks()
	l.intake.placeWaiting()
	l.advanceDrain()
	// A batch or a flush that has just ended may be the last event, so act on it now.
	l.advanceCheckpoint()
	l.advanceFlusher()
	l.advanceCopies()
	l.endStuckSpell()
	was, now := l.reported, l.state()
	if l.reported = now; now.differsFrom(was) {
		l.guard.later(l.config.OnChange)
	}
	l.condition.wakeWaiters()
	if l.guard.release() {
		l.Kick()
	}
}

func (s State) differsFrom(was State) bool {
	return s.Drained != was.Drained || (s.Stuck == nil) != (was.Stuck == nil) || s.Tail != was.Tail ||
		s.NeedsExclusion != was.NeedsExclusion || s.HasBadBlocks != was.HasBadBlocks
}

// advanceCopies retires a log that has lost a copy. Once the members have all of it, it is ended
// as a broken one, so that the failed copy need never be excluded.
func (l *Log) advanceCopies() {
	c, in := &l.condition, &l.intake
	if l.copies.noteFailures(); l.copies.inStep() || l.config.ReadOnly {
		return
	}
	if l.checkpoint.settled == in.head && in.reservedBlocks == 0 {
		l.copies.failAll()
	}
	c.retiring, c.broken = true, l.copies.working() == 0
}

func (l *Log) advanceDrain() {
	if l.condition.stopped {
		return
	}
	o := outlook{
		now: l.config.Clock.Now(), committed: l.intake.committed, head: l.intake.head, retiring: l.condition.retiring,
		lastLogged: l.intake.lastLogged, lastVolumeRead: l.lastVolumeRead, restUntil: l.condition.restUntil,
	}
	if o.drainable = l.checkpoint.vouched; !l.copies.inStep() { // no header is stored, and the log is in danger
		o.drainable = o.committed
	}
	r, dueAt := l.drain.next(o)
	for ; r != nil; r, dueAt = l.drain.next(o) {
		l.startRun(r)
	}
	if dueAt != never && (l.alarmAt <= o.now || dueAt < l.alarmAt) {
		l.alarmAt = dueAt
		l.config.Clock.AfterFunc(dueAt-o.now, func() { l.guard.do(func() {}) })
	}
}

func (l *Log) startRun(r *run) {
	claim, first := new(rangelock.Lock), r.entries[0].block
	l.guard.claimBlocks(claim, first, first+int64(len(r.entries)), func() {
		l.mover.writeOut(r.entries, r.manner, func(written []entry, err error) {
			l.guard.do(func() {
				l.guard.releaseBlocks(claim)
				if fault := l.drain.finish(r, written, err); fault != nil {
					l.condition.stick(fault, r.batch.end, l.config.Clock.Now())
				} else if r.batch.failed {
					l.condition.rest(l.config.Clock.Now())
				}
			})
		})
	})
}

func (l *Log) advanceCheckpoint() {
	c := &l.checkpoint
	if reached := l.copies.outcome(&l.storing); reached != notEnded {
		l.index.free(c.endStoring(reached == everywhere))
		l.mover.tail.Store(c.tail)
		l.answerAll(&c.vouching)
	}
	mayStore := !l.condition.stopped && l.copies.inStep()
	if !mayStore {
		l.answerAll(&c.cancels) // every copy has the record itself
	}
	if l.condition.stopped {
		return
	}
	if c.beginSettling(l.drain.written, l.intake.committed) {
		l.flushMembers(true, func(err error) {
			l.flusher.bypassed.unheard(err)
			c.endSettling()
			l.condition.unstick(c.settled)
		})
	}
	if !mayStore {
		return
	}
	if change := c.beginStoring(l.flusher.durable, l.drain.awaited); change != nil {
		l.copies.send(&l.storing, func(d Disk, join *payload.Join) {
			write := d.HeaderWrite(change)
			write.Completion = join.Piece()
			d.Submit(&write)
		})
	}
}

func (l *Log) answerAll(completions *[]blockdev.Completion) {
	for _, completion := range *completions {
		l.guard.answer(completion, nil)
	}
	*completions = nil
}

func (l *Log) advanceFlusher() {
	f := &l.flusher
	if reached := l.copies.outcome(&l.flushing); reached != notEnded {
		f.end(reached)
	}
	for completion := f.takeWaiter(f.durable); completion != nil; completion = f.takeWaiter(f.durable) {
		l.guard.answer(completion, nil)
	}
	switch {
	case !l.condition.broken && f.begin(l.intake.committed, max(l.checkpoint.needsDurable, l.drain.awaited)):
		l.copies.send(&l.flushing, func(d Disk, join *payload.Join) {
			d.Submit(&blockdev.Request{Op: blockdev.OpFlush, Completion: join.Piece()})
		})
	case l.condition.broken && l.condition.obstacle() != nil: // neither the copies nor the members will have it
		for len(f.waiters) > 0 {
			l.guard.answer(f.takeWaiter(l.intake.committed), l.condition.stuckError())
		}
	}
}

// flush is a client's. It costs the members nothing unless a change went past the log.
func (l *Log) flush(completion blockdev.Completion) {
	join := payload.NewJoin(completion.Done)
	l.guard.do(func() {
		l.intake.stream.flushed()
		if fault := l.flusher.bypassed.takeFault(); fault != nil {
			l.guard.answer(join.Piece(), fault)
		} else if l.flusher.bypassed.unflushed() || l.condition.finished.Load() {
			done := join.Piece()
			l.flushMembers(false, func(err error) { l.guard.answer(done, err) })
		}
		l.flusher.await(l.intake.committed, join.Piece())
		l.guard.later(join.Seal)
	})
}

// flushMembers calls then with the lock. A failure may have lost any write since the last flush.
// Only the checkpoint's flush is provisional, and so hears if a member has dropped the drain's writes.
func (l *Log) flushMembers(provisional bool, then func(error)) {
	covered := l.flusher.bypassed.done
	request := &blockdev.Request{Op: blockdev.OpFlush, Provisional: provisional, Completion: l.guard.locked(func(err error) {
		if err == nil {
			l.flusher.bypassed.flushedUpTo(covered)
		} else if !l.condition.finished.Load() {
			l.checkpoint.doubt()
			if l.drain.rewind(l.checkpoint.settled, l.intake.committed) && !errors.Is(err, blockdev.ErrWritesDropped) {
				l.condition.stick(err, l.drain.cursor, l.config.Clock.Now())
			}
		}
		then(err)
	})}
	l.guard.later(func() { l.config.Volume.Submit(request) })
}
