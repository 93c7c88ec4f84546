package simulation

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/internal/rig/testdisk"
)

var (
	brokenLinks = situation("connections of active members broken")
)

var wire = binary.BigEndian

// link is one connection from the real remote member to a small NBD server on a test disk.
// Package nbd's server would do, but costs too much to start so often.
type link struct {
	disk    *disk
	conn    net.Conn
	device  blockdev.Device
	replies chan []byte

	// up is set once the member has read its label, and so takes requests.
	up, ended atomic.Bool
	shared    bool // it only reads, and is not a member's
	// changes counts those answered without FUA, and flushed those that a flush has covered.
	changes, flushed atomic.Int64
}

func (l *link) isUp() bool { return !l.shared && l.up.Load() && !l.ended.Load() }

// links are the connections to a disk. ssrd dials from its own goroutines.
type links struct {
	mu   sync.Mutex
	list []*link // its entries are never overwritten, so all needs no copy
}

func (s *links) all() []*link {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.list
}

func (s *links) add(l *link) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.list = append(s.list, l)
}

func (s *links) remove(l *link) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.list = slices.DeleteFunc(slices.Clone(s.list), func(other *link) bool { return other == l })
}

func (w *world) openRemote(d *disk, options member.Options) (blockdev.Device, error) {
	options.Dial = func(context.Context, string) (net.Conn, error) {
		w.mu.Lock()
		defer w.mu.Unlock()
		if d.absent {
			return nil, syscall.ECONNREFUSED
		}
		client, server := net.Pipe()
		const mostReplies = 128 // more than a member has in flight
		l := &link{disk: d, conn: server, shared: options.Shared, device: d.Open(), replies: make(chan []byte, mostReplies)}
		d.links.add(l)
		go l.serve()
		return client, nil
	}
	return member.Open(d.name, options)
}

func (w *world) cutLinks(d *disk) {
	for _, l := range d.links.all() {
		l.ended.Store(true)
		_ = l.conn.Close() // a pipe's never fails
	}
}

// endDeadLinks ends the requests of connections that have ended, and reports whether there
// were any such connections. Their writes land in part.
func (w *world) endDeadLinks() (found bool) {
	for _, d := range w.allDisks {
		for _, l := range slices.Backward(d.links.all()) {
			if l.ended.Load() {
				w.endLink(l)
				d.links.remove(l)
				found = true
			}
		}
	}
	return found
}

func (w *world) endLink(l *link) {
	d := l.disk
	w.logf("  %s: a connection has ended", d.name)
	for _, op := range d.Pending() {
		switch {
		case op.Request.Completion.(*remoteCall).link != l:
		case op.Request.Op == blockdev.OpFlush:
			op.Refuse(testdisk.ErrGone)
		default:
			d.inDoubt = d.inDoubt || op.Request.FUA
			op.Fail(testdisk.ErrGone)
		}
	}
	close(l.replies)
	_ = l.device.Close() // a test disk's never fails
	if d.inDoubt = d.inDoubt || l.changes.Load() > l.flushed.Load(); d.isActive() && d.faulted && !w.stopping {
		w.tally[brokenLinks]++
	}
}

func (l *link) serve() {
	go func() {
		for reply := range l.replies {
			_, _ = l.conn.Write(reply) // the reader notices a closed pipe
		}
	}()
	input := bufio.NewReader(l.conn)
	for err := l.shakeHands(input); err == nil; {
		err = l.serveRequest(input)
	}
	l.ended.Store(true)
	_ = l.conn.Close()
}

// shakeHands offers only the oldest way to choose an export, which is the shortest.
func (l *link) shakeHands(input io.Reader) error {
	const (
		noZeroes                                                  = 2
		hasFlags, canFlush, canFUA, canTrim, canZero, canFastZero = 1, 4, 8, 32, 64, 2048
	)
	if _, err := l.conn.Write(wire.AppendUint16([]byte("NBDMAGICIHAVEOPT"), noZeroes)); err != nil {
		return err
	}
	var flagsAndOption [20]byte // the export's name is empty
	if _, err := io.ReadFull(input, flagsAndOption[:]); err != nil {
		return err
	}
	info, flags := l.device.Info(), uint16(hasFlags|canFlush|canFUA|canTrim|canZero)
	if info.FastZero {
		flags |= canFastZero
	}
	_, err := l.conn.Write(wire.AppendUint16(wire.AppendUint64(nil, uint64(info.SizeBytes)), flags))
	return err
}

var remoteOps = map[uint16]blockdev.Op{0: blockdev.OpRead, 1: blockdev.OpWrite, 3: blockdev.OpFlush, 4: blockdev.OpTrim, 6: blockdev.OpZero}

const replyHeaderBytes = 16

// remoteCall is a request that a link has passed to its disk.
type remoteCall struct {
	link          *link
	request       blockdev.Request
	reply         []byte
	changesBefore int64
}

func (l *link) serveRequest(input io.Reader) error {
	const flagFUA, flagNoHole, flagFast, replyMagic = 1, 2, 16, 0x67446698
	var header [28]byte
	if _, err := io.ReadFull(input, header[:]); err != nil {
		return err
	}
	flags := wire.Uint16(header[4:])
	op, known := remoteOps[wire.Uint16(header[6:])]
	if !known {
		return io.EOF // the client is leaving
	}
	c := &remoteCall{link: l, changesBefore: l.changes.Load()}
	r := &c.request
	*r = blockdev.Request{
		Op: op, FUA: flags&flagFUA != 0, NoHole: flags&flagNoHole != 0, Fast: flags&flagFast != 0,
		Offset: int64(wire.Uint64(header[16:])), Length: int64(wire.Uint32(header[24:])), Completion: c,
	}
	if op == blockdev.OpRead || op == blockdev.OpWrite {
		c.reply = make([]byte, replyHeaderBytes+r.Length)
		r.Buffers = [][]byte{c.reply[replyHeaderBytes:]}
	} else {
		c.reply = make([]byte, replyHeaderBytes)
	}
	wire.PutUint32(c.reply, replyMagic)
	copy(c.reply[8:replyHeaderBytes], header[8:])
	if op == blockdev.OpWrite {
		if _, err := io.ReadFull(input, r.Buffers[0]); err != nil {
			return err
		}
	}
	l.device.Submit(r)
	l.device.Kick()
	return nil
}

func (c *remoteCall) Done(err error) {
	l, r, length := c.link, &c.request, replyHeaderBytes
	switch {
	case l.ended.Load():
		return
	case errors.Is(err, errors.ErrUnsupported):
		wire.PutUint32(c.reply[4:], uint32(syscall.ENOTSUP))
	case err != nil:
		wire.PutUint32(c.reply[4:], uint32(syscall.EIO))
	case r.Op == blockdev.OpRead:
		length = len(c.reply)
		l.up.Store(true)
	case r.Op == blockdev.OpFlush:
		l.flushed.Store(max(l.flushed.Load(), c.changesBefore))
	case !r.FUA:
		l.changes.Add(1)
	}
	l.replies <- c.reply[:length]
}
