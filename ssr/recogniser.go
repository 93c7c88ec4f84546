package ssr

import (
	"cmp"
	"slices"
	"time"
)

// defaultTrackingEntries is the size of the tracking cache in the SSR paper.
const defaultTrackingEntries = 32768

// DepthOfRequest, as Config.DepthBytes, reads one request's length ahead.
const DepthOfRequest = -1

// Config sizes a Recogniser. The zero value works.
type Config struct {
	TrackingEntries int
	// DepthBytes fixes how far ahead every stream is read. Zero adapts it.
	DepthBytes int64
	// MaxDepthBytes bounds an adaptive depth. Zero means 64 MiB.
	MaxDepthBytes int64
}

// Read is a client's read, with what the caches knew of it.
type Read struct {
	Offset, Length int64
	Now            time.Duration // on a monotonic clock
	// RoomBytes is what all streams together may have prefetched and not yet read.
	RoomBytes  int64
	Prefetched bool // it is the first to read some of a stream's prefetch
	Late       bool // it has to wait for a prefetch
	Missed     bool // some of it is neither cached nor on its way
	// FetchTime is the longest that a prefetch has lately taken. A stream that has been
	// silent for no longer may just be waiting.
	FetchTime time.Duration
	// SeekBytes is what the disks could transfer in the time that they seek for one
	// batch of prefetch. If it is zero, seeks are free and the fields below are unused.
	SeekBytes   int64
	UnreadBytes int64 // of RoomBytes, what is taken
	DisksIdle   bool  // some disk has nothing to do
}

func (r Read) end() int64 { return r.Offset + r.Length }

// Range is a part of the volume. It may reach past the end.
type Range struct {
	Offset, Length int64
}

// Decision is the answer to one read.
type Decision struct {
	// RunBytes is how long the read's stream is so far, or zero for a random read.
	RunBytes int64
	// Scan is set when the data is not worth keeping once read: the run is long, or
	// streams are short of room. Short runs are read again as often as random data.
	Scan     bool
	Prefetch Range
	// Handle names the read's stream on disks that seek. It is owed one call of Answered.
	Handle Handle
	// IsExtent is set if Prefetch is an extent. Report its progress with Arrived.
	IsExtent bool
	// Abandoned was prefetched for some other stream, which has stopped.
	Abandoned Range
}

// Stream describes a live stream.
type Stream struct {
	Offset     int64 // where it reads next
	RunBytes   int64
	DepthBytes int64
}

// Recogniser is not safe for concurrent use.
type Recogniser struct {
	config   Config
	reads    uint64 // seen so far; ages are counted in reads
	tracking trackingCache
	chance   chanceFilter
	streams  streamTable
	history  runHistory
	lengths  runLengths
	swaps    swapCounts
	// reorderDebtBytes is what reordered streams have prefetched and not paid for.
	reorderDebtBytes int64
	// usualPauseBytes is about the highest pauseBytes of recent streams.
	usualPauseBytes int64
	// arrivedBytes of extents have come so far. They are a clock that stands while the disks do.
	arrivedBytes int64
}

// New returns a Recogniser that has seen nothing.
func New(config Config) *Recogniser {
	if config.TrackingEntries <= 0 {
		config.TrackingEntries = defaultTrackingEntries
	}
	if config.MaxDepthBytes <= 0 {
		config.MaxDepthBytes = 64 << 20
	}
	return &Recogniser{config: config, tracking: newTrackingCache(config.TrackingEntries), streams: newStreamTable()}
}

// RaiseMaxDepth raises Config.MaxDepthBytes, for a volume that has been given more disks.
func (r *Recogniser) RaiseMaxDepth(bytes int64) {
	r.config.MaxDepthBytes = max(r.config.MaxDepthBytes, bytes)
}

// Observe takes the next read.
func (r *Recogniser) Observe(read Read) Decision {
	if read.Length <= 0 {
		return Decision{}
	}
	r.reads++
	r.streams.patience = max(r.streams.patience, min(2*read.FetchTime, maxPatience))
	r.reorderDebtBytes = max(r.reorderDebtBytes-read.Length/reorderWasteDivisor, 0)
	var decision Decision
	if s := r.recognise(read); s != nil {
		r.advance(s, read)
		decision = Decision{RunBytes: s.runBytes, Prefetch: r.plan(s, read)}
		if read.SeekBytes > 0 {
			s.openReads++
			decision.Handle, decision.IsExtent = Handle{s, s.firstRead}, decision.Prefetch.Length > 0 && s.extentBytes > 0
		}
		decision.Scan = s.runBytes >= longRunBytes || r.streams.claimBytes > read.RoomBytes
		r.chargeReordering(s, read, decision.Prefetch)
	} else {
		r.tracking.add(read, r.reads)
	}
	decision.Abandoned = r.retireOne(read.Now)
	return decision
}

