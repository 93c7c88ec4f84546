package restripe

import (
	"github.com/zeebo/xxh3"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/blockset"
	"ssrd/raid/internal/mirror"
)

const (
	// maxWritten bounds a batch's list of what to read back, which has 32 bytes for each entry.
	maxWritten = 1 << 15
	// holeStepBytes of each column are zeroed at once, where that takes no writing.
	holeStepBytes = 128 << 20
)

// batch is the data that one move of the watermark covers. It goes in steps that fit the copier's memory.
type batch struct {
	*copier
	// reached is the volume offset up to which the data has been written to its new places.
	reached int64
	// workBytes of that had to be transferred.
	workBytes int64
	// written is by column.
	written      map[int][]mirror.Written
	writtenCount int
}

func (b *batch) hasRoom() bool { return b.writtenCount < maxWritten }

// step copies some more, up to end at most.
func (b *batch) step(end int64) error {
	pieces := b.plan(end)
	if err := b.read(pieces); err != nil {
		return err
	}
	if err := b.write(pieces); err != nil {
		return err
	}
	for _, p := range pieces {
		// Nothing is lost with the zeros of the new space.
		if b.reached = p.offset + p.length; p.offset < b.striping.FromBytes {
			b.noteWritten(p)
		}
	}
	return nil
}

// plan cuts the next step into pieces. The new space counts as one hole.
func (b *batch) plan(end int64) (pieces []*piece) {
	s, offset := b.striping, b.reached
	end = min(end, offset+holeStepBytes*int64(s.From.Columns))
	extents := []blockdev.Extent{{Length: end - offset, Hole: true}}
	if offset < s.FromBytes {
		extents = mirror.StripedExtents(b.mirrors, s.From, offset, min(end, s.FromBytes)-offset)
	}
	extentEnd, cheapZeros := offset, b.canZeroFast()
	for _, extent := range extents {
		extentStart := extentEnd
		extentEnd += extent.Length
		for stop := blockdev.RoundDown(extentEnd); offset < extentEnd; {
			p := &piece{offset: offset, length: stop - offset, zeros: extent.Hole || extent.Zero, allocated: extent.Zero}
			if offset < extentStart || p.length <= 0 { // a block that is only partly a hole is data
				p = &piece{offset: offset, length: blockdev.BlockBytes}
			}
			if !p.zeros || !cheapZeros {
				p.length = min(p.length, b.pieceBytes-offset%b.pieceBytes)
				b.workBytes += p.length
			}
			if pieces, offset = append(pieces, p), offset+p.length; len(pieces) == b.stepPieces {
				return pieces
			}
		}
	}
	return pieces
}

func (b *batch) noteWritten(p *piece) {
	if b.written == nil {
		b.written = map[int][]mirror.Written{}
	}
	for _, t := range transfersOf(b.striping.To, p, blockdev.Request{}) {
		var hash xxh3.Hasher
		for _, fragment := range t.Buffers {
			_, _ = hash.Write(fragment) // it never fails
		}
		b.written[t.column] = append(b.written[t.column], mirror.Written{Range: blockset.Range{Offset: t.Offset, Length: t.Length}, Hash: hash.Sum64(), Zeros: p.zeros})
		b.writtenCount++
	}
}

// secure returns once the new places are known to hold the data durably, since the old ones are about to be
// overwritten. The old columns are flushed too: until then, a start may go back to them.
func (b *batch) secure(found members) error {
	if err := b.flush(); err != nil {
		return err
	}
	// The writes have taken the marks of lost blocks off their places. A cut must not leave one member with its
	// marks, and another with the next watermark.
	if err := b.mirrors[0].Metadata.Commit(); err != nil {
		return err
	}
	if err := found.check(); err != nil {
		return err
	}
	err := mirror.Each(b.mirrors, func(m *mirror.Mirror) error {
		return m.ReadBack(b.written[m.Column], func() bool { return found.check() == nil })
	})
	if err != nil {
		return err
	}
	return found.check()
}
