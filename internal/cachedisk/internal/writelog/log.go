package writelog

import (
	"cmp"
	"slices"
	"time"

	"ssrd/internal/base/clock"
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
// *blockdev.AbandonedError. A write or flush that fails has failed the disk.
type Disk interface {
	blockdev.Submitter
	// HeaderWrite changes the disk's header, and returns the request that stores it durably.
	HeaderWrite(change func(*header.Header)) blockdev.Request
	// Troubled reports whether the disk should be read last.
	Troubled() bool
	// NoteBadRead counts a read that gave wrong bytes.
	NoteBadRead()
	// Fail stops writes to the disk.
	Fail(cause error)
	// Failed reports whether the disk takes no more writes. It takes no lock.
	Failed() bool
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
	// Drives that have not failed hold all of Contents, and their headers say so. The members' mark
	// counts all but Excluded, which are only read.
	Drives, Excluded []Disk
	Contents         *Contents
	Epoch            uint64
	Memory           *payload.Memory
	Clock            clock.Clock
	Limits           Limits
	// ReadOnly serves what the log holds, and writes nothing.
	ReadOnly bool
	// OnChange is called when State has changed. It must not block.
	OnChange func()
}

// Log is safe for concurrent use.
type Log struct {
	config Config
	mover  mover

	guard      guard // of all that follows
	index      *index
	copies     copies
	intake     intake
	flusher    flusher
	drain      drain
	checkpoint checkpoint
	condition  condition
	// flushing and storing are the flusher's and the checkpoint's requests to the copies.
	flushing, storing       mirrored
	lastVolumeRead, alarmAt time.Duration
	// reported is the State that OnChange last stood for.
	reported State
}

// Stats are those of cachedisk.LogStatus.
type Stats struct {
	CapacityBytes, UsedBytes, DirtyBytes                  int64
	LoggedBytes, BypassedBytes, DrainedBytes, PacedWrites int64
	BadBytes, LostBytes                                   int64
	BadBlocks                                             []Span
}

// New returns a log that begins to drain what it holds. It takes over the Contents.
func New(config Config) *Log {
	c, limits := config.Contents, config.Limits.orDefaults()
	l := &Log{config: config, index: c.index, lastVolumeRead: -readerPresence, reported: State{Tail: c.Tail}}
	c.index, c.surveys, c.holders, c.restored = nil, nil, nil, nil // the caller may keep it for long
	l.guard.advance = l.advance
	l.mover = mover{fetcher: fetcher{ring: c.ring, disks: config.Drives, memory: config.Memory}, volume: config.Volume, newest: l.newest}
	l.copies = copies{guard: &l.guard, disks: config.Drives, counted: 1<<len(config.Drives) - 1}
	for _, d := range config.Excluded {
		l.copies.exclude(d)
	}
	l.intake = intake{
		guard: &l.guard, index: l.index, copies: &l.copies, flusher: &l.flusher, mover: &l.mover, condition: &l.condition, clock: config.Clock,
		checkpoint: &l.checkpoint, pace: &l.drain.pace, trail: c.trail,
		ring: c.ring, epoch: config.Epoch, stream: loneStream{limits: limits}, committed: c.Head, head: c.Head, lastLogged: config.Clock.Now(),
	}
	// The last run may have been killed with writes that the members have not flushed.
	l.flusher = flusher{durable: c.Head, covered: c.Head, bypassed: bypassed{done: 1}}
	if l.copies.noteFailures(); l.copies.working() == 0 { // so no start has flushed the records
		l.flusher.durable, l.flusher.covered = c.Tail, c.Tail
	}
	l.drain = drain{index: l.index, limits: limits, pace: pace{ringBlocks: c.ring.Blocks}}
	l.drain.restartAt(c.Tail)
	l.checkpoint = checkpoint{tail: c.Tail, settled: c.Tail, vouched: c.Head}
	l.guard.do(func() { l.condition.stopped = config.ReadOnly })
	return l
}

// Submit takes any request. Reads must be aligned to blocks, and two changes that touch one
// block are never in flight together. Reads may race changes.
func (l *Log) Submit(r *blockdev.Request) {
	switch {
	case l.condition.finished.Load():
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
		l.intake.start(r)
	}
}

// Prefetch passes on the requests of which the log holds nothing, and serves the others as demand.
func (l *Log) Prefetch(batch []*blockdev.Request) {
	passed := make([]*blockdev.Request, 0, len(batch))
	for _, r := range batch {
		if l.condition.finished.Load() || !l.read(r) {
			passed = append(passed, r)
		}
	}
	l.config.Volume.Prefetch(passed)
}

// Kick starts what was submitted.
func (l *Log) Kick() {
	l.mover.kickDisks()
	l.config.Volume.Kick()
}

// read serves a request of which the log holds some block, and otherwise reports false.
func (l *Log) read(r *blockdev.Request) bool {
	first, end := blocksOf(r)
	l.guard.Lock()
	entries := l.index.within(first, end)
	if int64(len(entries)) < end-first {
		l.lastVolumeRead = l.config.Clock.Now()
	}
	l.guard.Unlock()
	if len(entries) > 0 {
		l.mover.read(r, entries, l)
	}
	return len(entries) > 0
}

// newest returns those of the entries that nothing has overwritten.
func (l *Log) newest(entries []entry) []entry {
	l.guard.Lock()
	defer l.guard.Unlock()
	return slices.DeleteFunc(slices.Clone(entries), func(e entry) bool { return !l.index.holds(e) })
}

// Stats returns the log's figures.
func (l *Log) Stats() Stats {
	l.guard.Lock()
	defer l.guard.Unlock()
	stats := l.intake.stats
	bad := len(l.index.bad)
	stats.DrainedBytes, stats.BadBytes, stats.LostBytes = l.drain.drainedBytes, int64(bad)*blockBytes, int64(bad-l.index.unwritable)*blockBytes
	stats.BadBlocks = spansOf(l.index.badEntries())
	stats.BadBlocks = stats.BadBlocks[:min(len(stats.BadBlocks), maxListedSpans)]
	if !l.condition.finished.Load() {
		stats.CapacityBytes, stats.UsedBytes = l.intake.ring.Blocks*blockBytes, (l.intake.head-l.checkpoint.tail)*blockBytes
		stats.DirtyBytes = l.index.undrained * blockBytes
	}
	return stats
}

// MemoryLimitBytes is the most heap that the index and the drain take.
func (l *Log) MemoryLimitBytes() int64 { return l.intake.ring.Blocks*memoryPerBlock + 2*maxDrainBytes }

// Held returns, in order, spans that cover all that the log holds of a range, and may cover more.
func (l *Log) Held(offset, end int64) (spans []Span) {
	const zoneBytes = zoneBlocks * blockBytes
	l.guard.Lock()
	defer l.guard.Unlock()
	for zone := offset / zoneBytes; zone*zoneBytes < end && len(l.index.zones) > 0; zone++ {
		if l.index.zones[zone] > 0 {
			spans = append(spans, Span{zone * zoneBytes, (zone + 1) * zoneBytes})
		}
	}
	return spans
}
