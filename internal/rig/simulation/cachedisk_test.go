package simulation

import (
	"math/rand/v2"
	"slices"

	"ssrd/internal/cachedisk"
	"ssrd/internal/rig/testdisk"
)

var (
	memberFaultsUnderLog = situation("members that failed under a dirty log")
	cacheDeaths          = situation("cache disks that died")
	cacheHangs           = situation("cache disks that hung")
	cachePulls           = situation("cache disks pulled or disconnected")
	readOnlyLogs         = situation("logs on a disk that has turned read-only")
	copiedLogs           = situation("logs on a disk that once had a GPT")
	failedCopiesCounted  = situation("logs that a disk must still have although it failed")
	rollbacks            = situation("cache disks back from an older epoch")
	rollbacksInEpoch     = situation("cache disks back from earlier in the epoch")
	rollbacksPastMark    = situation("cache disks back from before the members' note of the tail")
)

// These come from the format of a cache disk: a label, two headers, and later the log's ring.
const (
	cacheHeadersEnd = 3 * blockBytes
	ringOffset      = 1 << 20
	recordMagic     = "ssrdLOGr"
	lineBytes       = 64 << 10
	cacheDiskBytes  = 4 << 20
)

// cacheScenario is what a seed with cache disks chooses besides.
type cacheScenario struct {
	cached    bool
	logBytes  int64
	logLimits cachedisk.LogLimits
	// faultyCache says that the cache disks misbehave, and soundMembers that the members do not.
	faultyCache, soundMembers bool
	// brief seeds make a few small changes to one place in each life. In a busy one, the next
	// flush soon makes up for one that was left out.
	brief bool
}

func (s *scenario) addCache(random *rand.Rand) {
	oneIn := func(n int) bool { return random.IntN(n) == 0 }
	s.cached, s.faultyCache, s.soundMembers = true, !oneIn(3), oneIn(3)
	s.logBytes = pick[int64](random, 128, 128, 128, 128, 192, 320) << 10
	if s.brief = oneIn(3); s.brief {
		s.logBytes, s.faultyCache, s.soundMembers = pick[int64](random, 128, 320, 512)<<10, oneIn(4), !oneIn(4)
	} else if oneIn(32) {
		s.logBytes = cacheDiskBytes - 2*ringOffset - 2*lineBytes // which leaves one line for reads, so that they evict
	}
	if oneIn(2) {
		s.logLimits = cachedisk.LogLimits{
			BypassWriteBytes: blockBytes << random.IntN(2), BypassStreamBytes: 2 * blockBytes << random.IntN(2),
			RunBlocks: 1 << random.IntN(4), DrainRuns: 1 + random.Int64N(3),
		}
	}
	if s.soundMembers {
		s.decay, s.wear, s.lies = false, false, false
	}
	// The volume has a few lines of the read cache, and more than the smallest log can hold.
	s.members = min(s.members, 2*s.mirrors)
	s.columnBytes = 4 * lineBytes / int64(s.columns())
	if !s.growth && !s.wear && !oneIn(3) {
		s.chunkBytes, s.regionBytes, s.windowBytes = 4*s.chunkBytes, lineBytes, lineBytes
	}
}

func (w *world) addCacheDisks() {
	l := &w.copies
	for range 3 { // the third is there to replace one of the others
		d := w.newDisk("ssd", testdisk.New(cacheDiskBytes, testdisk.Options{}), w.remotes && w.oneIn(2))
		d.cache = &cacheDisk{}
		l.disks = append(l.disks, d)
	}
	l.listed, l.emptyAt = slices.Clone(l.disks[:1+min(1, w.random.IntN(5))]), 1
	for len(w.hot) < 1 || len(w.hot) < 3 && !w.brief {
		w.hot = append(w.hot, w.anyBlock())
	}
}

// isAway reports whether a cache disk takes no part in this life.
func (d *disk) isAway() bool { return d.cache != nil && d.cache.away }

func (w *world) breakCacheDisk(d *disk) {
	switch n := w.random.IntN(10); {
	case d.isAway():
	case n < 4:
		w.rotCache(d)
	case n < 6:
		w.logf("%s lies from now on", d.name)
		d.cache.lies = true
	default:
		w.breakDisk(d)
		w.tally.count(cacheDeaths, d.dead)
		w.tally.count(cacheHangs, d.hung)
		w.tally.count(cachePulls, d.absent)
	}
}

func (w *world) tendCacheDisk() {
	if d := pick(w.random, w.copies.listed...); w.oneIn(2) {
		w.snapshotCacheDisk(d)
	} else {
		w.cure(d)
	}
}

