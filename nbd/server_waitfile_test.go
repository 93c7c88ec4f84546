package nbd

import (
	"errors"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestHangUpBeforeTheFirstWaitEndsIt(t *testing.T) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	must(t, err)
	defer func() { must(t, unix.Close(ends[0])) }()
	readable, err := newSocketWait(ends[0], unix.EPOLLIN)
	must(t, err)
	defer readable.close()
	must(t, unix.Close(ends[1]))

	// Waiting for something else has the runtime's poller take the hang-up's event.
	other, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	must(t, err)
	defer func() { must(t, errors.Join(unix.Close(other[0]), unix.Close(other[1]))) }()
	silent, err := newSocketWait(other[0], unix.EPOLLIN)
	must(t, err)
	defer silent.close()
	must(t, silent.file.SetReadDeadline(time.Now().Add(time.Millisecond)))
	if silent.wait() == nil {
		t.Fatal("a silent socket became readable")
	}

	must(t, readable.file.SetReadDeadline(time.Now().Add(patience)))
	must(t, readable.wait())
}
