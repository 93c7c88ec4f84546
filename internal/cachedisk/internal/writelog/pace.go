package writelog

import "time"

const (
	// batchShare of the ring is sorted at once. A larger batch gives longer runs, but room
	// comes back later.
	batchShare = 8
	// A shorter batch is drained once writers have paused for idleTime, or after oldestTime.
	idleTime   = time.Second
	oldestTime = 30 * time.Second

	// The most that the drain has in flight.
	maxDrainRuns  = 32
	maxDrainBytes = 16 << 20
	// Readers of the members count as present for this long after a read.
	readerPresence = 250 * time.Millisecond

	shortestRest = time.Second
	longestRest  = time.Minute
)

func (l *Log) batchBlocks() int64 { return l.ring.Blocks / batchShare }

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
	return d.runs == 0 || float64(d.runs) < share*maxDrainRuns && float64(d.runBytes) < share*maxDrainBytes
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