// Refused says that there was no room for all of the last Decision's Prefetch.
func (r *Recogniser) Refused() {
	if s := r.streams.live.Last(); s != nil {
		s.refused = true
	}
}

// recognise returns the read's stream, which may be new, or nil.
func (r *Recogniser) recognise(read Read) *stream {
	if s := r.streams.byEnd[read.Offset]; s != nil {
		if s.runBytes > provenRequests*read.Length || r.chance.credible(r.reads-s.lastRead) {
			return r.rejoin(s, read)
		}
		r.streams.remove(s)
		return nil
	}
	if s := r.streams.near(read, (*stream).toleratesReordered); s != nil {
		return s
	}
	r.probeDecoy(read)
	if earlier, ok := r.tracking.take(read.Offset); ok && r.chance.credible(r.reads-earlier.readNumber) {
		return r.start(read, earlier.lengthBytes)
	}
	if read.Prefetched {
		s := r.start(read, 0)
		s.mayHaveSkipped = true
		return s
	}
	return nil
}

func (r *Recogniser) start(read Read, runBytes int64) *stream {
	if r.streams.live.Len() >= maxStreams {
		r.retire(r.streams.live.First())
	}
	s := r.streams.add()
	s.position, s.ahead, s.runBytes = read.Offset, read.Offset, runBytes
	s.firstRead = r.reads
	s.ceilingBytes = r.maxCeiling(read)
	return s
}

// rejoin gives a long stream that skipped forward its identity back, and with it
// the depth it had earned. It waits for the second read after the skip, because a
// random read that lands in a stream's window looks just like the first.
func (r *Recogniser) rejoin(s *stream, read Read) *stream {
	if !s.mayHaveSkipped {
		return s
	}
	s.mayHaveSkipped = false
	original := r.streams.near(read, (*stream).hasPrefetched)
	if original == nil || original == s || original.lastRead > s.lastRead {
		return s
	}
	original.position = read.Offset
	r.streams.remove(s)
	return original
}

// advance moves a stream past a read.
func (r *Recogniser) advance(s *stream, read Read) {
	r.notePause(s)
	if s.stopped {
		r.history.resumed(s.runBytes)
		r.lengths.countEnd(s.runBytes, -1)
	}
	if s.waited {
		r.streams.noteWait(read.Now - s.lastTime)
	}
	s.waited = read.Late || read.Missed
	s.starved = s.starved || s.waited
	r.lengths.grew(s.runBytes, s.runBytes+read.Length)
	s.follow(read)
	if r.showsReordering(read) {
		s.jitterBytes = max(s.jitterBytes, read.Length)
	}
	s.lastRead, s.lastTime = r.reads, read.Now
	r.history.continued(s.runBytes, read.Length)
	r.streams.touch(s, read.end())
}

// retireOne retires the longest-idle stream if it has stopped. One for each read
// is enough, since a read starts at most one.
func (r *Recogniser) retireOne(now time.Duration) Range {
	s := r.streams.live.First()
	if s == nil || now-s.lastTime <= r.streams.patience && r.reads-s.lastRead <= patienceReads {
		return Range{}
	}
	r.retire(s)
	return Range{Offset: s.position, Length: max(s.ahead-s.position, 0)}
}

func (r *Recogniser) retire(s *stream) {
	if s.silentBytes > 0 {
		r.usualPauseBytes -= r.usualPauseBytes / pauseDecayDivisor
	}
	r.history.ended(s.runBytes)
	r.lengths.countEnd(s.runBytes, 1)
	r.streams.stop(s)
}

// Tracked is the number of addresses in the tracking cache.
func (r *Recogniser) Tracked() int { return len(r.tracking.slotByEnd) }

// Streams returns the streams that are live at the time now, longest first.
func (r *Recogniser) Streams(now time.Duration) []Stream {
	var live []Stream
	for s := r.streams.live.Last(); s != nil && now-s.lastTime <= r.streams.patience; s = s.node.Previous() {
		live = append(live, Stream{Offset: s.position, RunBytes: s.runBytes, DepthBytes: s.depthBytes})
	}
	slices.SortStableFunc(live, func(a, b Stream) int { return cmp.Compare(b.RunBytes, a.RunBytes) })
	return live
}
