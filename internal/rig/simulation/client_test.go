package simulation

import (
	"errors"
	"fmt"
	"slices"

	"ssrd/array"
	"ssrd/internal/disk/blockdev"
)

// request is a client's request, in sectors of the volume.
type request struct {
	name         string
	first, count int
	sentAt       moment
	fua          bool
}

func (r request) String() string {
	if r.count == 0 {
		return r.name
	}
	first, end := r.blocks()
	return fmt.Sprintf("%s of sectors %d+%d (blocks %d to %d)", r.name, r.first, r.count, first, end-1)
}

func (r request) offset() int64 { return int64(r.first) * sectorBytes }
func (r request) length() int64 { return int64(r.count) * sectorBytes }

// blocks are those that the request touches.
func (r request) blocks() (first, end int) {
	return r.first / blockSectors, (r.first + r.count + blockSectors - 1) / blockSectors
}

func (r request) covers(block int) bool {
	return r.first <= block*blockSectors && (block+1)*blockSectors <= r.first+r.count
}

func (w *world) submit() {
	sectors := int(w.servedBytes() / sectorBytes)
	first := w.random.IntN(sectors)
	count := 1 + w.random.IntN(min(32, sectors-first))
	if !w.oneIn(3) {
		first, count = first/blockSectors*blockSectors, (count+blockSectors-1)/blockSectors*blockSectors
	}
	a, r, fua := w.array, request{first: first, count: count}, w.oneIn(4)
	switch n := w.random.IntN(20); {
	case n < 7:
		w.submitRead(first, count, nil)
	case n < 10:
		w.submitFlush()
	case n < 12:
		options := array.ZeroOptions{FUA: fua, Fast: w.oneIn(2), NoHole: w.oneIn(4)}
		r.name = fmt.Sprintf("zero %+v", options)
		w.submitChange(r, zeros, fua, func(done array.Completion) { a.StartZero(r.offset(), r.length(), options, done) })
	case n < 13:
		r.name = "trim"
		w.submitTrim(r, fua)
	default:
		w.submitWrite(first, count, fua)
	}
}

// servedBytes is the size that clients see.
func (w *world) servedBytes() int64 {
	size, _ := w.array.Size() // it never fails
	return min(size, w.sizeBytes)
}

func (w *world) send(r request, start func(array.Completion), then func(error)) {
	w.logf("submit %v", r)
	w.requests++
	start(blockdev.CompletionFunc(func(err error) {
		w.report(func() {
			w.logf("answer %v: %v", r, err)
			w.requests--
			then(err)
		})
	}))
	w.array.Kick()
}

// submitAudit reads the whole volume. If that fails it reads each block by itself, so that
// one lost block is no excuse for another.
func (w *world) submitAudit() {
	blocks := int(w.servedBytes() / blockBytes)
	var readFrom func(b int)
	readFrom = func(b int) {
		if b < blocks && !w.stopping {
			w.submitRead(b*blockSectors, blockSectors, func(error) { readFrom(b + 1) })
		}
	}
	w.submitRead(0, blocks*blockSectors, func(err error) {
		if err != nil {
			readFrom(0)
		}
	})
	w.settle()
}

// submitRead judges the answer, and then passes it to then unless that is nil.
func (w *world) submitRead(first, count int, then func(error)) {
	r := request{name: "read", first: first, count: count, sentAt: w.now}
	p := make([]byte, r.length())
	answered, durable := w.sectors[first : first+count].floors()
	w.send(r, func(done array.Completion) { w.array.StartRead(p, r.offset(), done) }, func(err error) {
		if err == nil {
			w.checkRead(r, p, answered, durable)
		} else {
			w.excuseRead(r, err)
		}
		if then != nil {
			then(err)
		}
	})
}

func (w *world) checkRead(r request, p []byte, answered, durable []int) {
	w.tally[checkedReads]++
	for i, floor := range answered {
		sector := r.first + i
		column, _ := w.locate(sector / blockSectors)
		lossy := w.columns[column].lostWrites
		if lossy {
			floor = durable[i]
		}
		if err := w.sectors[sector].check(valueOf(p[i*sectorBytes:], sector), floor, lossy); err != nil {
			w.fail(fmt.Errorf("wrong bytes: sector %d (block %d) %w", sector, sector/blockSectors, err))
		}
	}
}

