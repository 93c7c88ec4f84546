package cachedisk

import (
	"context"
	"slices"
	"sync"
	"time"

	"ssrd/internal/disk/blockdev"
)

// holdTime is how long requests are held for those in flight, and then how long they are let through before
// the next attempt. One hung member must not stop the clients of the others for good.
const holdTime = 10 * time.Second

// gate passes requests to a target, which changes only while none is in flight.
type gate struct {
	passages sync.Pool

	mu       sync.Mutex
	target   VolumeIO
	inFlight int // requests and kicks
	// quiet is not nil while new requests are held. It is closed, and resting set, once nothing is in flight.
	quiet   chan struct{}
	resting bool
	// held is bounded by what the caller lets be in flight.
	held []func()
}

// passage takes the place of a request's completion, and gives it back.
type passage struct {
	gate    *gate
	request *blockdev.Request
	then    blockdev.Completion
}

func (g *gate) follow(r *blockdev.Request) {
	p, ok := g.passages.Get().(*passage)
	if !ok {
		p = new(passage)
	}
	*p = passage{g, r, r.Completion}
	r.Completion = p
}

// Done implements blockdev.Completion.
func (p *passage) Done(err error) {
	g, then := p.gate, p.then
	p.request.Completion = then
	*p = passage{}
	g.passages.Put(p)
	g.leave()
	then.Done(err)
}

func (g *gate) submit(r *blockdev.Request) {
	g.mu.Lock()
	if g.quiet != nil {
		g.held = append(g.held, func() { g.submit(r) })
		g.mu.Unlock()
		return
	}
	g.inFlight++
	target := g.target
	g.mu.Unlock()
	g.follow(r)
	target.Submit(r)
}

func (g *gate) prefetch(batch []*blockdev.Request) {
	g.mu.Lock()
	if g.quiet != nil {
		kept := slices.Clone(batch)
		g.held = append(g.held, func() { g.prefetch(kept) })
		g.mu.Unlock()
		return
	}
	g.inFlight += len(batch)
	target := g.target
	g.mu.Unlock()
	for _, r := range batch {
		g.follow(r)
	}
	target.Prefetch(batch)
}

// kick goes through while requests are held, since those in flight may need it.
func (g *gate) kick() {
	g.mu.Lock()
	if g.resting {
		g.mu.Unlock()
		return
	}
	g.inFlight++
	target := g.target
	g.mu.Unlock()
	target.Kick()
	g.leave()
}

func (g *gate) leave() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.inFlight--
	g.restIfIdle()
}

func (g *gate) restIfIdle() {
	if g.inFlight == 0 && g.quiet != nil {
		g.resting = true
		close(g.quiet)
	}
}

// redirect waits until nothing is in flight, and sends all later requests to next. It fails only
// if ctx ends. Only one call may run at a time.
func (g *gate) redirect(ctx context.Context, next VolumeIO) error {
	for {
		select {
		case <-g.hold():
			g.release(next)
			return nil
		case <-time.After(holdTime):
		case <-ctx.Done():
		}
		g.release(nil)
		select {
		case <-time.After(holdTime):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

func (g *gate) hold() (quiet <-chan struct{}) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.quiet = make(chan struct{})
	g.restIfIdle()
	return g.quiet
}

// release keeps the target if next is nil.
func (g *gate) release(next VolumeIO) {
	g.mu.Lock()
	if next != nil {
		g.target = next
	}
	held := g.held
	g.quiet, g.resting, g.held = nil, false, nil
	g.mu.Unlock()
	for _, start := range held {
		start()
	}
	g.kick()
}
