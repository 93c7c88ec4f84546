package simulation

import (
	"bytes"
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/testdisk"
)

var (
	wrappedLogs       = situation("writes that reached the end of the ring")
	wrongCacheReads   = situation("wrong bytes read from a cache disk")
	rottenBytes       = situation("bytes changed on a cache disk")
	badCacheSectors   = situation("reads of bad sectors on a cache disk")
	lapsWithBadBlocks = situation("laps of the ring past a bad block")
	droppedWrites     = situation("writes dropped by a cache disk")
	misdirectedWrites = situation("writes misdirected by a cache disk")
)

func extentOf(r *blockdev.Request) extent { return extent{r.Offset, r.Offset + r.Length} }

func (w *world) touchesRing(r *blockdev.Request) bool {
	return extentOf(r).overlaps(extent{ringOffset, ringOffset + w.logBytes})
}

// serveOnCacheDisk carries out a request that does not fail, unless the disk lies.
func (w *world) serveOnCacheDisk(r pendingOp) {
	d, e := r.disk, extentOf(&r.Request)
	hit := r.Request.Op == blockdev.OpRead && w.serving() && e.start >= ringOffset+w.logBytes
	switch misbehaves := d.cache.lies && (w.oneIn(12) || hit && w.oneIn(4)); {
	case r.Request.Op == blockdev.OpRead && slices.ContainsFunc(d.cache.flaws, func(f flaw) bool { return f.unreadable && !f.rewritten && f.overlaps(e) }):
		w.logf("    meets a bad sector")
		w.tally[badCacheSectors]++
		d.erred = true
		r.Fail(errBadSector)
	case misbehaves && r.Request.Op == blockdev.OpRead:
		w.misread(r, e)
	case misbehaves && r.Request.Op == blockdev.OpWrite:
		w.miswriteCache(r, e)
	case r.Request.Op == blockdev.OpWrite:
		w.checkLogOverwrite(d, e, r.Data())
		w.noteCacheWrite(d, e, r.Data())
		fallthrough
	default:
		if (r.Request.Op == blockdev.OpFlush || r.Request.FUA) && w.anyInFlight(func(c *request) bool { return c.Op == blockdev.OpFlush || isChange(c) }) {
			w.copies.discreditFailed(d, w.now) // even if d is suspect, ssrd still writes to it
		}
		r.Run()
	}
}

// noteCacheFailure follows a request that a cache disk fails.
func (w *world) noteCacheFailure(d *disk, op *testdisk.Op) {
	if r := &op.Request; r.Op != blockdev.OpRead || d.dead || op.Doomed() {
		w.noteFault(d)
	} else {
		d.erred = true
		w.addFlaw(d, extentOf(r), flaw{passing: true})
	}
}

// prepareLogLoss precedes the loss of what a cache disk has not flushed. This run may need
// those records. To the next start, their absence is the end of the log.
func (w *world) prepareLogLoss(d *disk) {
	for at := int64(ringOffset); at < ringOffset+w.logBytes && !w.killed; at += blockBytes {
		if d.Volatile(at) {
			w.noteLostWrites()
			w.addFlaw(d, extent{at, at + blockBytes}, flaw{passing: true})
		}
	}
}

func (w *world) noteCacheWrite(d *disk, e extent, data []byte) {
	c := d.cache
	if d.cache.written = append(d.cache.written, e); e.end == ringOffset+w.logBytes {
		w.tally[wrappedLogs]++
	}
	for i, f := range c.flaws {
		c.flaws[i].rewritten = f.rewritten || e.start <= f.start && f.end <= e.end
	}
	if !bytes.HasPrefix(data, []byte(recordMagic)) || !w.serving() {
		return
	}
	var newest value
	for at := blockBytes; at < len(data); at += sectorBytes {
		_, v := readTag(data[at:])
		newest = max(newest, v)
	}
	c.witnesses = append(c.witnesses, witness{e.start, data[:blockBytes], w.sentAt[newest]})
}

