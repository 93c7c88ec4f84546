package cachedisk

import (
	"log/slog"
	"time"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/cachedisk/internal/writelog"
	"ssrd/raid"
)

// The events of cache disks. Their Slot is -1.
const (
	// EventDiskFailed is for a cache disk that has failed or is worn, or that a start had to do without.
	EventDiskFailed raid.EventKind = "cache-disk-failed"
	// EventLogStuck is for a write log that cannot be drained.
	EventLogStuck raid.EventKind = "cache-log-stuck"
	// EventLogBadBlocks is for a write log that has begun to carry blocks which it cannot give to the members.
	EventLogBadBlocks raid.EventKind = "cache-log-bad-blocks"
	// EventLogDrained is for a write log that has gone out of service with the array running.
	EventLogDrained raid.EventKind = "cache-log-drained"
)

const (
	// markRetryTime is the pause after the members have failed to store a mark.
	markRetryTime = 5 * time.Second
	// The log's tail goes into the mark at most this often, since that costs each member a seek.
	tailMarkPeriod = 10 * time.Second
)

// keeper is the goroutine that answers faults. It tells the operator, changes the members'
// mark, and only then lets the log go on without what the mark no longer counts.
type keeper struct {
	// Writes wait for this goroutine, so logger and onEvent must not block.
	logger  *slog.Logger
	onEvent func(raid.Event)
	policy  *faultPolicy
	wakeUp  chan struct{}
	// stopping is closed to end the goroutine, and stopped when it has ended.
	stopping, stopped chan struct{}
	// turn is held by whoever uses the rest.
	turn chan struct{}

	set                              *diskSet
	log                              *writelog.Log // or nil
	reportedDisks                    map[*disk]DiskState
	reportedStuck, reportedBadBlocks bool
	tailMarkedAt                     time.Time
	// closing is set once the log is drained only because the array stops, or its cache disks change.
	closing bool
}

func newKeeper(logger *slog.Logger, onEvent func(raid.Event)) *keeper {
	return &keeper{
		logger: logger, onEvent: onEvent, wakeUp: make(chan struct{}, 1), turn: make(chan struct{}, 1),
		stopping: make(chan struct{}), stopped: make(chan struct{}), reportedDisks: map[*disk]DiskState{},
	}
}

func (k *keeper) wake() {
	select {
	case k.wakeUp <- struct{}{}:
	default:
	}
}

func (k *keeper) takeTurn() (done func()) {
	k.turn <- struct{}{}
	return func() { <-k.turn }
}

func (k *keeper) setClosing(closing bool) {
	defer k.takeTurn()()
	k.closing = closing
}

// start deals with what is wrong already, before any request can come.
func (k *keeper) start(set *diskSet, log *writelog.Log) {
	k.set, k.log = set, log
	go k.run(k.reconcile())
}

func (k *keeper) run(retry <-chan time.Time) {
	defer close(k.stopped)
	for {
		select {
		case <-k.stopping:
			return
		case <-k.wakeUp:
		case <-retry:
		}
		retry = k.reconcile()
	}
}

func (k *keeper) stop() {
	close(k.stopping)
	<-k.stopped
}

// reconcile acts on the state of the disks and the log. It returns when to try again, or nil.
func (k *keeper) reconcile() (retry <-chan time.Time) {
	defer k.takeTurn()()
	k.reportDisks()
	if k.log == nil || k.log.State().Finished {
		return nil
	}
	if !k.set.allSound() {
		k.log.Retire()
	}
	if k.log.State().NeedsExclusion {
		k.excludeFailed()
	}
	if state := k.log.State(); state.Drained {
		if err := k.set.dropLog(state.Broken); err != nil {
			k.log.Stall(err)
			retry = time.After(markRetryTime)
		} else {
			k.log.Finish()
			k.policy.copies.end()
			k.reportDrained()
		}
	} else if state.Tail > k.set.mark.LogTail && !state.Broken {
		retry = k.markTail(state.Tail)
	}
	k.reportStuck()
	k.reportBadBlocks()
	return retry
}

// markTail lets a start tell if the members or the cache disks have gone back in time.
// Writes to the members wait for it, and logged ones do not. It returns when to try again, or nil.
func (k *keeper) markTail(tail int64) (retry <-chan time.Time) {
	if early := time.Until(k.tailMarkedAt.Add(tailMarkPeriod)); early > 0 {
		return time.After(early)
	}
	k.tailMarkedAt = time.Now()
	mark := k.set.mark
	if mark.LogTail = tail; k.set.setMark(mark) != nil {
		return time.After(tailMarkPeriod)
	}
	k.log.NoteMarked(tail)
	return nil
}

// excludeFailed is put off for as long as it can be. Until then, a start can use either disk.
func (k *keeper) excludeFailed() {
	mark := k.set.mark
	mark.Disks &= k.set.writableBits()
	if mark == k.set.mark || mark.Disks == 0 {
		return
	}
	var failed []*disk
	for _, d := range k.set.disks {
		if d.current && mark.Disks&d.bit() == 0 {
			failed = append(failed, d)
		}
	}
	if err := k.set.setMark(mark); err != nil {
		k.log.Break()
		return
	}
	for _, d := range failed {
		k.log.Exclude(d.drive)
	}
}

func (k *keeper) reportDisks() {
	for _, d := range k.set.disks {
		status := d.status()
		if status.State == DiskActive || status.State == k.reportedDisks[d] {
			continue
		}
		k.reportedDisks[d] = status.State
		k.logger.Warn("going on without a cache disk", "disk", d.name, "state", string(status.State), "problem", status.Problem)
		k.onEvent(raid.Event{Kind: EventDiskFailed, Slot: -1, Disk: d.name, Detail: status.Problem})
	}
}

func (k *keeper) reportStuck() {
	cause := k.log.State().Stuck
	if cause != nil && !k.reportedStuck {
		k.logger.Error("the write log cannot be drained, and will be tried again", "error", cause)
		k.onEvent(raid.Event{Kind: EventLogStuck, Slot: -1, Detail: cause.Error()})
	} else if cause == nil && k.reportedStuck {
		k.logger.Info("the write log is no longer stuck")
	}
	k.reportedStuck = cause != nil
}

func (k *keeper) reportBadBlocks() {
	stats := k.log.Stats()
	if stats.BadBytes > 0 && !k.reportedBadBlocks {
		detail := bytesize.Format(stats.BadBytes) + " in the write log cannot reach the members; ssrd status lists the blocks"
		k.logger.Error("the write log has bad blocks, and keeps them until they are overwritten", "detail", detail)
		k.onEvent(raid.Event{Kind: EventLogBadBlocks, Slot: -1, Detail: detail})
	}
	k.reportedBadBlocks = stats.BadBytes > 0
}

func (k *keeper) reportDrained() {
	if k.closing {
		return
	}
	const detail = "the members hold all data, and writes now go straight to them"
	k.logger.Info("the write log is drained", "detail", detail)
	k.onEvent(raid.Event{Kind: EventLogDrained, Slot: -1, Detail: detail})
}
