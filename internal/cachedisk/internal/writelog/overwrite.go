package writelog

import (
	"errors"

	"ssrd/internal/base/rangelock"
	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
)

// startOverwrite sends a change straight to the volume although the log holds some of its
// blocks. It waits for the drain to leave them, saves what it does not cover of its edge
// blocks, is made durable on the members, and then cancels the blocks in the log.
func (in *intake) startOverwrite(c *change) {
	in.reservedBlocks++
	claim := new(rangelock.Lock)
	in.guard.claimBlocks(claim, c.first, c.end, func() {
		in.overwrite(c, in.guard.locked(func(err error) {
			in.reservedBlocks--
			in.guard.releaseBlocks(claim)
			in.finishOverwrite(c, err)
		}))
	})
}

// overwrite is called without the lock.
func (in *intake) overwrite(c *change, done blockdev.Completion) {
	in.guard.Lock()
	edges := in.partialEdges(c)
	in.guard.Unlock()
	join := payload.NewJoin(func(err error) {
		switch err = in.mover.unlessFreed(err, edges); {
		case errors.Is(err, errFreed):
			in.overwrite(c, done)
		case err != nil:
			done.Done(err)
		default: // once the blocks are cancelled, nothing would bring back their flushed content
			durable := *c.request
			durable.FUA, durable.Completion = true, done
			in.mover.volume.Submit(&durable)
			in.mover.volume.Kick()
		}
	})
	for _, e := range edges {
		saved := join.Piece()
		in.mover.writeOut([]entry{e}, durably, func(written []entry, err error) {
			if err == nil && len(written) > 0 {
				err = written[0].fault()
			}
			saved(err)
		})
	}
	join.Seal()
}

func (in *intake) finishOverwrite(c *change, err error) {
	if err != nil || c.request.Op == blockdev.OpTrim { // the members may have ignored a trim, and its FUA
		in.flusher.bypassed.done++
	}
	if err != nil || in.condition.finished.Load() {
		in.guard.answer(c.request.Completion, err)
		return
	}
	if c.request.Op == blockdev.OpWrite {
		in.stats.BypassedBytes += c.request.Length
	}
	in.index.removeRange(c.first, c.end)
	if in.condition.broken {
		in.waiting.Push(&c.node, c)
	} else {
		in.append(c, cancelRecord)
	}
}
