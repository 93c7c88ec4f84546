package simulation

import (
	"bytes"
	"encoding/binary"
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/testdisk"
)

// These come from the format of a cache disk: a label, two headers, and later the log's ring.
const (
	cacheHeadersEnd = 3 * blockBytes
	ringOffset      = 1 << 20
	recordMagic     = "ssrdLOGr"
)

// complete lets a disk answer a request, as well as its condition allows.
func (w *cacheWorld) complete(r diskRequest) {
	d, request := r.disk, &r.Request
	if w.log != nil && !w.killed {
		w.logf("  %v: %s", d, describeRequest(request))
	}
	if request.Op != blockdev.OpRead && request.Op != blockdev.OpFlush {
		w.wrote = true
	}
	if writesSuperblock(request) {
		w.superblockWrites++
	}
	w.promised = w.promised || request.FUA && (d.copy != nil || writesSuperblock(request))
	switch {
	case r.Doomed():
		r.Run()
	case d.copy != nil:
		w.completeOnCacheDisk(r)
	case d.dead && (request.Op == blockdev.OpFlush || !d.takesWrites && (w.mirrors == 2 || request.Op != blockdev.OpRead)):
		w.membersRefused = w.mirrors == 1
		w.refuse(r)
	default:
		w.run(r)
	}
}

// refuse fails a request. A flush loses nothing by it, but makes nothing durable.
func (w *cacheWorld) refuse(r diskRequest) {
	w.logf("    fails")
	if r.Request.Op == blockdev.OpFlush {
		r.Refuse(errInjected)
	} else {
		r.Fail(errInjected)
	}
}

// run carries out a request, less what the mutant leaves out.
func (w *cacheWorld) run(r diskRequest) {
	if w.mutant != nil && w.mutant(w, r) {
		if r.Request.Op == blockdev.OpFlush {
			r.Refuse(nil)
			return
		}
		r.Request.FUA = false
	}
	r.Run()
}

func (w *cacheWorld) completeOnCacheDisk(r diskRequest) {
	d, request := r.disk, &r.Request
	e := extent{request.Offset, request.Offset + request.Length}
	switch misbehaves := d.lies && w.oneIn(12); {
	case d.dead || d.wornOut && request.Op != blockdev.OpRead:
		w.noteFailure(d)
		w.refuse(r)
	case misbehaves && request.Op == blockdev.OpRead:
		w.misread(r, e)
	case misbehaves && request.Op == blockdev.OpWrite:
		w.miswrite(r, e)
	default:
		if request.Op == blockdev.OpWrite {
			w.noteWrite(d, e, r.Data())
		}
		w.run(r)
	}
}

func (w *cacheWorld) noteFailure(d *cacheWorldDisk) { d.copy.suspect, d.copy.failedAt = true, w.now }

func (w *cacheWorld) noteWrite(d *cacheWorldDisk, e extent, data []byte) {
	c := d.copy
	if d.written = append(d.written, e); e.end == ringOffset+w.logBytes {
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
		newest = max(newest, value(binary.LittleEndian.Uint32(data[at:])))
	}
	c.witnesses = append(c.witnesses, witness{e.start, data[:blockBytes], w.sentAt[newest]})
}

