package array

import (
	"slices"
	"time"

	"ssrd/cache"
	"ssrd/internal/predict"
	"ssrd/ssr"
)

// paceInterval is how often the volume is asked about its seeks, which visits every member.
const paceInterval = 10 * time.Millisecond

// planner decides what to prefetch. It does no I/O, and does not know the cache: reads go in, and
// plans come out.
type planner struct {
	recogniser  *ssr.Recogniser // nil unless SSR is on
	sources     []source
	utilisation func() float64 // of the volume; like measureSeek, it takes no lock
	measureSeek func() int64

	// now is the time of a recent read. It spares fetches a look at the clock.
	now time.Duration
	// seekBytes is what one more batch of prefetch costs in seeks.
	seekBytes int64
	// longestFetch is the longest that a prefetch has lately taken.
	longestFetch time.Duration

	ranges []predict.Range // scratch
	plans  []plan          // scratch
}

// source is one origin of prefetch. Its index in planner.sources is its cache.Owner.
type source struct {
	name      string            // empty for one that is off
	predictor predict.Predictor // nil for hints and SSR
	counters  PrefetchCounters
	reported  PrefetchCounters
	// claimedBytes of the read being observed were prefetched by this source.
	claimedBytes int64
}

// plan is a range to prefetch, and how.
type plan struct {
	byteRange
	owner     cache.Owner
	kind      cache.Kind
	urgency   urgency
	extentOf  ssr.Handle
	roomPages int
}

// prediction is a read as the predictors see it, with SSR's verdict.
type prediction struct {
	read      predict.Read
	roomPages int
	// startsExtent is set if the read missed, and busy disks are to fetch an extent that continues it.
	startsExtent bool
	ssr.Decision
}

func (p *planner) wasted(owner cache.Owner) { p.sources[owner].counters.WastedBytes += cache.PageBytes }

func (p *planner) fetched(issuedAt time.Duration) {
	p.longestFetch = max(p.longestFetch, p.now-issuedAt)
}

// recognise adds SSR's verdict to a read. unreadPages are prefetched, or on their way.
func (p *planner) recognise(ahead *prediction, unreadPages int) {
	read := &ahead.read
	if elapsed := read.Now - p.now; elapsed >= paceInterval {
		p.now, p.seekBytes, p.longestFetch = read.Now, p.measureSeek(), max(p.longestFetch-elapsed/8, 0)
	}
	observed := ssr.Read{
		Offset: read.Offset, Length: read.Length, Now: read.Now, RoomBytes: int64(ahead.roomPages) * cache.PageBytes,
		Prefetched: p.sources[ssrOwner].claimedBytes > 0, Late: read.Late, Missed: read.MissBytes > 0,
		SeekBytes: p.seekBytes, FetchTime: p.longestFetch,
	}
	if p.seekBytes > 0 {
		observed.UnreadBytes, observed.DisksIdle = int64(unreadPages)*cache.PageBytes, p.utilisation() < 1
	}
	ahead.Decision = p.recogniser.Observe(observed)
	ahead.startsExtent = observed.Missed && p.seekBytes > 0 && !observed.DisksIdle &&
		ahead.Prefetch.Offset == read.End() && ahead.Prefetch.Length >= p.seekBytes/2
}

// after returns SSR's plan for a read, and the others' if SSR does not claim it. The list is reused.
func (p *planner) after(ahead *prediction) []plan {
	p.plans = p.plans[:0]
	others := p.sources[firstPredictorOwner:]
	for i := range others {
		others[i].report(ahead.read)
	}
	if ahead.RunBytes > 0 {
		if p.add(ssrOwner, ahead.roomPages, predict.Range(ahead.Prefetch)); ahead.Prefetch.Length > memberPieceBytes {
			p.plans[0].urgency = urgentForOthers
		}
		if ahead.IsExtent {
			p.plans[0].extentOf = ahead.Handle
		}
		// SSR claims a stream's read, unless it missed, or would have but for another
		// predictor. Short and uneven runs have many such reads, which others can learn.
		if ahead.read.MissBytes == 0 && !slices.ContainsFunc(others, func(s source) bool { return s.claimedBytes > 0 }) {
			return p.plans
		}
	}
	for owner, claimed := firstPredictorOwner, false; int(owner) < len(p.sources) && !claimed; owner++ {
		ahead.read.PrefetchedBytes = p.sources[owner].claimedBytes
		p.ranges, claimed = p.sources[owner].predictor.Observe(ahead.read, p.ranges[:0])
		p.add(owner, ahead.roomPages, p.ranges...)
	}
	return p.plans
}

// collect is like after, for what predictors have worked out since the last read.
func (p *planner) collect(roomPages int) []plan {
	p.plans = p.plans[:0]
	for owner, source := range p.sources {
		if collector, ok := source.predictor.(predict.Collector); ok {
			p.ranges = collector.Collect(p.ranges[:0])
			p.add(cache.Owner(owner), roomPages, p.ranges...)
		}
	}
	return p.plans
}

func (p *planner) add(owner cache.Owner, roomPages int, ranges ...predict.Range) {
	for _, r := range ranges {
		p.plans = append(p.plans, plan{byteRange: byteRange{r.Offset, r.Length}, owner: owner, kind: cache.Unread, urgency: urgentWhenWanted, roomPages: roomPages})
	}
}

// report tells the predictor what has become of its prefetches since last time.
func (s *source) report(read predict.Read) {
	now, was := s.counters, s.reported
	outcome := predict.Outcome{IssuedBytes: now.IssuedBytes - was.IssuedBytes, UsedBytes: now.UsedBytes - was.UsedBytes, WastedBytes: now.WastedBytes - was.WastedBytes}
	if outcome == (predict.Outcome{}) {
		return
	}
	if s.claimedBytes > 0 {
		outcome.UsedBy = predict.Range{Offset: read.Offset, Length: read.Length}
	}
	s.predictor.Report(outcome)
	s.reported = now
}
