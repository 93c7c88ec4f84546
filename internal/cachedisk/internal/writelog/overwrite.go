package writelog

import (
	"errors"

	"ssrd/internal/base/rangelock"
	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
)

// overwrite is a change that goes straight to the volume although the log holds some of its
// blocks. It waits for the drain to leave them, saves what it does not cover of its edge
// blocks, is made durable on the members, and then cancels the blocks in the log.
type overwrite struct {
	log    *Log
	change *change
	lock   rangelock.Lock
}

func (l *Log) startOverwrite(c *change) {
	l.reservedBlocks++
	o := &overwrite{log: l, change: c}
	o.lock = rangelock.Lock{Start: c.first * blockBytes, End: c.end * blockBytes, Holder: o}
	if l.blockLocks.Acquire(&o.lock) {
		l.later(o.Granted)
	}
}

// Granted is called without the log's lock.
func (o *overwrite) Granted() {
	l := o.log
	l.mu.Lock()
	edges := l.partialEdges(o.change)
	l.mu.Unlock()
	join := payload.NewJoin(func(err error) { o.send(l.unlessFreed(err, edges)) })
	for _, e := range edges {
		done := join.Piece()
		l.writeOut([]entry{e}, true, func(written []entry, err error) {
			if err == nil && len(written) > 0 {
				err = written[0].fault()
			}
			done(err)
		})
	}
	join.Seal()
}

func (o *overwrite) send(err error) {
	l := o.log
	if errors.Is(err, errFreed) {
		o.Granted()
		return
	}
	if err != nil {
		l.locked(o.finish)(err)
		return
	}
	// Once the blocks are cancelled, nothing would bring back their flushed content.
	durable := *o.change.request
	durable.FUA, durable.Completion = true, l.locked(o.finish)
	l.config.Volume.Submit(&durable)
	l.config.Volume.Kick()
}

func (o *overwrite) finish(err error) {
	l, c := o.log, o.change
	l.reservedBlocks--
	l.releaseBlocks(&o.lock)
	if err != nil || c.request.Op == blockdev.OpTrim { // the members may have ignored a trim, and its FUA
		l.flushes.directDone++
	}
	if err != nil || l.finished.Load() {
		l.answer(c.request.Completion, err)
		return
	}
	if c.request.Op == blockdev.OpWrite {
		l.stats.BypassedBytes += c.request.Length
	}
	l.index.removeRange(c.first, c.end)
	if l.condition.broken != nil {
		l.waiting.Push(&c.node, c)
	} else {
		l.append(c, cancelRecord)
	}
}

func (l *Log) releaseBlocks(lock *rangelock.Lock) {
	for _, holder := range l.blockLocks.Release(lock, nil) {
		l.later(holder.Granted)
	}
}
