package member

import (
	"os"

	"ssrd/internal/base/spin"

	"golang.org/x/sys/unix"
)

// submitter is a batch with a goroutine of its own to submit it, which can afford to
// wait in the kernel. It ends with its engine.
type submitter struct {
	batch
	wakeUp chan struct{}
}

func (e *engine) newSubmitter() *submitter {
	s := &submitter{wakeUp: make(chan struct{}, 1)}
	go func() {
		for {
			select {
			case <-s.wakeUp:
				e.start(&s.batch)
			case <-e.stopped:
				return
			}
		}
	}()
	return s
}

// reader submits the reads of files. Besides a submitter's goroutine it has one that waits
// in Go's poller for the bell. A channel wakes another thread, which a batch can afford but
// a lone read cannot. The bell is usually answered by the ringer's thread, once that is idle.
type reader struct {
	*submitter
	bell *os.File // an eventfd, or nil if none could be had
}

// ring adds one to an eventfd. It is never changed.
var ring = [8]byte{1}

func (e *engine) newReader() *reader {
	r := &reader{submitter: e.newSubmitter()}
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return r
	}
	r.bell = os.NewFile(uintptr(fd), "bell")
	go func() {
		if raw, err := r.bell.SyscallConn(); err == nil {
			var poller spin.Poller
			_ = raw.Read(func(uintptr) bool { // fails only by Close
				e.start(&r.batch)
				e.awaitLoneRead(&poller, &r.batch)
				return false
			})
		}
	}()
	go func() {
		<-e.stopped
		_ = r.bell.Close() // holds no data
	}()
	return r
}

// awaitLoneRead keeps this thread awake until the only request in the kernel is done, or a batch
// has more work. It is then the one that finds the completion.
func (e *engine) awaitLoneRead(poller *spin.Poller, b *batch) {
	if e.retain() {
		poller.Poll(func() bool { return e.busySlots.Load() != 1 || e.context.hasEvents() || b.pending.Load() })
		e.release()
	}
}

func (r *reader) kick(isLone bool) {
	if isLone && r.bell != nil && r.pending.Load() {
		if _, err := r.bell.Write(ring[:]); err == nil {
			return
		}
	}
	r.wake()
}

// readerOf returns the reader for a file. In spite of RWF_NOWAIT, io_submit
// sleeps while the queue of the disk under a file is full. Files that wait for the same
// queue share a reader, and so a batch. It needs e.mu.
func (e *engine) readerOf(queue string) *reader {
	if queue == "" {
		return e.newReader()
	}
	if e.readers[queue] == nil {
		e.readers[queue] = e.newReader()
	}
	return e.readers[queue]
}

func (s *submitter) wake() {
	if s.pending.Load() {
		select {
		case s.wakeUp <- struct{}{}:
		default:
		}
	}
}
