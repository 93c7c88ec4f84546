package attach

import (
	"errors"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// From Linux 6.14, a worker finishes sending a write that a signal has interrupted. If the socket is
// shut before that, the write fails, where any other request would be sent again to the next server. So
// a socket is shut only once the kernel has gone quiet, as it must when it gets no more replies.
const (
	quietTime = 250 * time.Millisecond
	// retireTime ends before a request of a planned stop is late, which makes the kernel shut the socket itself.
	retireTime = 3 * time.Second
)

// retire reads and drops the kernel's requests until none comes, and then shuts the socket.
func retire(socket *os.File) {
	control(socket, func(fd int) {
		dropped := make([]byte, 256<<10)
		for limit := time.Now().Add(retireTime); time.Now().Before(limit); {
			ready, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, int(quietTime.Milliseconds()))
			if ready > 0 {
				ready, _, err = unix.Recvfrom(fd, dropped, unix.MSG_DONTWAIT)
			}
			if ready <= 0 && !errors.Is(err, unix.EINTR) && !errors.Is(err, unix.EAGAIN) {
				break
			}
		}
		_ = unix.Shutdown(fd, unix.SHUT_RDWR)
	})
}

// Retire ends the connections that Config.Keep was given by a server that has died, and closes the files.
// Until then the kernel takes them for live, and the device can be neither resumed nor disconnected.
func Retire(sockets []*os.File) {
	var retiring sync.WaitGroup
	for _, socket := range sockets {
		retiring.Go(func() {
			retire(socket)
			_ = socket.Close()
		})
	}
	retiring.Wait()
}

// control avoids File.Fd, which can put the socket, and every copy of it, in blocking mode.
func control(socket *os.File, use func(fd int)) {
	if raw, err := socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { use(int(fd)) }) // fails only once closed
	}
}
