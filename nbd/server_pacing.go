package nbd

import (
	"errors"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"ssrd/internal/base/spin"

	"golang.org/x/sys/unix"
)

const (
	// gatherTime is how long requests may pile up while the client has busyBacklogBytes of replies
	// to read, as the kernel counts them. Small ones take it longer than that.
	gatherTime       = 60 * time.Microsecond
	busyBacklogBytes = 48 << 10
)

// pacedSocket is a Unix socket tuned for a busy client.
//
// A client with a deep queue sends a request for each reply that it reads. The
// runtime's poller would wake a thread for both, at the client's expense, and
// requests would be served one by one. So the socket is taken out of the poller
// and raises events only while it is awaited. And as long as the client has many
// replies yet to read, the reader holds back, and then finds a batch.
type pacedSocket struct {
	fd                 int
	readable, writable *waitFile
	readingStopped     atomic.Bool

	mu     sync.Mutex // keeps fd from being closed and reused while cut uses it
	closed bool
}

// newPacedSocket duplicates conn, which the caller then closes.
func newPacedSocket(conn *net.UnixConn) (*pacedSocket, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	p := &pacedSocket{}
	var dupErr error
	err = raw.Control(func(fd uintptr) { p.fd, dupErr = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	if err = errors.Join(err, dupErr); err != nil {
		return nil, err
	}
	var errs [2]error
	p.readable, errs[0] = newSocketWait(p.fd, unix.EPOLLIN)
	p.writable, errs[1] = newSocketWait(p.fd, unix.EPOLLOUT)
	if err := errors.Join(errs[:]...); err != nil {
		p.close()
		return nil, err
	}
	enlargeUnixSendBuffer(conn)
	return p, nil
}

// Read and Write are as in syscall.RawConn.
func (p *pacedSocket) Read(attempt func(fd uintptr) bool) error {
	if p.readingStopped.Load() {
		return os.ErrDeadlineExceeded
	}
	return p.retry(attempt, p.readable)
}

func (p *pacedSocket) Write(attempt func(fd uintptr) bool) error { return p.retry(attempt, p.writable) }

func (p *pacedSocket) retry(attempt func(fd uintptr) bool, ready *waitFile) error {
	for !attempt(uintptr(p.fd)) {
		if err := ready.wait(); err != nil {
			return err
		}
	}
	return nil
}

// gather lets requests pile up for a moment, while the client still has many replies to take.
func (p *pacedSocket) gather() {
	var unreadBytes int32
	_, _, _ = unix.RawSyscall(unix.SYS_IOCTL, uintptr(p.fd), unix.SIOCOUTQ, uintptr(unsafe.Pointer(&unreadBytes)))
	if unreadBytes >= busyBacklogBytes {
		spin.For(gatherTime)
	}
}

// rouse ends the reader's wait early, so that it polls for the request that a reply will bring.
// The event is usually taken by the caller's own thread, which is awake. It may follow close.
func (p *pacedSocket) rouse() {
	_ = p.readable.raw.Control(func(fd uintptr) {
		_ = unix.EpollCtl(int(fd), unix.EPOLL_CTL_MOD, p.fd, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLOUT | unix.EPOLLONESHOT})
	})
}

// stopReading does not shut the socket down, which would fail the client's
// next send and make it give up on the replies that it is owed.
func (p *pacedSocket) stopReading() {
	p.readingStopped.Store(true)
	_ = p.readable.file.SetReadDeadline(time.Unix(1, 0))
}

func (p *pacedSocket) cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.closed {
		_ = unix.Shutdown(p.fd, unix.SHUT_RDWR)
	}
}

// close needs reading and writing to have ended.
func (p *pacedSocket) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closed = true
	p.readable.close()
	p.writable.close()
	_ = unix.Close(p.fd)
}
