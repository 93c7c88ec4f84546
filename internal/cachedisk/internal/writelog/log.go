package writelog

import (
	"cmp"
	"sync"
	"sync/atomic"
	"time"

	"ssrd/internal/base/clock"
	"ssrd/internal/base/list"
	"ssrd/internal/base/rangelock"
	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
)

// Volume is where the log drains to. A request may complete inside Submit.
type Volume interface {
	blockdev.Submitter
	Prefetch(batch []*blockdev.Request)
}

// Disk is a cache disk. A request may complete inside Submit, and may end with a
// *blockdev.AbandonedError. After a write or flush has failed, the log waits for its owner to
// call Exclude or Break.
type Disk interface {
	blockdev.Submitter
	// HeaderWrite changes the disk's header, and returns the request that stores it durably.
	HeaderWrite(change func(*header.Header)) blockdev.Request
	// Troubled reports whether the disk has failed or is worn.
	Troubled() bool
	// NoteBadRead counts a read that gave wrong bytes.
	NoteBadRead()
	// Fail stops writes to the disk.
	Fail(cause error)
}

// Limits are lowered by tests, so that a tiny volume reaches them. Zero means the default.
type Limits struct {
	// BypassWriteBytes is the shortest write that may go past the log, once its stream has run
	// for BypassStreamBytes.
	BypassWriteBytes, BypassStreamBytes int64
	// RunBlocks is the drain's longest write, and DrainRuns the most that it has in flight.
	RunBlocks, DrainRuns int64
}

func (l Limits) orDefaults() Limits {
	return Limits{
		BypassWriteBytes: cmp.Or(l.BypassWriteBytes, 128<<10), BypassStreamBytes: cmp.Or(l.BypassStreamBytes, 4<<20),
		RunBlocks: cmp.Or(l.RunBlocks, 256), DrainRuns: cmp.Or(l.DrainRuns, 32),
	}
}

// Config describes a log.
type Config struct {
	Volume Volume
	// Drives hold all of Contents, and their headers say so.
	Drives   []Disk
	Contents *Contents
	Epoch    uint64
	Memory   *payload.Memory
	Clock    clock.Clock
	Limits   Limits
	// ReadOnly serves what the log holds, and writes nothing.
	ReadOnly bool
	// AcceptLoss lets the drain pass over blocks that no copy has.
	AcceptLoss bool
	// OnChange is called when State has changed. It must not block, nor call the Log.
	OnChange func()
}

// Log is safe for concurrent use.
type Log struct {
	config   Config
	ring     Ring
	readTurn atomic.Uint32
	// finished is set when the members' mark no longer has the log. Requests then pass through.
	finished atomic.Bool

	mu      sync.Mutex
	actions []func()
	index   *index
	// copies has a bit for each of config.Drives that must take every write.
	copies                         uint8
	tail, durable, committed, head int64
	reservedBlocks                 int64             // for cancel records
	waiting                        list.List[change] // for room, or for a broken log to finish
	appending                      list.List[pendingRecord]
	stream                         loneStream
	lastLogged, lastVolumeRead     time.Duration
	// blockLocks order the drain and the changes that overwrite what it would write.
	blockLocks rangelock.Table
	flushes    flushState
	drain      drainState
	checkpoint checkpointState
	condition  condition
	stats      Stats
}

// Stats count from the start, except for the first three.
type Stats struct {
	// UsedBytes includes records' headers, and data that is overwritten or drained already.
	CapacityBytes, UsedBytes, DirtyBytes     int64
	LoggedBytes, BypassedBytes, DrainedBytes int64
	PacedWrites, LostBytes                   int64
}

