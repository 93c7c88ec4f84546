package diskmodel

import (
	"sync"
	"time"

	"ssrd/internal/base/clock"
	"ssrd/internal/disk/blockdev"
)

// Alarm calls a function once after each Reset, unless another Reset comes first. A time.Timer is one.
type Alarm interface {
	Reset(after time.Duration) bool
}

// Live is a model disk that keeps to the machine's clock, or a synctest bubble's, and is safe for
// concurrent use. The model has its own clock, so an alarm that rings late does not slow the head.
type Live struct {
	began    time.Time
	slowdown int64

	mu       sync.Mutex
	clock    clock.Virtual
	model    blockdev.Device
	alarm    Alarm
	finished []blockdev.Completion
}

// NewLive builds a disk on which everything takes slowdown times as long, and the alarm that drives it.
func NewLive(model Model, sizeBytes int64, slowdown int, newAlarm func(ring func()) Alarm) *Live {
	l := &Live{began: time.Now(), slowdown: int64(slowdown)}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.model, l.alarm = model.NewDisk(&l.clock, sizeBytes), newAlarm(l.ring)
	return l
}

// GoTimer is an Alarm for a synctest bubble. Outside one it may ring a millisecond late.
func GoTimer(ring func()) Alarm { return time.AfterFunc(0, ring) }

func (l *Live) catchUp() { l.clock.RunUntil(time.Duration(int64(time.Since(l.began)) / l.slowdown)) }

// Info implements blockdev.Device.
func (l *Live) Info() blockdev.Info { return l.model.Info() }

// Close implements blockdev.Device. Requests in flight still finish.
func (l *Live) Close() error { return nil }

// Submit implements blockdev.Device.
func (l *Live) Submit(r *blockdev.Request) {
	timed, then := *r, r.Completion
	timed.Completion = blockdev.CompletionFunc(func(error) { l.finished = append(l.finished, then) })
	l.mu.Lock()
	defer l.mu.Unlock()
	l.catchUp()
	l.model.Submit(&timed)
}

// Kick implements blockdev.Device.
func (l *Live) Kick() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.catchUp()
	l.model.Kick()
	l.setAlarm()
}

func (l *Live) setAlarm() {
	if len(l.finished) > 0 {
		l.alarm.Reset(0)
	} else if due, ok := l.clock.NextDue(); ok {
		l.alarm.Reset(time.Duration(int64(due)*l.slowdown) - time.Since(l.began))
	}
}

func (l *Live) ring() {
	l.mu.Lock()
	l.catchUp()
	finished := l.finished
	l.finished = nil
	l.setAlarm()
	l.mu.Unlock()
	for _, then := range finished {
		then.Done(nil)
	}
}
