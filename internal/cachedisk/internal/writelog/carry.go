package writelog

import (
	"cmp"
	"fmt"
	"slices"

	"ssrd/internal/base/rangelock"
	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
)

// carryTries is how often a block is read before it is logged again without its data.
const carryTries = 4

// badRuns returns the bad blocks of the record at a position, as runs of neighbours, and the
// position of the next record. While the drain has yet to try a block of the record, it returns no runs.
//
// Each run is logged again as one record. The blocks between runs pay for the further leading
// blocks, so the runs never take more room than the record frees.
func (x *index) badRuns(record, committed int64) (runs [][]entry, next int64) {
	untried := false
	for next = record + 1; next < committed && !x.at(next).leads; next++ {
		switch s := x.at(next); {
		case !s.live || s.drained:
		case x.bad[next] == sound:
			untried = true
		case x.bad[next-1] == sound:
			runs = append(runs, []entry{x.badEntry(next)})
		default:
			runs[len(runs)-1] = append(runs[len(runs)-1], x.badEntry(next))
		}
	}
	if untried {
		return nil, next
	}
	return runs, next
}

func roomFor(runs [][]entry) (blocks int64) {
	for _, run := range runs {
		blocks += 1 + int64(len(run))
	}
	return blocks
}

// advanceBadBlocks logs again those that hold the tail, once a client waits for room. Until then
// they stay, since a copy that cannot be read now may be read later.
//
// Nothing else is added until they are durable. So none of them races a client's change, and one that
// has lost its data cannot pass for a torn record with answered ones behind it.
func (l *Log) advanceBadBlocks() {
	c, in, x := &l.condition, &l.intake, l.index
	if c.holding = in.carrying > 0; len(x.bad) == 0 {
		if c.jammed = nil; c.stuck == nil && !l.drain.blocked && l.drain.runs == 0 {
			c.restTime = 0
		}
		return
	}
	r := in.room()
	var oldest [][]entry
	var next int64
	if !c.holding && r.freeBlocks <= reservedFromData(r.ringBlocks)+longestRecordBlocks(r.ringBlocks) {
		oldest, next = x.badRuns(l.checkpoint.tail, in.committed)
	}
	// Only a log that was written with no room for remedies can lack it.
	if !c.broken && roomFor(oldest) <= r.freeBlocks {
		c.jammed = nil
	} else if c.jammed == nil {
		c.jammed = fmt.Errorf("it cannot get past %w", x.badBlocksError())
	}
	first := in.waiting.First()
	if len(oldest) == 0 || first == nil || c.obstacle() != nil || c.stopped || routeOf(first, c, r, x) != wait {
		return
	}
	if c.holding = true; in.head == in.committed && in.reservedBlocks == 0 {
		l.carryOldest(oldest, next, r)
	}
}

// carryOldest carries the runs of the record at the tail, and those of further records in the older half
// of the ring. These leave room for one more record, since a block between them may yet turn bad.
func (l *Log) carryOldest(runs [][]entry, next int64, r room) {
	spareBlocks := min(r.freeBlocks-2*longestRecordBlocks(r.ringBlocks), maxDrainBytes/blockBytes) - roomFor(runs)
	for {
		for _, run := range runs {
			l.carry(run)
		}
		if next >= l.intake.committed-r.ringBlocks/2 {
			return
		}
		runs, next = l.index.badRuns(next, l.intake.committed)
		if spareBlocks -= roomFor(runs); spareBlocks < 0 {
			return
		}
	}
}

// carry keeps the checksum of a block that cannot be read, so that reading it goes on failing.
func (l *Log) carry(run []entry) {
	l.intake.carrying++
	claim, last := new(rangelock.Lock), run[len(run)-1]
	done := l.guard.locked(func(error) {
		l.intake.carrying--
		l.guard.releaseBlocks(claim)
	})
	c := &change{
		request: &blockdev.Request{Op: blockdev.OpWrite, FUA: true, Completion: done}, first: run[0].block, end: last.block + 1,
		firstSectors: run[0].sectors, lastSectors: last.sectors, carried: make([]flaw, len(run)),
	}
	l.guard.claimBlocks(claim, c.first, c.end, func() {
		c.padded = l.mover.memory.Take(int64(len(run)) * blockBytes)
		join := payload.NewJoin(l.guard.locked(func(error) { l.appendCarried(c, run) }))
		for i, e := range run {
			fetched := join.Piece()
			l.mover.fetchPatiently(e, carryTries, func(data []byte, result flaw) {
				copy(c.padded[i*blockBytes:], data)
				c.carried[i] = result
				fetched(nil)
			})
		}
		join.Seal()
	})
}

// appendCarried takes a change whose flaws are those of reading its run.
func (l *Log) appendCarried(c *change, run []entry) {
	needed := slices.ContainsFunc(run, func(e entry) bool { return l.index.bad[e.position] != sound })
	if !needed || l.condition.broken {
		l.guard.answer(c.request.Completion, nil)
		return
	}
	for i, e := range run {
		if e.flaw = c.carried[i]; e.flaw == outOfReach {
			l.drain.faulted = true
			l.condition.stick(e.fault(), e.position+1, l.config.Clock.Now())
			l.guard.answer(c.request.Completion, nil)
			return
		}
		c.carried[i], c.sums = cmp.Or(e.flaw, l.index.bad[e.position]), append(c.sums, e.sum)
	}
	c.digest = digestOf(c.sums)
	l.intake.append(c, dataRecord)
}

func (f *fetcher) fetchPatiently(e entry, tries int, done func(data []byte, result flaw)) {
	e.flaw = sound
	entries, data := []entry{e}, f.memory.Take(blockBytes)
	clear(data)
	f.fetch(entries, [][]byte{data}, e.block, func(err error) {
		switch {
		case payload.IsAbandoned(err):
			done(nil, outOfReach)
		case entries[0].flaw == unreadable && tries > 1:
			f.fetchPatiently(e, tries-1, done)
		default:
			done(data, entries[0].flaw)
		}
	})
}
