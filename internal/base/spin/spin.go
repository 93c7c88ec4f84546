// Package spin waits for what is about to happen without going to sleep. Waking a processor takes
// longer than serving a cached read, so with a shallow queue those wake-ups are most of the time.
package spin

import (
	"runtime"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// pollTime covers a read from an SSD, or a client that has to be woken before it can send.
	pollTime   = 150 * time.Microsecond
	maxSkipped = 255
)

var (
	// Half of the processors may poll at a time, so a lone one never does.
	maxPollers = int32(runtime.GOMAXPROCS(0) / 2)
	pollers    atomic.Int32
)

func begin() bool {
	if pollers.Add(1) > maxPollers {
		end()
		return false
	}
	return true
}

func end() { pollers.Add(-1) }

// For lets a time pass that is too short to sleep for, if a processor can be spared.
func For(length time.Duration) {
	if begin() {
		for began := now(); now()-began < length; {
		}
		end()
	}
}

// Poller is for one goroutine that waits again and again for the same kind of event. After a poll
// in vain it leaves out twice as many as last time. So slow events cost next to nothing.
type Poller struct{ backoff, toSkip int }

// Poll calls happened until that reports true, for a moment at most and perhaps not at all.
// The caller then waits as it would have.
func (p *Poller) Poll(happened func() bool) {
	if p.toSkip > 0 {
		p.toSkip--
		return
	}
	if !begin() {
		return
	}
	defer end()
	for began := now(); ; {
		// Beside a busy process, one yield can outlast the whole poll. A sleeper would have been woken sooner.
		done, late := happened(), now()-began > pollTime
		if late {
			p.toSkip, p.backoff = p.backoff, min(2*p.backoff+1, maxSkipped)
			return
		}
		if done {
			p.backoff /= 2
			return
		}
		// What is waited for may have been woken on this very processor.
		_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
	}
}

// now is the machine's time even in a synctest bubble, whose own would stand still. Tests replace it.
var now = func() time.Duration {
	var t unix.Timespec
	_, _, _ = unix.RawSyscall(unix.SYS_CLOCK_GETTIME, unix.CLOCK_MONOTONIC, uintptr(unsafe.Pointer(&t)), 0)
	return time.Duration(t.Nano())
}