// addFlaw spoils the blocks of a range, as far as they matter to the log. A disk whose
// label or both of whose headers are spoiled is of no use.
func (w *world) addFlaw(d *disk, e extent, f flaw) {
	c := d.cache
	f.at, f.risksFrom = w.now, w.copies.emptyAt
	c.littered = c.littered || !f.passing && (e.start < ringOffset || e.end > cacheDiskBytes-ringOffset)
	for at := blockdev.RoundDown(e.start); at < min(e.end, ringOffset+w.logBytes); at += blockBytes {
		if f.extent = (extent{at, at + blockBytes}); at < cacheHeadersEnd || at >= ringOffset {
			c.flaws = append(c.flaws, f)
		}
	}
	if e.start < blockBytes || e.start < cacheHeadersEnd && c.isFlawedAt(extent{blockBytes, 2 * blockBytes}) && c.isFlawedAt(extent{2 * blockBytes, cacheHeadersEnd}) {
		f.extent, f.passing = wholeCacheDisk, false
		c.flaws = append(c.flaws, f)
	}
}

// misread fails one read, or gives it a wrong byte.
func (w *world) misread(r pendingOp, e extent) {
	if w.oneIn(3) {
		w.noteCacheFailure(r.disk, r.Op)
		r.Fail(errInjected)
		return
	}
	r.Apply()
	buffer := r.Request.Buffers[0]
	at := w.random.IntN(len(buffer))
	buffer[at] ^= 1 << w.random.IntN(8)
	w.logf("    gives a wrong byte at %d", e.start+int64(at))
	w.tally[wrongCacheReads]++
	w.addFlaw(r.disk, extent{e.start + int64(at), e.start + int64(at) + 1}, flaw{silent: true, passing: true})
	r.Run()
}

// miswriteCache drops a write, and may put it where another went.
func (w *world) miswriteCache(r pendingOp, e extent) {
	d := r.disk
	if other, ok := w.recentWrite(d); ok && w.oneIn(2) && other.start+r.Request.Length <= cacheDiskBytes {
		w.logf("    lands at %d", other.start)
		w.tally[misdirectedWrites]++
		if !w.serving() {
			w.spoilOnlyCopies(d, extent{other.start, other.start + r.Request.Length})
		}
		d.Poke(r.Data(), other.start)
		w.addFlaw(d, extent{other.start, other.start + r.Request.Length}, flaw{silent: true})
	} else {
		w.logf("    is dropped")
		w.tally[droppedWrites]++
	}
	w.addFlaw(d, e, flaw{silent: true})
	r.Refuse(nil)
}

// spoilOnlyCopies is for a range that a disk is about to lose during a start. A cut may have
// left unflushed records on that disk alone, and then the other cannot make up for them.
func (w *world) spoilOnlyCopies(d *disk, e extent) {
	for at := max(e.start, ringOffset); at < e.end; at += blockBytes {
		for _, other := range w.copies.listed {
			if !bytes.Equal(d.Peek(at, blockBytes), other.Peek(at, blockBytes)) {
				w.addFlaw(other, extent{at, at + blockBytes}, flaw{silent: true})
			}
		}
	}
}

func (w *world) recentWrite(d *disk) (e extent, ok bool) {
	recent := d.cache.written[max(0, len(d.cache.written)-16):]
	if len(recent) == 0 {
		return e, false
	}
	return pick(w.random, recent...), true
}

// rotCache changes a byte that was written lately, on one cache disk or on all.
func (w *world) rotCache(d *disk) {
	e, ok := w.recentWrite(d)
	if !ok {
		return
	}
	at, victims := e.start+w.random.Int64N(e.end-e.start), []*disk{d}
	if w.oneIn(2) {
		at = e.start + w.random.Int64N(64) // where a record or header describes itself
	}
	if w.oneIn(4) {
		victims = w.copies.listed
	}
	w.rotCacheByte(victims, at)
}

func (w *world) rotCacheByte(victims []*disk, at int64) {
	for _, d := range victims {
		w.logf("%s rots at %d", d.name, at)
		w.tally[rottenBytes]++
		d.Poke([]byte{d.Peek(at, 1)[0] ^ 0x10}, at)
		w.addFlaw(d, extent{at, at + 1}, flaw{silent: true})
	}
}

