// Package outbox keeps a program's logger and event handler off the data path. They are called
// in order on a goroutine of their own, so one that blocks holds up no I/O.
package outbox

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

const (
	// maxWaiting bounds each queue. What does not fit is dropped, and the log says so.
	maxWaiting = 1024
	// drainTime is how long a stop waits for a handler that blocks.
	drainTime = 2 * time.Second
)

// Outbox is safe for concurrent use. It has goroutines only while there is something to deliver.
type Outbox struct {
	// Logger never blocks.
	Logger          *slog.Logger
	records, events queue
}

// New returns an Outbox whose Logger leads to the given one.
func New(logger *slog.Logger) *Outbox {
	o := new(Outbox)
	o.Logger = slog.New(handler{logger.Handler(), &o.records})
	o.records.onDropped = func(count int) { logger.Warn("dropped log records while the logger was blocked", "count", count) }
	o.events.onDropped = func(count int) { o.Logger.Warn("dropped events while their handler was blocked", "count", count) }
	return o
}

// Events returns a function that never blocks, and leads to handle.
func Events[Event any](o *Outbox, handle func(Event)) func(Event) {
	return func(e Event) { o.events.post(func() { handle(e) }) }
}

// Drain waits a moment for what has not been delivered yet.
func (o *Outbox) Drain() {
	ctx, cancel := context.WithTimeout(context.Background(), drainTime)
	defer cancel()
	o.events.await(ctx)
	o.records.await(ctx)
}

type queue struct {
	onDropped func(count int)

	mu      sync.Mutex
	waiting []func()
	dropped int
	// idle is nil unless a goroutine is delivering, which closes it when it ends.
	idle chan struct{}
}

func (q *queue) post(call func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.waiting) == maxWaiting {
		q.dropped++
		return
	}
	if q.waiting = append(q.waiting, call); q.idle == nil {
		q.idle = make(chan struct{})
		go func() {
			for call := q.next(); call != nil; call = q.next() {
				call()
			}
		}()
	}
}

func (q *queue) next() (call func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	switch dropped := q.dropped; {
	case len(q.waiting) > 0:
		call, q.waiting = q.waiting[0], q.waiting[1:]
	case dropped > 0:
		call, q.dropped = func() { q.onDropped(dropped) }, 0
	default:
		close(q.idle)
		q.idle, q.waiting = nil, nil
	}
	return call
}

func (q *queue) await(ctx context.Context) {
	q.mu.Lock()
	idle := q.idle
	q.mu.Unlock()
	if idle != nil {
		select {
		case <-idle:
		case <-ctx.Done():
		}
	}
}

type handler struct {
	slog.Handler
	queue *queue
}

func (h handler) Handle(ctx context.Context, record slog.Record) error {
	record = record.Clone()
	h.queue.post(func() { _ = h.Handler.Handle(ctx, record) }) // there is nowhere to report a failure
	return nil
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return handler{h.Handler.WithAttrs(attrs), h.queue}
}

func (h handler) WithGroup(name string) slog.Handler {
	return handler{h.Handler.WithGroup(name), h.queue}
}