func (w *world) excuseRead(r request, err error) {
	if w.stopping {
		w.tally[excuseStopping]++
		return
	}
	var holders []string
	unsynced := false
	for b, end := r.blocks(); b < end; b++ {
		holder := w.goodCopy(b, r.sentAt, nil)
		if holder == nil {
			w.tally[excuseNoCopy]++
			return
		}
		holders, unsynced = append(holders, holder.name), unsynced || w.needsRecord(b, r.sentAt)
	}
	if unsynced && (w.anyColumnDown(r.sentAt) || w.anyColumnInDoubt()) {
		w.tally[excuseUnrecordable]++
		return
	}
	w.fail(fmt.Errorf("needless error: a %v failed, though its blocks are good on %v: %w", r, holders, err))
}

func (w *world) submitWrite(first, count int, fua bool) {
	w.lastValue++
	r := request{name: fmt.Sprintf("write %v, FUA %v,", w.lastValue, fua), first: first, count: count}
	p := make([]byte, r.length())
	stamp(p, first, w.lastValue)
	w.submitChange(r, w.lastValue, fua, func(done array.Completion) { w.array.StartWrite(p, r.offset(), fua, done) })
}

func (w *world) submitChange(r request, v value, fua bool, start func(array.Completion)) {
	r.sentAt, r.fua = w.now, fua
	sectors := w.sectors[r.first : r.first+r.count]
	places := sectors.submit(v)
	w.beginChange(r)
	w.send(r, start, func(err error) {
		w.endChange(r)
		switch {
		case err == nil:
			if sectors.answer(places); fua {
				sectors.makeDurable(places)
			}
			w.noteRewritten(r, v, fua)
		case v != zeros || !errors.Is(err, errors.ErrUnsupported):
			w.excuseChange(r, err)
		}
	})
}

// submitTrim never counts as answered, since a trim may do nothing.
func (w *world) submitTrim(r request, fua bool) {
	r.sentAt, r.fua = w.now, fua
	if sectors := w.sectors[r.first : r.first+r.count]; w.mirrors == 2 {
		sectors.submit(zeros)
	} else {
		sectors.submit(undefined)
		w.unverify(r.blocks())
	}
	w.beginChange(r)
	w.send(r, func(done array.Completion) { w.array.StartTrim(r.offset(), r.length(), fua, done) }, func(err error) {
		if w.endChange(r); err != nil {
			w.excuseChange(r, err)
		}
		if w.mirrors == 1 {
			w.unverify(r.blocks())
		}
	})
}

func (w *world) submitFlush() {
	r, flushed := request{name: "flush", sentAt: w.now}, w.flushed()
	w.send(r, w.array.StartFlush, func(err error) {
		if flushed(err); err != nil {
			w.excuseChange(r, err)
		}
	})
}

// flushed returns what to do with the result of a flush that starts now.
func (w *world) flushed() func(error) {
	answered, _ := w.sectors.floors()
	blocks := slices.Clone(w.blocks)
	return func(err error) {
		if err != nil {
			return
		}
		w.tally[flushes]++
		w.sectors.makeDurable(answered)
		for b := range blocks {
			w.blocks[b].durableRewrite = max(w.blocks[b].durableRewrite, blocks[b].rewrite)
		}
	}
}

func (w *world) excuseChange(r request, err error) {
	first, end := r.blocks()
	lacksRest := func(b int) bool { return r.count > 0 && !r.covers(b) && w.goodCopy(b, r.sentAt, nil) == nil }
	switch {
	case w.stopping:
		w.tally[excuseStopping]++
	case w.anyColumnDown(r.sentAt):
		w.tally[excuseColumnDown]++
	case w.anyColumnInDoubt():
		w.tally[excuseLostWrites]++
	case lacksRest(first) || lacksRest(end-1):
		w.tally[excuseNoCopy]++
		return // no disk has failed, so the checksums still apply
	default:
		w.fail(fmt.Errorf("needless error: a %v failed, though every column has a working member: %w", r, err))
	}
	w.unverify(first, end)
}