// loseCancellation logs a block, and then changes it past the log. Every copy loses the record
// which says so, and a later record or the header shows that something is missing.
func (w *world) loseCancellation() {
	block, c := w.anyBlock(), w.copies.listed[0].cache
	w.writeDurably(block)
	before := len(c.written)
	w.submitChangeWith(blockdev.OpZero, block, true, nil)
	w.finish()
	records := slices.Clone(c.written[before:])
	for range 2 * w.random.IntN(2) {
		w.writeDurably(w.anyBlock())
	}
	for _, e := range records {
		if ringOffset <= e.start && e.start < ringOffset+w.logBytes {
			w.rotCacheByte(w.copies.listed, e.start)
		}
	}
}

// spoilBlock makes a block of a ring unreadable, or fills it with other bytes.
func (w *world) spoilBlock(d *disk, at int64, silent bool) {
	w.logf("%s loses the block at %d; silently: %v", d.name, at, silent)
	if silent {
		d.Poke(bytes.Repeat([]byte{0xee}, blockBytes), at)
	}
	w.addFlaw(d, extent{at, at + blockBytes}, flaw{silent: silent, unreadable: !silent})
}

// spoilLatestRecords logs and cancels a few blocks, and then harms every copy of the log near its end.
func (w *world) spoilLatestRecords() {
	w.finish()
	for range 1 + w.random.IntN(3) {
		if w.writeDurably(w.anyBlock()); w.oneIn(2) {
			w.submitOverwrites()
			w.finish()
		}
	}
	written := slices.DeleteFunc(slices.Clone(w.copies.listed[0].cache.written), func(e extent) bool { return e.start < ringOffset || e.start >= ringOffset+w.logBytes })
	if len(written) == 0 {
		return
	}
	start, silent := written[max(0, len(written)-1-w.random.IntN(3))].start, w.oneIn(2)
	end := min(start+blockBytes*pick[int64](w.random, 1, 1, 2, 6), ringOffset+w.logBytes)
	for _, d := range w.copies.listed {
		for at := start; at < end; at += blockBytes {
			w.spoilBlock(d, at, silent)
		}
	}
}

// lapPastBadBlock gives the log blocks that cannot reach the members, and then fills its ring twice.
func (w *world) lapPastBadBlock() {
	w.finish()
	if w.decay {
		for range 3 {
			w.loseLoggedBlock()
			w.finish()
		}
	} else {
		for range pick(w.random, 1, 1, 6, 16) {
			w.spoilNewRecord()
		}
	}
	before := w.cacheStatus.Log.LoggedBytes
	for range w.logBytes / blockBytes {
		w.submitChange(blockdev.OpWrite, cellsOf(w.random.IntN(w.allCells().end/blockCells)), nil)
		if w.oneIn(4) {
			w.submitChange(blockdev.OpZero, w.changedCells(), nil)
		}
		w.finish()
	}
	log := w.cacheStatus.Log
	w.tally.count(lapsWithBadBlocks, log.BadBytes > 0 && log.LoggedBytes-before > w.logBytes/2)
}

// spoilNewRecord writes a few blocks, and spoils on every copy the last of what was logged, or all of it.
func (w *world) spoilNewRecord() {
	blocks := 1 + w.random.IntN(2)
	changed := cellsOf(w.random.IntN(w.allCells().end/blockCells - blocks + 1))
	changed.end += (blocks - 1) * blockCells
	w.submitChange(blockdev.OpWrite, changed, nil)
	w.finish()
	spoiledBytes := int64(1+w.random.IntN(blocks)) * blockBytes
	for _, d := range w.copies.listed {
		if n := len(d.cache.written); n > 0 && d.cache.written[n-1].start >= ringOffset {
			last := d.cache.written[n-1]
			for at := max(last.start, last.end-spoiledBytes); at < last.end; at += blockBytes {
				w.spoilBlock(d, at, w.oneIn(2))
			}
		}
	}
}
