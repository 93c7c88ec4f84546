package member

import (
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"ssrd/internal/disk/blockdev"
)

const (
	// slotsPerPort is how many requests one member may have in the kernel. Each has
	// its own share, so one that hangs cannot use up the context.
	slotsPerPort = 128
	// maxBatch is how many requests go in one system call, or come out in one go.
	maxBatch = 64
	// noAIOVariable, when set, sends all requests to the workers.
	noAIOVariable = "SSRD_NO_AIO"
)

// engine is the AIO context that the members of a Set share.
type engine struct {
	context   *aioContext
	users     atomic.Int64 // ports, and OpenAll while it runs
	busySlots atomic.Int64
	shared    batch // for block devices, submitted by whoever kicks
	stopped   chan struct{}

	mu      sync.Mutex // guards the slots, batches and ports too
	slots   []slot
	ports   int
	readers map[string]*reader // by the disk under the files
}

// slot is the room for one request in the kernel.
type slot struct {
	control aioControl
	iovecs  []unix.Iovec
	request *blockdev.Request
	port    *port
}

// batch is requests that are ready for io_submit.
type batch struct {
	pending  atomic.Bool // lets an idle Kick skip the lock
	controls fifo[*aioControl]
}

func (b *batch) add(s *slot) {
	b.controls.push(&s.control)
	b.pending.Store(true)
}

// newEngine returns nil where the workers have to do everything.
func newEngine(members int, logger *slog.Logger) *engine {
	if value := os.Getenv(noAIOVariable); members == 0 || value != "" && value != "0" {
		return nil
	}
	context, err := newAIOContext(members * slotsPerPort)
	if err != nil {
		logger.Warn("Linux AIO is not available, so members are driven by threads, which is slower", "error", err)
		return nil
	}
	e := &engine{context: context, slots: make([]slot, members*slotsPerPort)}
	e.stopped, e.readers = make(chan struct{}), map[string]*reader{}
	e.users.Store(1)
	go context.watch(e.drain)
	return e
}

// retain keeps the context until a release. It reports false if that is too late.
func (e *engine) retain() bool {
	for users := e.users.Load(); users > 0; users = e.users.Load() {
		if e.users.CompareAndSwap(users, users+1) {
			return true
		}
	}
	return false
}

func (e *engine) release() {
	if e.users.Add(-1) == 0 {
		e.context.stop()
		close(e.stopped)
	}
}

// start hands a batch to the kernel.
func (e *engine) start(b *batch) {
	var room [maxBatch]*aioControl
	for b.pending.Load() {
		controls := room[:0]
		e.mu.Lock()
		for b.controls.len() > 0 && len(controls) < maxBatch {
			controls = append(controls, b.controls.pop())
		}
		b.pending.Store(b.controls.len() > 0)
		e.mu.Unlock()
		e.submit(controls)
	}
}

func (e *engine) submit(controls []*aioControl) {
	for len(controls) > 0 {
		taken := e.context.submit(controls)
		if taken == 0 {
			// The blocking call will do the work, or report the reason.
			e.mu.Lock()
			s := &e.slots[controls[0].tag]
			port := s.port
			port.toWorkers(s)
			e.mu.Unlock()
			port.lane.wake()
			taken = 1
		}
		controls = controls[taken:]
	}
}

// outcome is what is left to do about an event once the lock is released.
type outcome struct {
	port    *port
	request *blockdev.Request // nil if it is being tried again
	err     error
}

func (e *engine) drain() {
	var events [maxBatch]aioEvent
	var outcomes [maxBatch]outcome
	for {
		reaped := e.context.reap(events[:])
		if len(reaped) == 0 {
			return
		}
		e.mu.Lock()
		for i, event := range reaped {
			outcomes[i] = e.slots[event.tag].settle(event.result)
		}
		e.mu.Unlock()
		for _, o := range outcomes[:len(reaped)] {
			o.port.lane.wake()
			if o.request != nil {
				o.port.device.finish(o.request, o.err)
			}
		}
	}
}

// settle acts on the kernel's answer. Trying again repeats the whole request,
// which is harmless while the device still owns the buffers.
func (s *slot) settle(result int64) outcome {
	done := outcome{port: s.port, request: s.request}
	errno := unix.Errno(max(-result, 0))
	switch {
	case result == s.request.Length:
	case s.control.rwFlags != 0 && (errno == unix.EAGAIN || errno == unix.EOPNOTSUPP):
		s.control.rwFlags = 0
		s.port.lane.add(s)
		return outcome{port: s.port}
	case result >= 0, errno == unix.EAGAIN, errno == unix.EINTR:
		s.port.toWorkers(s)
		return outcome{port: s.port}
	default:
		done.err = errno
	}
	s.port.vacate(s)
	return done
}

// fill describes a request to the kernel.
func (s *slot) fill(r *blockdev.Request) {
	s.request, s.iovecs = r, s.iovecs[:0]
	for _, buffer := range r.Buffers {
		iovec := unix.Iovec{Base: unsafe.SliceData(buffer)}
		iovec.SetLen(len(buffer))
		s.iovecs = append(s.iovecs, iovec)
	}
	c := &s.control
	c.opcode, c.rwFlags = aioReadVector, 0
	if r.Op == blockdev.OpWrite {
		c.opcode = aioWriteVector
	}
	c.iovecs, c.count = uint64(uintptr(unsafe.Pointer(&s.iovecs[0]))), uint64(len(s.iovecs))
	c.offset = r.Offset
}
