package attach

import (
	"errors"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"ssrd/internal/base/primed"
)

// kernelSendBytes, which Linux doubles, is kept small. The driver sends without
// reclaiming memory, so what it queues comes out of the emergency reserve, and when
// that runs dry it drops the connection.
const kernelSendBytes = 96 << 10

const (
	receiverWait = 10 * time.Second
	receiverPoll = time.Millisecond
)

var errNoRoom = errors.New("the kernel has no lost connection to replace")

// link is our end of a socket pair whose other end is the kernel's.
type link struct {
	conn primed.Conn // the server's
	// socket is a second descriptor, which stays valid when the server closes conn.
	socket *os.File
	idle   atomic.Bool // the link has ended, and its requests are done
	ending sync.Once
}

// offerLink makes a link, lets offer pass its far end to the kernel, and waits until
// the kernel listens on it.
//
// Each socket's receiver is a work item that runs for as long as the socket lives. If
// the kernel needs over 10 ms to start a worker thread, it gives all waiting items to
// one rescuer thread, which never gets past the first. So only one may wait at a time.
func offerLink(offer func(fd int) error) (*link, error) {
	l, farEnd, err := newLink()
	if err != nil {
		return nil, err
	}
	err = offer(farEnd)
	_ = unix.Close(farEnd) // the kernel has its own reference if it took the socket
	if err == nil && l.hasEnded(0) {
		err = errNoRoom // the kernel drops such a socket, and reports success
	}
	if err != nil {
		_, _ = l.conn.Close(), l.socket.Close()
		return nil, err
	}
	for limit := time.Now().Add(receiverWait); !l.hasReceiver() && time.Now().Before(limit); {
		time.Sleep(receiverPoll)
	}
	return l, nil
}

func socketPair() ([2]int, error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	return fds, os.NewSyscallError("socketpair", err)
}

func newLink() (l *link, farEnd int, err error) {
	fds, err := socketPair()
	if err != nil {
		return nil, 0, err
	}
	_ = unix.SetsockoptInt(fds[1], unix.SOL_SOCKET, unix.SO_SNDBUF, kernelSendBytes) // the default will do too
	socket := os.NewFile(uintptr(fds[0]), "kernel")
	var conn net.Conn
	if _, err = socket.WriteString(primed.Prefix); err == nil {
		conn, err = net.FileConn(socket)
	}
	if err != nil {
		return nil, 0, errors.Join(err, socket.Close(), unix.Close(fds[1]))
	}
	return &link{socket: socket, conn: primed.Conn{UnixConn: conn.(*net.UnixConn)}}, fds[1], nil
}

// deadSocket returns a socket whose peer has gone. Its receiver ends at once, which
// leaves the device a lost connection that a link can replace.
func deadSocket() (fd int, err error) {
	fds, err := socketPair()
	if err != nil {
		return 0, err
	}
	_ = unix.Close(fds[0])
	return fds[1], nil
}

// hasReceiver tells whether the byte sent in advance has been read.
func (l *link) hasReceiver() bool {
	var unreadBytes int
	control(l.socket, func(fd int) { unreadBytes, _ = unix.IoctlGetInt(fd, unix.SIOCOUTQ) })
	return unreadBytes == 0
}

// isDraining tells whether the server still works on requests that can get no answer.
func (l *link) isDraining() bool { return !l.idle.Load() && l.hasEnded(0) }

// hasEnded waits for either side to shut the link. A negative timeout is for ever.
func (l *link) hasEnded(timeoutMilliseconds int) bool {
	ended := true
	control(l.socket, func(fd int) {
		for {
			n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}, timeoutMilliseconds)
			if !errors.Is(err, unix.EINTR) {
				ended = n != 0
				return
			}
		}
	})
	return ended
}

// end makes sure that no further request is served, and that no further reply reaches the kernel.
func (l *link) end() {
	l.ending.Do(func() {
		_ = l.conn.Close() // the server may have closed it first
		retire(l.socket)
	})
}

// run serves the link until it ends. The kernel sends a dead link's requests again
// on another, so those still unread are dropped at once: served late, an old write
// could land on top of a newer one.
func (l *link) run(serve func(net.Conn) error) error {
	watched := make(chan struct{})
	go func() {
		defer close(watched)
		l.hasEnded(-1)
		_ = l.conn.Close() // the server may have closed it first
	}()
	err := serve(l.conn)
	l.idle.Store(true)
	l.end()
	<-watched
	return errors.Join(err, l.socket.Close())
}
