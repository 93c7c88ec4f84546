package attach

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

func TestARequestThatIsHalfSentIsReadToItsEnd(t *testing.T) {
	l, farEnd, err := newLink()
	if err != nil {
		t.Fatal(err)
	}
	kernel := os.NewFile(uintptr(farEnd), "far end")
	defer func() { _ = kernel.Close() }()
	sent := make(chan error, 1)
	go func() {
		_, err := kernel.Write(make([]byte, 1<<20)) // far more than the socket holds
		sent <- err
	}()
	control(l.socket, func(fd int) {
		for ready := 0; ready <= 0; {
			ready, _ = unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, -1)
		}
	})
	l.end()
	if err := <-sent; err != nil {
		t.Errorf("the sending was cut short: %v", err)
	}
	if _, err := kernel.Write([]byte{0}); err == nil {
		t.Error("the socket is still open")
	}
	_ = l.socket.Close()
}