func (w *world) snapshotCacheDisk(d *disk) {
	w.logf("a snapshot is taken of %s", d.name)
	d.cache.snapshot = &cacheSnapshot{Disk: d.Clone(d.options), at: w.now, emptyAt: w.copies.emptyAt, flaws: slices.Clone(d.cache.flaws)}
}

// rollBackCacheDisk returns a cache disk to its snapshot. The members can tell only if they have seen
// a new epoch since, or a later tail.
func (w *world) rollBackCacheDisk(d *disk) {
	s := d.cache.snapshot
	f := flaw{extent: wholeCacheDisk, at: w.now, silent: s.at >= w.copies.epochAt && !s.outrun, risksFrom: s.emptyAt}
	w.logf("%s returns to its snapshot; unnoticed: %v", d.name, f.silent)
	switch {
	case f.silent:
		w.tally[rollbacksInEpoch]++
	case s.at >= w.copies.epochAt:
		w.tally[rollbacksPastMark]++
	default:
		w.tally[rollbacks]++
	}
	s.outrun = false // or every later start would find it too
	w.mu.Lock()
	defer w.mu.Unlock()
	d.Disk, d.cache.flaws = s.Clone(d.options), append(slices.Concat(d.cache.flaws, s.flaws), f)
	d.cache.abandoned = true
}

func (w *world) wipeCacheDisk(d *disk) {
	w.logf("%s is wiped", d.name)
	w.mu.Lock()
	defer w.mu.Unlock()
	d.Disk, d.cache = testdisk.New(cacheDiskBytes, d.options), &cacheDisk{snapshot: d.cache.snapshot}
}

// changeCacheDisks is what happens to them between a cut and a start.
func (w *world) changeCacheDisks() {
	l := &w.copies
	if w.cached && w.oneIn(12) {
		order := w.random.Perm(len(l.disks))
		l.listed = []*disk{l.disks[order[0]], l.disks[order[1]]}[:1+min(1, w.random.IntN(4))]
	}
	for _, d := range l.disks {
		if c := d.cache; !c.current && (c.abandoned || len(c.flaws) > 0) && w.oneIn(3) {
			w.wipeCacheDisk(d)
		}
		d.cache.writeProtected = false
		listed := slices.Contains(l.listed, d)
		if w.setAway(d, !listed || d.cache.gone || w.faultyCache && w.oneIn(10)); listed && w.faultyCache {
			w.ageCacheDisk(d)
		}
		d.cache.gone = false
	}
	w.creditFirstToFail()
}

func (w *world) setAway(d *disk, away bool) {
	d.cache.away = away
	w.setAbsent(d, away)
}

func (w *world) ageCacheDisk(d *disk) {
	c := d.cache
	if c.lies = w.oneIn(12); c.snapshot != nil && (c.snapshot.outrun || c.snapshot.at < w.copies.epochAt && !w.oneIn(3) || w.oneIn(3)) {
		w.rollBackCacheDisk(d)
	}
	if !w.copies.mayExist || !c.current {
		return
	}
	if w.oneIn(5) {
		w.logf("%s has turned read-only", d.name)
		c.writeProtected = true
		w.tally[readOnlyLogs]++
	}
	if w.oneIn(8) {
		w.logf("%s is a copy on a disk that once had a GPT", d.name)
		d.Poke([]byte("EFI PART"), cacheDiskBytes-sectorBytes)
		c.littered = true
		w.tally[copiedLogs]++
	}
}

// discreditFailed follows an answer that was given, or could have been, without the disks that have failed,
// or that fail before it is given.
func (l *logCopies) discreditFailed(working *disk, now moment) {
	for _, d := range l.disks {
		if d != working {
			d.cache.wholeUntil, d.cache.passedAt = 0, now
		}
	}
}

// creditFirstToFail counts on a disk that ssrd has gone on without, if nothing has been
// answered since.
func (w *world) creditFirstToFail() {
	for _, d := range w.copies.disks {
		c := d.cache
		newer := func(other *change) bool { return other.answered != notYet && other.answeredAt >= c.wholeUntil }
		if c.current && c.suspect && c.wholeUntil > w.copies.epochAt && !slices.ContainsFunc(w.promised.changes, newer) {
			c.suspect = false
			w.tally[failedCopiesCounted]++
		}
	}
}

// listBestCacheDisks prepares the last start.
func (w *world) listBestCacheDisks() {
	l := &w.copies
	w.creditFirstToFail()
	trusted := func(d *disk) bool { return !d.cache.suspect }
	suspect := func(d *disk) bool { return d.cache.suspect }
	if current := append(l.currentDisks(trusted), l.currentDisks(suspect)...); len(current) > 0 {
		l.listed = current[:min(2, len(current))]
	}
	for _, d := range l.disks {
		d.cache.lies = false
		w.setAway(d, !slices.Contains(l.listed, d))
	}
}
