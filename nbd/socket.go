package nbd

import (
	"bufio"
	"errors"
	"io"
	"net"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"ssrd/internal/base/primed"
	"ssrd/internal/base/spin"
)

const (
	// sendBufferBytes lets whole replies into a Unix socket, whose default of
	// about 200 KiB makes the two sides take turns. TCP tunes itself.
	sendBufferBytes = 1 << 20
	maxVectors      = 1024 // IOV_MAX
	// Every scheduledCallInterval-th system call goes through Go's scheduler.
	// That wakes the runtime's monitor thread, without which a busy goroutine
	// would never be preempted.
	scheduledCallInterval = 64
	tlsRecordBytes        = 16 << 10
)

// socket moves bytes on a connection, for one reader and one writer at a time.
//
// On a plain socket it makes the system calls itself, so that it can write
// without waiting. The calls cannot block, so they bypass Go's scheduler, which
// would take a long copy for a blocked call and wake another thread.
type socket struct {
	conn net.Conn
	raw  rawSocket // nil under TLS, and for other kinds of conn

	reading, writing transfer
	vectors          []unix.Iovec
	records          *bufio.Writer // when raw is nil
	// expectsInput, if set, says whether input is likely to come so soon that it is worth polling for.
	expectsInput   func() bool
	poller         spin.Poller
	sentEarlyBytes int // of the next write, on a primed.Conn
}

// rawSocket is the part of syscall.RawConn that a pacedSocket has too.
type rawSocket interface {
	Read(attempt func(fd uintptr) bool) error
	Write(attempt func(fd uintptr) bool) error
}

// transfer is one system call. Its callback is bound once, as a closure for
// each call would allocate.
type transfer struct {
	trap     uintptr
	address  unsafe.Pointer
	count    int
	wait     bool
	calls    uint
	moved    int
	errno    syscall.Errno
	callback func(fd uintptr) bool
}

func (t *transfer) attempt(fd uintptr) (finished bool) {
	for {
		var moved uintptr
		if t.calls++; t.calls%scheduledCallInterval == 0 {
			moved, _, t.errno = unix.Syscall(t.trap, fd, uintptr(t.address), uintptr(t.count))
		} else {
			moved, _, t.errno = unix.RawSyscall(t.trap, fd, uintptr(t.address), uintptr(t.count))
		}
		if t.moved = int(moved); t.errno != unix.EINTR {
			return t.errno != unix.EAGAIN || !t.wait
		}
	}
}

func (s *socket) attemptRead(fd uintptr) (finished bool) {
	if finished = s.reading.attempt(fd); !finished && s.expectsInput != nil && s.expectsInput() {
		s.poller.Poll(func() bool {
			finished = s.reading.attempt(fd)
			return finished
		})
	}
	return finished
}

func newSocket(conn net.Conn) *socket {
	s := &socket{conn: conn, raw: rawConn(conn)}
	s.reading = transfer{trap: unix.SYS_READ, wait: true, callback: s.attemptRead}
	s.writing = transfer{trap: unix.SYS_WRITEV, callback: s.writing.attempt}
	if _, isPrimed := conn.(primed.Conn); isPrimed {
		s.sentEarlyBytes = len(primed.Prefix)
	}
	if s.raw == nil {
		s.records = bufio.NewWriterSize(conn, tlsRecordBytes)
	}
	return s
}

// rawConn returns the descriptor of a plain socket, or nil. It checks the concrete
// type, since a wrapper may embed a socket and change the bytes that pass.
func rawConn(conn net.Conn) (raw syscall.RawConn) {
	switch conn := conn.(type) {
	case *net.UnixConn:
		raw, _ = conn.SyscallConn()
	case primed.Conn:
		raw, _ = conn.SyscallConn()
	case *net.TCPConn:
		raw, _ = conn.SyscallConn()
	}
	return raw
}

// Read waits for at least one byte.
func (s *socket) Read(p []byte) (int, error) {
	if s.raw == nil || len(p) == 0 {
		return s.conn.Read(p)
	}
	t := &s.reading
	t.address, t.count = unsafe.Pointer(&p[0]), len(p)
	err := s.raw.Read(t.callback)
	t.address = nil
	switch {
	case err != nil:
		return 0, err
	case t.errno != 0:
		return 0, t.errno
	case t.moved == 0:
		return 0, io.EOF
	}
	return t.moved, nil
}

func (s *socket) canWriteWithoutWaiting() bool { return s.raw != nil }

// writeSome sends a prefix of buffers, none of them empty, and returns the rest.
// With wait set, it returns as soon as it has made progress.
func (s *socket) writeSome(buffers [][]byte, wait bool) ([][]byte, error) {
	if s.raw == nil {
		return s.writeRecords(buffers)
	}
	if s.sentEarlyBytes > 0 {
		buffers, s.sentEarlyBytes = skipBytes(buffers, s.sentEarlyBytes), 0
	}
	s.vectors = s.vectors[:0]
	for _, buffer := range buffers[:min(len(buffers), maxVectors)] {
		vector := unix.Iovec{Base: &buffer[0]}
		vector.SetLen(len(buffer))
		s.vectors = append(s.vectors, vector)
	}
	t := &s.writing
	t.address, t.count, t.wait = unsafe.Pointer(&s.vectors[0]), len(s.vectors), wait
	err := s.raw.Write(t.callback)
	clear(s.vectors)
	switch {
	case err != nil:
		return nil, err
	case t.errno == unix.EAGAIN:
		return buffers, nil
	case t.errno != 0:
		return nil, t.errno
	}
	return skipBytes(buffers, t.moved), nil
}

// writeRecords packs small buffers together, since each write is a TLS record.
func (s *socket) writeRecords(buffers [][]byte) ([][]byte, error) {
	n, err := s.records.Write(buffers[0][:min(len(buffers[0]), 4*tlsRecordBytes)])
	if err != nil {
		return nil, err
	}
	if buffers = skipBytes(buffers, n); len(buffers) == 0 {
		err = s.records.Flush()
	}
	return buffers, err
}

// skipBytes shortens the first buffer that remains, in place.
func skipBytes(buffers [][]byte, n int) [][]byte {
	for len(buffers) > 0 && n >= len(buffers[0]) {
		n, buffers = n-len(buffers[0]), buffers[1:]
	}
	if n > 0 {
		buffers[0] = buffers[0][n:]
	}
	return buffers
}

// enlargeUnixSendBuffer ignores failure. Only a privileged process may exceed
// net.core.wmem_max.
func enlargeUnixSendBuffer(conn net.Conn) {
	if raw := rawConn(conn); raw != nil && conn.LocalAddr().Network() == "unix" {
		_ = raw.Control(func(fd uintptr) {
			if unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, sendBufferBytes) != nil {
				_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_SNDBUF, sendBufferBytes)
			}
		})
	}
}

// reset closes conn and discards what it has not delivered. Otherwise TCP keeps
// trying for minutes, and an abandoned write could land on top of newer ones.
func reset(conn net.Conn) {
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	_ = conn.Close()
}

// isHangUp reports whether err only says that the peer has gone.
func isHangUp(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.ErrClosedPipe) ||
		errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
}
