package modeldisk

import (
	"context"
	"errors"
	"net"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"ssrd/internal/base/clock"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/study/diskmodel"
	"ssrd/nbd"
)

// Serve exports a Forgetful hard disk on a Unix socket, in real time, until stop is called.
func Serve(socket string, mechanics diskmodel.Mechanics, dataBytes int64) (stop func() error, err error) {
	var undo []func() error
	undoAll := func() (err error) {
		for i := len(undo) - 1; i >= 0; i-- {
			err = errors.Join(err, undo[i]())
		}
		return err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, undoAll())
		}
	}()
	timer, err := newFineTimer()
	if err != nil {
		return nil, err
	}
	undo = append(undo, timer.Close)
	disk, err := NewForgetful(diskmodel.NewLive(func(clk clock.Clock) blockdev.Device {
		return diskmodel.NewHardDisk(clk, mechanics, MemberBytes(dataBytes))
	}, timer.calling), dataBytes)
	if err != nil {
		return nil, err
	}
	undo = append(undo, disk.Free)
	server, err := nbd.NewServer(backend{disk}, nbd.ServerConfig{SizeBytes: MemberBytes(dataBytes)})
	if err != nil {
		return nil, err
	}
	undo = append(undo, func() error { return server.Shutdown(context.Background()) })
	listener, err := net.Listen("unix", socket)
	if err != nil {
		return nil, err
	}
	go func() { _ = server.Serve(listener) }() // it ends with the shutdown
	return undoAll, nil
}

type backend struct{ blockdev.Device }

func (b backend) Start(r *nbd.Request) {
	request := &blockdev.Request{FUA: r.FUA, Offset: r.Offset, Length: r.Length, Completion: r}
	switch r.Command {
	case nbd.CommandRead:
		request.Op, request.Buffers = blockdev.OpRead, [][]byte{r.Data}
	case nbd.CommandWrite:
		request.Op, request.Buffers = blockdev.OpWrite, [][]byte{r.Data}
	case nbd.CommandFlush:
		request.Op = blockdev.OpFlush
	case nbd.CommandWriteZeroes:
		request.Op = blockdev.OpZero
	case nbd.CommandBlockStatus:
		r.AddExtent(r.Length, false)
		fallthrough
	default:
		r.Done(nil)
		return
	}
	b.Submit(request)
}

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