// addFlaw spoils the blocks of a range, as far as they matter to the log. A disk whose
// label or both of whose headers are spoiled is of no use.
func (w *cacheWorld) addFlaw(d *cacheWorldDisk, e extent, f flaw) {
	c := d.copy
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
func (w *cacheWorld) misread(r diskRequest, e extent) {
	if w.oneIn(3) {
		w.addFlaw(r.disk, e, flaw{passing: true})
		w.refuse(r)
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

// miswrite drops a write, and may put it where another went.
func (w *cacheWorld) miswrite(r diskRequest, e extent) {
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
func (w *cacheWorld) spoilOnlyCopies(d *cacheWorldDisk, e extent) {
	for at := max(e.start, ringOffset); at < e.end; at += blockBytes {
		for _, other := range w.copies.listed {
			if !bytes.Equal(d.Peek(at, blockBytes), other.Peek(at, blockBytes)) {
				w.addFlaw(other, extent{at, at + blockBytes}, flaw{silent: true})
			}
		}
	}
}

func (w *cacheWorld) recentWrite(d *cacheWorldDisk) (e extent, ok bool) {
	recent := d.written[max(0, len(d.written)-16):]
	if len(recent) == 0 {
		return e, false
	}
	return pick(w.random, recent...), true
}

// rot changes a byte that was written lately, on one cache disk or on all.
func (w *cacheWorld) rot(d *cacheWorldDisk) {
	e, ok := w.recentWrite(d)
	if !ok {
		return
	}
	at, victims := e.start+w.random.Int64N(e.end-e.start), []*cacheWorldDisk{d}
	if w.oneIn(2) {
		at = e.start + w.random.Int64N(64) // where a record or header describes itself
	}
	if w.oneIn(4) {
		victims = w.copies.listed
	}
	for _, d := range victims {
		w.logf("%v rots at %d", d, at)
		w.tally[rottenBytes]++
		d.Poke([]byte{d.Peek(at, 1)[0] ^ 0x10}, at)
		w.addFlaw(d, extent{at, at + 1}, flaw{silent: true})
	}
}

func (w *cacheWorld) breakCacheDisk() {
	d := pick(w.random, w.copies.listed...)
	switch n := w.random.IntN(10); {
	case n < 4:
		w.rot(d)
	case n < 6:
		w.logf("%v lies from now on", d)
		d.lies = true
	case n < 7:
		w.logf("%v fails all but reads", d)
		d.wornOut = true
	case n < 9 && !d.hung:
		w.logf("%v is dead", d)
		w.tally[cacheDeaths]++
		d.dead = true
	case !d.dead:
		w.logf("%v hangs", d)
		w.tally[cacheHangs]++
		d.hung = true
		w.noteFailure(d)
	}
}

// breakMember makes a member fail, or work again. On RAID 10 the even slots never fail. On
// RAID 0 only changes do, so no block is ever lost on the members.
func (w *cacheWorld) breakMember() {
	d := w.disks[w.random.IntN(w.members)|(w.mirrors-1)]
	if d.dead = !d.dead; d.dead && w.status.Log.DirtyBytes > 0 {
		w.tally[memberDeaths]++
	}
	d.takesWrites = w.oneIn(3)
	w.logf("%v is dead: %v, but takes writes: %v", d, d.dead, d.takesWrites)
}

func (w *cacheWorld) takeSnapshot(d *cacheWorldDisk) {
	w.logf("a snapshot is taken of %v", d)
	d.copy.snapshot = &snapshot{Disk: d.Clone(d.options), at: w.now, emptyAt: w.copies.emptyAt, flaws: slices.Clone(d.copy.flaws)}
}

// rollBack returns a cache disk to its snapshot. The members can tell only if they have seen
// a new epoch since, or a later tail.
func (w *cacheWorld) rollBack(d *cacheWorldDisk) {
	s := d.copy.snapshot
	f := flaw{extent: wholeCacheDisk, at: w.now, silent: s.at >= w.copies.epochAt && !s.outrun, risksFrom: s.emptyAt}
	w.logf("%v returns to its snapshot; unnoticed: %v", d, f.silent)
	switch {
	case f.silent:
		w.tally[rollbacksInEpoch]++
	case s.at >= w.copies.epochAt:
		w.tally[rollbacksPastMark]++
	default:
		w.tally[rollbacks]++
	}
	s.outrun = false // or every later start would find it too
	w.mu.Lock()
	defer w.mu.Unlock()
	d.Disk, d.copy.flaws = s.Clone(d.options), append(slices.Concat(d.copy.flaws, s.flaws), f)
	d.copy.abandoned = true
}

func (w *cacheWorld) wipe(d *cacheWorldDisk) {
	w.logf("%v is wiped", d)
	w.mu.Lock()
	defer w.mu.Unlock()
	d.Disk, d.copy = testdisk.New(cacheDiskBytes, d.options), &logCopy{snapshot: d.copy.snapshot}
}

// changeCacheDisks is what happens to them between a cut and a start.
func (w *cacheWorld) changeCacheDisks() {
	l := &w.copies
	if w.oneIn(12) {
		order := w.random.Perm(len(l.disks))
		l.listed = []*cacheWorldDisk{l.disks[order[0]], l.disks[order[1]]}[:1+min(1, w.random.IntN(4))]
	}
	for _, d := range l.disks {
		listed := slices.Contains(l.listed, d)
		w.setAbsent(d, !listed || w.faulty && w.oneIn(10))
		if c := d.copy; !c.current && (c.abandoned || len(c.flaws) > 0) && w.oneIn(2) {
			w.wipe(d)
		}
		if !listed || !w.faulty {
			continue
		}
		if d.lies = w.oneIn(12); d.copy.snapshot != nil && (d.copy.snapshot.outrun || w.oneIn(3)) {
			w.rollBack(d)
		}
	}
}
