package writelog

import (
	"math"
	"time"
)

const (
	// A batch is due once batchShare of the ring waits. If more does, batches grow: that gives
	// longer runs and shorter seeks, but room comes back later.
	batchShare = 8
	// A shorter batch is drained once writers have paused for idleTime, or after oldestTime.
	idleTime   = time.Second
	oldestTime = 30 * time.Second
	never      = time.Duration(math.MaxInt64)

	// maxDrainBytes is the most that the drain has in flight.
	maxDrainBytes = 16 << 20
	// Readers of the members count as present for this long after a read.
	readerPresence = 250 * time.Millisecond
)

// pace sizes and times the drain's batches. It bears on speed alone.
type pace struct {
	ringBlocks int64
	// progress moves up to promised as runs end. Only a long batch leaves that short of the cursor.
	progress, promised int64
	waitingAt          time.Duration // since when records have been waiting for a batch
}

func (p *pace) batchBlocks() int64 { return p.ringBlocks / batchShare }

// nextBatchBlocks is the most that the next batch takes. During a long batch, writers get only
// the room that the one before it freed. So a batch is at most twice the last, which leaves
// them half of the drain's pace, and half of what they can fill, which leaves as much for the next.
func (p *pace) nextBatchBlocks(cursor int64) int64 {
	withheldBlocks := cursor - p.promised
	return min(2*(p.batchBlocks()+withheldBlocks), (p.batchBlocks()+pacedBlocks(p.ringBlocks))/2)
}

// promise notes a batch from the cursor to end, and returns the progress that it will give the writers.
// Its own room is freed only at its end, so all beyond batchBlocks is withheld for the next batch.
func (p *pace) promise(cursor, end int64) (blocks int64) {
	blocks = min(end, cursor+p.batchBlocks()) - p.promised
	p.promised, p.waitingAt = p.promised+blocks, 0
	return blocks
}

func (p *pace) batchDueAt(cursor int64, o outlook) time.Duration {
	switch waitingBlocks := o.committed - cursor; {
	case waitingBlocks == 0:
		return never
	case waitingBlocks >= p.batchBlocks() || o.retiring:
		return o.now
	case p.waitingAt == 0:
		p.waitingAt = o.now
	}
	return min(o.lastLogged+idleTime, p.waitingAt+oldestTime)
}

// windowShare is how much of its limits the drain may have in flight. Beside readers that grows
// with the backlog: from one run, at a third of where writers are paced, to all of it there.
func (p *pace) windowShare(o outlook) float64 {
	if o.retiring || o.now >= o.lastVolumeRead+readerPresence {
		return 1
	}
	fullness := float64(o.head-p.progress) / float64(pacedBlocks(p.ringBlocks))
	return min(max((3*fullness-1)/2, 0), 1)
}
