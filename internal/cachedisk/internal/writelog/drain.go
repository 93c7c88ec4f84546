package writelog

import (
	"cmp"
	"slices"
	"time"
)

// drain decides what is written to the members, and when. It goes through the ring in batches,
// from the oldest record to the newest, and marks in the index what the members were given.
type drain struct {
	index  *index
	limits Limits
	pace   pace
	// Everything before cursor is in a batch, and before ended in one that is over. The members have
	// been given all that is live before written.
	cursor, ended, written int64
	batches                []*batch // oldest first
	// awaited, if beyond the cursor, is how far records must be drainable before the next batch starts.
	awaited int64
	// attempt counts the restarts. A run of an earlier attempt proves nothing.
	attempt int
	// blocked is set once a batch has failed. Later ones go on, but written stays. faulted is set
	// if this attempt has failed for more than bad blocks.
	blocked, faulted bool
	runs, runBlocks  int64 // in flight
	drainedBytes     int64
}

// outlook is all that the drain knows of the rest of the log.
type outlook struct {
	// Records before drainable may be given to the members.
	drainable, committed, head                 int64
	retiring                                   bool
	now, lastLogged, lastVolumeRead, restUntil time.Duration
}

// batch is a stretch of the ring whose live blocks are written in address order.
type batch struct {
	end      int64   // position
	unissued []entry // by block
	// unpaidBlocks of the ring are shared out among the runs, as progress for the writers.
	unpaidBlocks int64
	runs         int // in flight
	failed       bool
}

// run is consecutive blocks of a batch. Runs end at multiples of Limits.RunBlocks, as stripes do.
type run struct {
	batch      *batch
	attempt    int
	entries    []entry
	paidBlocks int64
	manner     manner
}

func (d *drain) restartAt(position int64) {
	d.cursor, d.ended, d.written, d.pace.progress, d.pace.promised = position, position, position, position, position
	d.batches, d.blocked, d.faulted = nil, false, false
	d.attempt++
}

// next returns a run to start now. If there is none, it says when to ask again, unless an
// event comes first.
func (d *drain) next(o outlook) (r *run, dueAt time.Duration) {
	for {
		for len(d.batches) > 0 && len(d.batches[0].unissued) == 0 && d.batches[0].runs == 0 {
			d.endBatch()
		}
		d.catchUp()
		last := len(d.batches) - 1
		if last < 0 && d.blocked && o.now >= o.restUntil {
			d.restartAt(d.written)
		}
		if last >= 0 && len(d.batches[last].unissued) > 0 {
			return d.startRun(d.batches[last], d.pace.windowShare(o)), never
		}
		if last >= 1 { // a second batch keeps the members busy while the first ends
			return nil, never
		}
		if dueAt = d.pace.batchDueAt(d.cursor, o); last < 0 && d.blocked {
			dueAt = min(dueAt, o.restUntil)
		}
		if dueAt > o.now {
			return nil, dueAt
		}
		if d.awaited <= d.cursor {
			d.awaited = o.committed
		}
		if o.drainable < d.awaited {
			return nil, never
		}
		d.startBatch(o.drainable)
	}
}

func (d *drain) startBatch(drainable int64) {
	b, longest := &batch{end: d.cursor}, d.pace.nextBatchBlocks(d.cursor)
	for ; b.end < drainable; b.end++ {
		s := d.index.at(b.end)
		if s.leads && b.end-d.cursor >= longest {
			break
		}
		if s.live && !s.drained {
			b.unissued = append(b.unissued, d.index.entryAt(b.end))
		}
	}
	slices.SortFunc(b.unissued, func(x, y entry) int { return cmp.Compare(x.block, y.block) })
	b.unpaidBlocks = d.pace.promise(d.cursor, b.end)
	d.cursor, d.batches = b.end, append(d.batches, b)
}

func (d *drain) endBatch() {
	b := d.batches[0]
	d.batches = d.batches[1:]
	d.pace.progress += b.unpaidBlocks
	if len(d.batches) == 0 {
		d.pace.progress, d.pace.promised = d.cursor, d.cursor
	}
	if d.ended, d.blocked = b.end, d.blocked || b.failed; !d.blocked {
		d.written = b.end
	}
}

// catchUp moves written to the record of the oldest bad block.
func (d *drain) catchUp() {
	for position := d.written; d.blocked && !d.faulted; position++ {
		switch s := d.index.at(position); {
		case position == d.ended:
			d.written, d.blocked = position, false
		case s.leads:
			d.written = position
		case s.live && !s.drained:
			return
		}
	}
}

// startRun returns nil if the runs in flight fill their share of the window.
func (d *drain) startRun(b *batch, share float64) *run {
	if d.runs > 0 && (float64(d.runs) >= share*float64(d.limits.DrainRuns) || float64(d.runBlocks*blockBytes) >= share*maxDrainBytes) {
		return nil
	}
	first, count, unissued := b.unissued[0].block, int64(1), int64(len(b.unissued))
	for count < unissued && b.unissued[count].block == first+count && (first+count)%d.limits.RunBlocks != 0 {
		count++
	}
	r := &run{batch: b, attempt: d.attempt, entries: b.unissued[:count:count], paidBlocks: b.unpaidBlocks * count / unissued, manner: provisionally}
	if d.index.unwritable < d.index.unwritableLimit() || slices.ContainsFunc(r.entries, func(e entry) bool { return e.wasBad }) {
		r.manner = probing
	}
	b.unissued, b.unpaidBlocks, b.runs = b.unissued[count:], b.unpaidBlocks-r.paidBlocks, b.runs+1
	d.runs, d.runBlocks = d.runs+1, d.runBlocks+count
	return r
}

// finish takes a run's result from mover.writeOut. It returns any fault but that of a bad block.
func (d *drain) finish(r *run, written []entry, err error) (fault error) {
	r.batch.runs--
	d.runs, d.runBlocks = d.runs-1, d.runBlocks-int64(len(r.entries))
	if r.attempt != d.attempt {
		return nil
	}
	d.pace.progress += r.paidBlocks
	for _, e := range written {
		switch {
		case err != nil || !d.index.holds(e):
		case e.flaw == sound:
			d.drainedBytes += blockBytes
			d.index.setDrained(e.position, true)
		case e.flaw == outOfReach, e.flaw == unwritable && !e.wasBad && d.index.unwritable >= d.index.unwritableLimit():
			fault = e.fault()
		default:
			d.index.setFlaw(e.position, e.flaw)
			r.batch.failed = true
		}
	}
	if fault = cmp.Or(err, fault); fault != nil {
		r.batch.failed, d.faulted = true, true
	}
	return fault
}

// rewind forgets that the members were given anything from settled on, and reports whether a batch
// must be repeated. The cursor stays, so that nothing is tried again before the rest is over.
func (d *drain) rewind(settled, committed int64) bool {
	for position := settled; position < committed; position++ {
		d.index.setDrained(position, false)
	}
	cursor := d.cursor
	if cursor == settled {
		return false
	}
	d.restartAt(settled)
	d.cursor, d.ended, d.blocked, d.faulted = cursor, cursor, true, true
	return true
}
