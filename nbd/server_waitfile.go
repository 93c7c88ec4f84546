package nbd

import (
	"errors"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// waitFile is a descriptor that becomes readable once each time it is armed,
// and on which one goroutine can park.
type waitFile struct {
	file     *os.File
	raw      syscall.RawConn
	arm      func(fd uintptr) syscall.Errno
	consume  func(fd uintptr) (fired bool)
	callback func(fd uintptr) bool // step, bound once

	armed bool
	errno syscall.Errno
}

// newSocketWait stands between a socket and the runtime's poller, and passes
// events on only during a wait.
func newSocketWait(socket int, events uint32) (*waitFile, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	if err := unix.EpollCtl(fd, unix.EPOLL_CTL_ADD, socket, &unix.EpollEvent{Events: unix.EPOLLONESHOT}); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	wanted, happened := &unix.EpollEvent{Events: events | unix.EPOLLONESHOT}, new(unix.EpollEvent)
	w := &waitFile{}
	w.arm = func(fd uintptr) syscall.Errno {
		_, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_CTL, fd, unix.EPOLL_CTL_MOD, uintptr(socket), uintptr(unsafe.Pointer(wanted)), 0, 0)
		return errno
	}
	w.consume = func(fd uintptr) bool {
		count, _, _ := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, fd, uintptr(unsafe.Pointer(happened)), 1, 0, 0, 0)
		return count != 0
	}
	return w.open(fd)
}

func (w *waitFile) open(fd int) (*waitFile, error) {
	if err := unix.SetNonblock(fd, true); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	w.file, w.callback = os.NewFile(uintptr(fd), "nbd"), w.step
	err := w.file.SetDeadline(time.Time{}) // It fails if the poller did not take the file.
	if err == nil {
		w.raw, err = w.file.SyscallConn()
	}
	if err != nil {
		return nil, errors.Join(err, w.file.Close())
	}
	return w, nil
}

// step is the callback of RawConn.Read. It arms the descriptor here, because Read
// first discards earlier events and would lose one that was armed before it.
func (w *waitFile) step(fd uintptr) (finished bool) {
	if w.armed {
		return w.consume(fd)
	}
	w.armed, w.errno = true, w.arm(fd)
	// An event from before the wait, such as a hang-up, is already queued, and arming does not announce it again.
	return w.errno != 0 || w.consume(fd)
}

func (w *waitFile) wait() error {
	w.armed = false
	if err := w.raw.Read(w.callback); err != nil {
		return err
	}
	if w.errno != 0 {
		return w.errno
	}
	return nil
}

// close does nothing if w is nil.
func (w *waitFile) close() {
	if w != nil {
		_ = w.file.Close()
	}
}
