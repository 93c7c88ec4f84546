package writelog

import (
	"sync"

	"ssrd/internal/base/rangelock"
	"ssrd/internal/disk/blockdev"
)

// guard is the log's lock, with the work that waits for its release.
type guard struct {
	sync.Mutex
	// advance takes every step that has become possible, and releases the lock.
	advance func()
	actions []func()
	// blocks order the drain and the changes that overwrite what it would write.
	blocks rangelock.Table
}

func (g *guard) later(action func()) { g.actions = append(g.actions, action) }

func (g *guard) answer(completion blockdev.Completion, err error) {
	g.later(func() { completion.Done(err) })
}

// release unlocks, and does the work that waited. It reports whether there was any.
func (g *guard) release() bool {
	actions := g.actions
	g.actions = nil
	g.Unlock()
	for _, action := range actions {
		action()
	}
	return len(actions) > 0
}

// do runs step under the lock, and then advances.
func (g *guard) do(step func()) {
	g.Lock()
	step()
	g.advance()
}

// locked returns a Completion that does step.
func (g *guard) locked(step func(err error)) blockdev.CompletionFunc {
	return func(err error) { g.do(func() { step(err) }) }
}

type grantFunc func()

func (f grantFunc) Granted() { f() }

// claimBlocks calls granted, without the lock, once earlier claims on [first, end) are gone.
func (g *guard) claimBlocks(claim *rangelock.Lock, first, end int64, granted grantFunc) {
	*claim = rangelock.Lock{Start: first * blockBytes, End: end * blockBytes, Holder: granted}
	if g.blocks.Acquire(claim) {
		g.later(granted)
	}
}

func (g *guard) releaseBlocks(claim *rangelock.Lock) {
	for _, holder := range g.blocks.Release(claim, nil) {
		g.later(holder.Granted)
	}
}
