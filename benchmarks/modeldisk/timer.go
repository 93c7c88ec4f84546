package modeldisk

import (
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"ssrd/internal/study/diskmodel"
)

// fineTimer is the kernel's. Go's own round a wait up to a millisecond, and a cached write takes 40 µs.
type fineTimer struct {
	*os.File
	raw syscall.RawConn
}

func newFineTimer() (fineTimer, error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return fineTimer{}, os.NewSyscallError("timerfd_create", err)
	}
	file := os.NewFile(uintptr(fd), "timer")
	raw, err := file.SyscallConn()
	return fineTimer{file, raw}, err
}

func (t fineTimer) calling(ring func()) diskmodel.Alarm {
	go func() {
		for expiries := make([]byte, 8); ; ring() {
			if _, err := t.Read(expiries); err != nil {
				return
			}
		}
	}()
	return t
}

// Reset reports false once the timer is closed.
func (t fineTimer) Reset(after time.Duration) bool {
	return nil == t.raw.Control(func(fd uintptr) {
		// Zero would disarm it. Any other time is valid.
		_ = unix.TimerfdSettime(int(fd), 0, &unix.ItimerSpec{Value: unix.NsecToTimespec(int64(max(after, 1)))}, nil)
	})
}
