package writelog

import "time"

const (
	// A batch is due once batchShare of the ring waits. If more does, batches grow: that gives
	// longer runs and shorter seeks, but room comes back later.
	batchShare = 8
	// A shorter batch is drained once writers have paused for idleTime, or after oldestTime.
	idleTime   = time.Second
	oldestTime = 30 * time.Second

	// The most that the drain has in flight.
	maxDrainBytes = 16 << 20
	// Readers of the members count as present for this long after a read.
	readerPresence = 250 * time.Millisecond

	shortestRest = time.Second
	longestRest  = time.Minute
)

func (l *Log) batchBlocks() int64 { return l.ring.Blocks / batchShare }

// nextBatchBlocks is the most that the next batch takes. During a long batch, writers get only
// the room that the one before it freed. So a batch is at most twice the last, which leaves
// them half of the drain's pace, and half of what they can fill, which leaves as much for the next.
func (l *Log) nextBatchBlocks() int64 {
	withheldBlocks := l.drain.cursor - l.drain.promised
	return min(2*(l.batchBlocks()+withheldBlocks), (l.batchBlocks()+l.pacedBlocks())/2)
}

// promise returns the progress that a batch from the cursor to end will give the writers.
// Its own room is freed only at its end, so all beyond batchBlocks is withheld for the next batch.
func (l *Log) promise(end int64) (blocks int64) {
	d := &l.drain
	blocks = min(end, d.cursor+l.batchBlocks()) - d.promised
	d.promised += blocks
	return blocks
}

// batchIsDue reports whether to begin a batch now. If one will be due later, it sets a timer.
func (l *Log) batchIsDue() bool {
	d := &l.drain
	waitingBlocks := l.committed - d.cursor
	if waitingBlocks == 0 {
		return false
	}
	if waitingBlocks >= l.batchBlocks() || l.condition.retiring {
		return true
	}
	now := l.config.Clock.Now()
	if d.waitingAt == 0 {
		d.waitingAt = now
	}
	due := min(l.lastLogged+idleTime, d.waitingAt+oldestTime)
	if due > now && !d.timerSet {
		d.timerSet = true
		l.after(due-now, func() { d.timerSet = false })
	}
	return due <= now
}

// after runs step under the lock, later.
func (l *Log) after(delay time.Duration, step func()) {
	l.config.Clock.AfterFunc(delay, func() {
		l.mu.Lock()
		step()
		l.advance()
	})
}

// windowOpen reports whether another run may start. Beside readers the window grows with
// the backlog: one run up to a third of where writers are paced, and all of it from there.
func (l *Log) windowOpen() bool {
	d := &l.drain
	share := 1.0
	if !l.condition.retiring && l.config.Clock.Now() < l.lastVolumeRead+readerPresence {
		fullness := float64(l.backlogBlocks()) / float64(l.pacedBlocks())
		share = min(max((3*fullness-1)/2, 0), 1)
	}
	return d.runs == 0 || float64(d.runs) < share*float64(l.config.Limits.DrainRuns) && float64(d.runBytes) < share*maxDrainBytes
}

// rest puts off the next try after a failure, for longer each time.
func (l *Log) rest() {
	d := &l.drain
	if d.resting {
		return
	}
	d.resting, d.restTime = true, min(max(2*d.restTime, shortestRest), longestRest)
	l.after(d.restTime, func() { d.resting = false })
}
