package restripe

import (
	"cmp"
	"fmt"
	"slices"

	"ssrd/internal/base/memory"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/internal/disk/probe"
	"ssrd/raid/internal/layout"
	"ssrd/raid/internal/mirror"
)

const (
	// A step is read, and then written. With stepBytes, turning from one to the other takes a tenth of a hard disk's time.
	stepBytes = 128 << 20
	// largestPieceBytes keeps a step in several pieces on a wide array with small chunks.
	largestPieceBytes = 8 << 20
	// stepWindows keeps steps in proportion where tests make windows small.
	stepWindows = 256
	// rereads are for a read that is given up on a late disk again and again.
	rereads = 4
)

// piece is a range of the volume that is read and written as a whole.
type piece struct {
	offset, length int64
	// data is nil for zeros, which stay allocated if they were.
	data             []byte
	zeros, allocated bool
}

// copier does the I/O of a restripe, at volume offsets. It is for one goroutine.
type copier struct {
	mirrors []*mirror.Mirror
	// striping is only for its layouts and FromBytes.
	striping   layout.Striping
	pieceBytes int64
	stepPieces int
	// buffers has one for each piece of a step, made when it is first needed.
	buffers [][]byte

	traffic     []mirror.Traffic
	ownRequests uint64
}

func newCopier(mirrors []*mirror.Mirror, s layout.Striping) copier {
	windowBytes := mirrors[0].WindowBytes
	c := copier{mirrors: mirrors, striping: s, pieceBytes: windowBytes, traffic: make([]mirror.Traffic, len(mirrors))}
	if s.To.ChunkBytes < windowBytes { // so that each column still gets a window
		c.pieceBytes = min(windowBytes*int64(s.To.Columns), largestPieceBytes)
	}
	c.stepPieces = int(max(min(stepBytes, stepWindows*windowBytes, memory.LimitBytes()/16)/c.pieceBytes, 1))
	c.buffers = make([][]byte, c.stepPieces)
	return c
}

func (c *copier) dropBuffers() { clear(c.buffers) }

// clientRequests counts those since the last call. The mirrors count the copier's own too, which keeps their sweeps from
// taking them for idle.
func (c *copier) clientRequests() (count uint64) {
	for i, m := range c.mirrors {
		count += c.traffic[i].Requests(m)
	}
	count, c.ownRequests = count-c.ownRequests, 0
	return count
}

func (c *copier) canZeroFast() bool {
	return !slices.ContainsFunc(c.mirrors, func(m *mirror.Mirror) bool { return !m.CanZeroFast() })
}

// transfer is the part of a piece that falls in one column.
type transfer struct {
	mirror.Request
	column int
	answer blockdev.Waiter
}

// transfersOf makes requests like r for a piece under a layout.
func transfersOf(l layout.Layout, p *piece, r blockdev.Request) (transfers []*transfer) {
	for span := range layout.Settled(l).Spans(p.offset, p.length) {
		t := &transfer{column: span.Column, answer: blockdev.NewWaiter()}
		r.Offset, r.Length, r.Completion = span.ColumnOffset, span.Length, t.answer
		t.Request.Request, transfers = r, append(transfers, t)
	}
	l.Deal(p.offset, [][]byte{p.data}, func(index int, fragment []byte) {
		transfers[index].Buffers = append(transfers[index].Buffers, fragment)
	})
	return transfers
}

func (c *copier) kick() {
	for _, m := range c.mirrors {
		m.Kick()
	}
}

// await returns the first error, or that with which a disk has kept its buffer.
func await(transfers []*transfer) (failure error) {
	for _, t := range transfers {
		if err := <-t.answer; failure == nil || drive.Abandonment(err) != nil {
			failure = err
		}
	}
	return failure
}

// startRead is a prefetch if it has choices, which are by column.
func (c *copier) startRead(index int, p *piece, choices []mirror.Choice) []*transfer {
	if c.buffers[index] == nil {
		c.buffers[index] = blockdev.AlignedBuffer(int(c.pieceBytes))
	}
	p.data = c.buffers[index][:p.length]
	transfers := transfersOf(c.striping.From, p, blockdev.Request{Op: blockdev.OpRead})
	for _, t := range transfers {
		var choice *mirror.Choice
		if c.ownRequests++; choices != nil {
			choice = &choices[t.column]
		}
		c.mirrors[t.column].StartRead(&t.Request, choice)
	}
	return transfers
}

// read fills the pieces as a prefetch, which clients may pass. Each mirror of a pair gets one long extent.
// A prefetch may be called off and gives up easily, so what fails is read again as a client would.
func (c *copier) read(pieces []*piece) (failure error) {
	var choices []mirror.Choice
	started, share := make([][]*transfer, len(pieces)), (len(pieces)+c.mirrors[0].Width-1)/c.mirrors[0].Width
	for i, p := range pieces {
		if i%share == 0 {
			choices = slices.Repeat([]mirror.Choice{{BatchBytes: int64(share) * c.pieceBytes / int64(c.striping.From.Columns)}}, len(c.mirrors))
		}
		if !p.zeros {
			started[i] = c.startRead(i, p, choices)
		}
	}
	c.kick()
	for i, p := range pieces {
		err := await(started[i])
		for tries := 0; failure == nil && err != nil && (tries == 0 || tries < rereads && drive.Abandonment(err) != nil); tries++ {
			if drive.Abandonment(err) != nil {
				c.buffers[i] = nil
			}
			again := c.startRead(i, p, nil)
			c.kick()
			err = await(again)
		}
		failure = cmp.Or(failure, err)
	}
	return failure
}

// write sends the pieces to their new places. That can be repeated, so a last member's absence loses nothing.
func (c *copier) write(pieces []*piece) error {
	var started []*transfer
	cheapZeros := c.canZeroFast()
	for _, p := range pieces {
		// A member that cannot tell where its holes are may have some all the same.
		if cheapZeros && !p.zeros && probe.IsZero(p.data) {
			p.data, p.zeros = nil, true
		}
		r := blockdev.Request{Op: blockdev.OpWrite, Provisional: true}
		if p.zeros {
			r.Op, r.NoHole = blockdev.OpZero, p.allocated
		}
		for _, t := range transfersOf(c.striping.To, p, r) {
			c.ownRequests++
			c.mirrors[t.column].StartWrite(&t.Request)
			started = append(started, t)
		}
	}
	c.kick()
	if err := await(started); err != nil {
		return fmt.Errorf("write: %w", err)
	}
	return nil
}

// flush covers the checksums too.
func (c *copier) flush() error {
	var started []*transfer
	for _, m := range c.mirrors {
		t := &transfer{answer: blockdev.NewWaiter()}
		t.Op, t.Completion = blockdev.OpFlush, t.answer
		m.StartFlush(&t.Request)
		started = append(started, t)
	}
	c.kick()
	if err := await(started); err != nil {
		return fmt.Errorf("flush: %w", err)
	}
	return nil
}
