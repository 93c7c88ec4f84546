package writelog

import (
	"cmp"
	"slices"
	"time"

	"ssrd/internal/base/rangelock"
)

// batch is a stretch of the ring whose live blocks are written in address order.
type batch struct {
	end      int64   // position
	unissued []entry // by block
	// unpaidBlocks of the ring are shared out among the runs, as progress for the writers.
	unpaidBlocks int64
	runs         int // in flight
	failed       bool
}

// drainState follows the batches from the oldest record to the newest.
type drainState struct {
	// Everything before cursor is in a batch, and before written in one that succeeded.
	cursor, written int64
	// progress moves up to promised as runs end. Only a long batch leaves that short of cursor.
	progress, promised int64
	batches            []*batch // oldest first
	// attempt counts the restarts. A run of an earlier attempt proves nothing.
	attempt int
	// blocked is set once a batch has failed. Later ones go on, but written stays.
	blocked bool
	// resting is set from a failure until it is time to try again.
	resting   bool
	restTime  time.Duration
	runs      int
	runBytes  int64
	timerSet  bool
	waitingAt time.Duration // since when records have been waiting for a batch
}

func (d *drainState) restartAt(position int64) {
	d.cursor, d.written, d.progress, d.promised = position, position, position, position
	d.batches, d.blocked = nil, false
	d.attempt++
}

func (l *Log) advanceDrain() {
	d := &l.drain
	for !l.condition.stopped {
		for len(d.batches) > 0 && len(d.batches[0].unissued) == 0 && d.batches[0].runs == 0 {
			l.endBatch()
		}
		last := len(d.batches) - 1
		switch {
		case d.blocked && !d.resting && last < 0:
			d.restartAt(d.written)
		case last >= 0 && len(d.batches[last].unissued) > 0:
			if !l.windowOpen() {
				return
			}
			l.startRun(d.batches[last])
		case last < 1 && l.batchIsDue():
			l.startBatch()
		default:
			return
		}
	}
}

func (l *Log) startBatch() {
	d := &l.drain
	b, longest := &batch{end: d.cursor}, l.nextBatchBlocks()
	for ; b.end < l.committed; b.end++ {
		s := l.index.at(b.end)
		if s.leads && b.end-d.cursor >= longest {
			break
		}
		if s.live && !s.drained {
			b.unissued = append(b.unissued, l.index.entryAt(b.end))
		}
	}
	slices.SortFunc(b.unissued, func(x, y entry) int { return cmp.Compare(x.block, y.block) })
	b.unpaidBlocks = l.promise(b.end)
	d.cursor, d.waitingAt = b.end, 0
	d.batches = append(d.batches, b)
}

func (l *Log) endBatch() {
	d := &l.drain
	b := d.batches[0]
	d.batches = d.batches[1:]
	d.progress += b.unpaidBlocks
	if len(d.batches) == 0 {
		d.progress, d.promised = d.cursor, d.cursor
	}
	if d.blocked = d.blocked || b.failed; !d.blocked {
		d.written = b.end
	}
}

// run is consecutive blocks of a batch on their way to the members.
type run struct {
	log        *Log
	batch      *batch
	attempt    int
	entries    []entry
	paidBlocks int64
	lock       rangelock.Lock
}

func (l *Log) startRun(b *batch) {
	first, count := b.unissued[0].block, 1
	for count < len(b.unissued) && b.unissued[count].block == first+int64(count) && b.unissued[count].block%l.config.Limits.RunBlocks != 0 {
		count++
	}
	r := &run{log: l, batch: b, attempt: l.drain.attempt, entries: b.unissued[:count:count]}
	r.paidBlocks = b.unpaidBlocks * int64(count) / int64(len(b.unissued))
	r.lock = rangelock.Lock{Start: first * blockBytes, End: (first + int64(count)) * blockBytes, Holder: r}
	b.unissued, b.unpaidBlocks = b.unissued[count:], b.unpaidBlocks-r.paidBlocks
	b.runs++
	l.drain.runs++
	l.drain.runBytes += r.lock.End - r.lock.Start
	if l.blockLocks.Acquire(&r.lock) {
		l.later(r.Granted)
	}
}

// Granted is called without the log's lock.
func (r *run) Granted() {
	r.log.writeOut(r.entries, false, func(written []entry, err error) {
		r.log.mu.Lock()
		r.finish(written, err)
		r.log.advance()
	})
}

func (r *run) finish(written []entry, err error) {
	l, d := r.log, &r.log.drain
	l.releaseBlocks(&r.lock)
	r.batch.runs--
	d.runs--
	d.runBytes -= r.lock.End - r.lock.Start
	if r.attempt != d.attempt {
		return
	}
	d.progress += r.paidBlocks
	if err != nil {
		r.fail(err)
		return
	}
	for _, e := range written {
		switch {
		case !l.index.holds(e):
			continue
		case e.fault() == nil:
			l.stats.DrainedBytes += blockBytes
		case l.config.AcceptLoss:
			l.stats.LostBytes += blockBytes
		default:
			l.index.at(e.position).damaged = true
			r.fail(e.fault())
			continue
		}
		l.index.setDrained(l.index.at(e.position), true)
	}
}

func (r *run) fail(err error) {
	r.batch.failed = true
	r.log.stick(err, r.batch.end)
}

// drainAgain follows a flush that failed on the members, which may have lost any write
// since the one before.
func (l *Log) drainAgain(cause error) {
	d := &l.drain
	for position := l.checkpoint.settled; position < l.committed; position++ {
		l.index.setDrained(l.index.at(position), false)
	}
	if d.cursor == l.checkpoint.settled {
		return
	}
	l.stick(cause, d.cursor)
	// The cursor stays, so that nothing is tried again before the rest is over.
	cursor := d.cursor
	d.restartAt(l.checkpoint.settled)
	d.cursor, d.blocked = cursor, true
}