// New returns a log that begins to drain what it holds. It takes over the Contents.
func New(config Config) *Log {
	contents := config.Contents
	config.Limits = config.Limits.orDefaults()
	l := &Log{
		config: config, ring: contents.ring, index: contents.index, copies: 1<<len(config.Drives) - 1,
		tail: contents.Tail, durable: contents.Head, committed: contents.Head, head: contents.Head,
		lastLogged: config.Clock.Now(), lastVolumeRead: -readerPresence,
	}
	l.stream.limits = config.Limits
	l.stats.LostBytes = contents.LostBytes
	contents.index, contents.surveys, contents.holders = nil, nil, nil // the caller may keep it for long
	l.condition.changed = make(chan struct{})
	l.condition.stopped = config.ReadOnly
	l.drain.restartAt(l.tail)
	l.checkpoint.settled = l.tail
	// The last run may have been killed with writes that the members have not flushed.
	l.flushes.directDone = 1
	l.mu.Lock()
	l.advance()
	return l
}

// Submit takes any request. Reads must be aligned to blocks, and two changes that touch one
// block are never in flight together. Reads may race changes.
func (l *Log) Submit(r *blockdev.Request) {
	switch {
	case l.finished.Load():
		l.config.Volume.Submit(r)
	case r.Op == blockdev.OpRead:
		if !l.read(r) {
			l.config.Volume.Submit(r)
		}
	case l.config.ReadOnly || r.Length == 0 && r.Op != blockdev.OpFlush:
		l.config.Volume.Submit(r)
	case r.Op == blockdev.OpFlush:
		l.flush(r.Completion)
	default:
		l.startChange(r)
	}
}

// Prefetch passes on the requests of which the log holds nothing, and serves the others as demand.
func (l *Log) Prefetch(batch []*blockdev.Request) {
	passed := make([]*blockdev.Request, 0, len(batch))
	for _, r := range batch {
		if l.finished.Load() || !l.read(r) {
			passed = append(passed, r)
		}
	}
	l.config.Volume.Prefetch(passed)
}

// Kick starts what was submitted.
func (l *Log) Kick() {
	l.kickDrives()
	l.config.Volume.Kick()
}

// later queues work for when the lock has been released.
func (l *Log) later(action func()) { l.actions = append(l.actions, action) }

func (l *Log) answer(completion blockdev.Completion, err error) {
	l.later(func() { completion.Done(err) })
}

// unlock releases the lock and does the queued work. It reports whether there was any.
func (l *Log) unlock() bool {
	actions := l.actions
	l.actions = nil
	l.mu.Unlock()
	for _, action := range actions {
		action()
	}
	return len(actions) > 0
}

// advance takes every step that has become possible, and releases the lock.
func (l *Log) advance() {
	l.commitRecords()
	l.advanceCheckpoint()
	l.advanceFlushes()
	l.placeWaiting()
	l.advanceDrain()
	// A batch or a flush that has just ended may be the last event, so act on it now.
	l.advanceCheckpoint()
	l.advanceFlushes()
	l.noteCondition()
	if l.unlock() {
		l.Kick()
	}
}

// locked returns a Completion that runs step under the lock, and then advances.
func (l *Log) locked(step func(err error)) blockdev.CompletionFunc {
	return func(err error) {
		l.mu.Lock()
		step(err)
		l.advance()
	}
}

// Stats returns the log's figures.
func (l *Log) Stats() Stats {
	l.mu.Lock()
	defer l.mu.Unlock()
	stats := l.stats
	if !l.finished.Load() {
		stats.CapacityBytes, stats.UsedBytes = l.ring.Blocks*blockBytes, (l.head-l.tail)*blockBytes
		stats.DirtyBytes = l.index.undrained * blockBytes
	}
	return stats
}

// MemoryLimitBytes is the most heap that the index and the drain take.
func (l *Log) MemoryLimitBytes() int64 { return l.ring.Blocks*memoryPerBlock + 2*maxDrainBytes }

// Span is a range of the volume, in bytes.
type Span struct{ Offset, End int64 }

// Held returns, in order, spans that cover all that the log holds of a range, and may cover more.
func (l *Log) Held(offset, end int64) (spans []Span) {
	const zoneBytes = zoneBlocks * blockBytes
	l.mu.Lock()
	defer l.mu.Unlock()
	for zone := offset / zoneBytes; zone*zoneBytes < end && len(l.index.zones) > 0; zone++ {
		if l.index.zones[zone] > 0 {
			spans = append(spans, Span{zone * zoneBytes, (zone + 1) * zoneBytes})
		}
	}
	return spans
}
