package member

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// From linux/aio_abi.h and fs/aio.c.
const (
	aioReadVector  = 7
	aioWriteVector = 8
	aioFlagEventfd = 1
	aioRingMagic   = 0xa10a10a1
)

// aioControl is struct iocb on a little-endian machine.
type aioControl struct {
	tag     uint64
	_       uint32
	rwFlags uint32
	opcode  uint16
	_       int16
	fd      uint32
	iovecs  uint64
	count   uint64
	offset  int64
	_       uint64
	flags   uint32
	eventfd uint32
}

// aioEvent is struct io_event.
type aioEvent struct {
	tag    uint64
	_      uint64
	result int64 // bytes, or a negated errno
	_      int64
}

// aioRing is struct aio_ring, which the kernel maps at the address that names a
// context. Events follow it. Reading them there saves a system call a batch.
type aioRing struct {
	_            uint32
	capacity     uint32
	head, tail   atomic.Uint32
	magic        uint32
	_            uint32
	incompatible uint32
	headerBytes  uint32
}

// aioContext is a Linux AIO context that signals an eventfd.
type aioContext struct {
	ring    *aioRing
	events  []aioEvent
	signal  *os.File
	eventfd uint32
}

func newAIOContext(capacity int) (*aioContext, error) {
	c := &aioContext{}
	if _, _, errno := syscall.Syscall(unix.SYS_IO_SETUP, uintptr(capacity), uintptr(unsafe.Pointer(&c.ring)), 0); errno != 0 {
		return nil, fmt.Errorf("io_setup (see the sysctl fs.aio-max-nr): %w", errno)
	}
	if c.ring.magic != aioRingMagic || c.ring.incompatible != 0 || uintptr(c.ring.headerBytes) != unsafe.Sizeof(*c.ring) {
		c.destroy()
		return nil, errors.New("the kernel's AIO ring has an unknown layout")
	}
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		c.destroy()
		return nil, fmt.Errorf("eventfd: %w", err)
	}
	c.signal, c.eventfd = os.NewFile(uintptr(fd), "aio"), uint32(fd)
	c.events = unsafe.Slice((*aioEvent)(unsafe.Add(unsafe.Pointer(c.ring), c.ring.headerBytes)), c.ring.capacity)
	return c, nil
}

// submit returns how many controls the kernel took. It stops at one it refuses.
func (c *aioContext) submit(controls []*aioControl) int {
	n, _, errno := syscall.Syscall(unix.SYS_IO_SUBMIT,
		uintptr(unsafe.Pointer(c.ring)), uintptr(len(controls)), uintptr(unsafe.Pointer(&controls[0])))
	if errno != 0 {
		return 0
	}
	return int(n)
}

func (c *aioContext) hasEvents() bool { return c.ring.head.Load() != c.ring.tail.Load() }

// reap moves finished events into the buffer. Only one goroutine may call it.
func (c *aioContext) reap(buffer []aioEvent) []aioEvent {
	head, tail, n := c.ring.head.Load(), c.ring.tail.Load(), 0
	for ; head != tail && n < len(buffer); n++ {
		buffer[n] = c.events[head]
		if head++; head == c.ring.capacity {
			head = 0
		}
	}
	c.ring.head.Store(head)
	return buffer[:n]
}

// watch calls drain whenever there may be events, until stop. It parks in Go's
// poller, so that one thread can serve both sockets and disks. The poller is
// edge-triggered and every completion is an edge, so the eventfd is never read.
func (c *aioContext) watch(drain func()) {
	if raw, err := c.signal.SyscallConn(); err == nil {
		_ = raw.Read(func(uintptr) bool { drain(); return false }) // fails only by stop
	}
	_ = c.signal.Close() // holds no data
	c.destroy()
}

// stop ends watch. Unlike closing, it may be called from inside drain.
func (c *aioContext) stop() {
	_ = c.signal.SetReadDeadline(time.Unix(1, 0)) // an eventfd can always be polled
}

func (c *aioContext) destroy() {
	_, _, _ = syscall.Syscall(unix.SYS_IO_DESTROY, uintptr(unsafe.Pointer(c.ring)), 0, 0)
}
