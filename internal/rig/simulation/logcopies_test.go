package simulation

import (
	"bytes"
	"slices"

	"ssrd/internal/rig/testdisk"
)

// extent is a range of a cache disk. Both disks hold the log at the same offsets.
type extent struct{ start, end int64 }

var wholeCacheDisk = extent{0, cacheDiskBytes}

func (e extent) overlaps(other extent) bool { return e.start < other.end && other.start < e.end }

// flaw is a block of a cache disk that does not give back what was written there, or else
// the whole disk.
type flaw struct {
	extent
	at moment
	// silent is set if ssrd may be unable to tell. What became durable from risksFrom on
	// may then be lost, unless another disk has it.
	silent    bool
	risksFrom moment
	// passing is for one bad read, and rewritten for a block that is right again unless the
	// power fails.
	passing, rewritten bool
	// unreadable is for a bad sector.
	unreadable bool
}

// cacheDisk is what the test knows of one, and of the log on it.
type cacheDisk struct {
	away, lies, writeProtected bool
	gone                       bool     // it will be away at the next start
	written                    []extent // oldest first
	// current is set if the disk may have been given the log, and suspect if ssrd may have
	// gone on without it.
	current, suspect bool
	// abandoned is set if it may still show a log that the members no longer have.
	abandoned bool
	// leftBehind is set from when the log ends without the disk, until a start takes it into use.
	leftBehind bool
	// littered is set if it has stray bytes at an end, so that without its label it is not blank.
	littered bool
	// wholeUntil is when it became suspect in service, and unreadableAt when it was last out of reach.
	wholeUntil, unreadableAt moment
	// passedAt is when a client last came to wait for nothing but this disk, or for room in the log.
	passedAt  moment
	flaws     []flaw
	witnesses []witness
	snapshot  *cacheSnapshot
}

// witness is the first block of a record, which tells how much was flushed before it.
type witness struct {
	offset  int64
	content []byte
	sentAt  moment // of the write that it records
}

// cacheSnapshot is a cache disk as it was at an earlier time.
type cacheSnapshot struct {
	*testdisk.Disk
	at, emptyAt moment
	flaws       []flaw
	// outrun is set if the members' mark has a later tail.
	outrun bool
}

// logCopies knows when the log may be lost.
type logCopies struct {
	disks, listed []*disk
	// attached is set while the members are sure to know of cache disks, and mayExist while
	// they may know of a log.
	attached, mayExist bool
	// The members have all that was durable before emptyAt. They have seen a new epoch since
	// epochAt.
	emptyAt, epochAt moment
	// carried are blocks that ssrd has listed as unreadable while they may have been. It may have logged them
	// again without their data, so they outlast the flaws.
	carried map[int]bool
}

// lacks reports whether a range has such a block.
func (l *logCopies) lacks(c cells, match func(b int) bool) bool {
	for b, end := c.blocks(); b < end; b++ {
		if l.carried[b] && match(b) {
			return true
		}
	}
	return false
}

func (c *cacheDisk) isFlawedAt(e extent) bool {
	return slices.ContainsFunc(c.flaws, func(f flaw) bool { return f.overlaps(e) })
}

// losesLog leaves out a flaw in one copy of the header.
func (f flaw) losesLog() bool { return f.end > cacheHeadersEnd }

func (l *logCopies) currentDisks(match func(*disk) bool) []*disk {
	return slices.DeleteFunc(slices.Clone(l.disks), func(d *disk) bool { return !d.cache.current || !match(d) })
}

func isPresent(d *disk) bool { return !d.absent }

// isReliable reports whether ssrd can count on a current disk.
func isReliable(d *disk) bool { return !d.absent && !d.cache.suspect }

// gaps are the flaws that no other disk is sure to make up for.
func (l *logCopies) gaps() (gaps []flaw) {
	reliable := l.currentDisks(isReliable)
	flawed := reliable
	if len(reliable) == 0 {
		flawed = l.currentDisks(isPresent)
	}
	for _, d := range flawed {
		for _, f := range d.cache.flaws {
			if f.losesLog() && !slices.ContainsFunc(reliable, func(other *disk) bool { return !other.cache.isFlawedAt(f.extent) }) &&
				(f.extent != wholeCacheDisk || !slices.ContainsFunc(reliable, isUnharmed)) {
				gaps = append(gaps, f)
			}
		}
	}
	return gaps
}

func isFaulty(d *disk) bool { return d.erred || !isUnharmed(d) }

func isUnharmed(d *disk) bool { return !slices.ContainsFunc(d.cache.flaws, flaw.losesLog) }

// mayBeGone reports whether some part of the log may have had no good copy at some time since
// a moment. If every disk has failed, but all of them can be read, the last to fail has the log.
func (l *logCopies) mayBeGone(since moment) bool {
	unreadable := l.currentDisks(func(d *disk) bool { return d.absent || d.cache.unreadableAt >= since })
	return l.mayExist && (len(l.gaps()) > 0 || len(l.currentDisks(isReliable)) == 0 && (len(unreadable) > 0 || len(l.currentDisks(isPresent)) == 0))
}

// silentLoss tells from when on a start may lose durable data without knowing. Damage to
// the ring can only pass for its end, so what an intact record or the header vouches for
// is safe.
func (l *logCopies) silentLoss() moment {
	from, gaps := never, l.gaps()
	if !l.mayExist || len(gaps) == 0 {
		return never
	}
	if slices.ContainsFunc(gaps, func(f flaw) bool { return f.extent == wholeCacheDisk }) {
		// In place of a disk that is of no use, a start believes one that the test had not counted on.
		for _, d := range l.currentDisks(isPresent) {
			gaps = append(gaps, slices.DeleteFunc(slices.Clone(d.cache.flaws), func(f flaw) bool { return f.extent != wholeCacheDisk })...)
		}
	}
	vouched := max(l.emptyAt, l.epochAt+1, l.lastWitness())
	for _, f := range gaps {
		if f.silent && f.extent == wholeCacheDisk {
			from = min(from, f.risksFrom)
		} else if f.silent {
			from = min(from, vouched)
		}
	}
	return from
}

func (l *logCopies) lastWitness() (last moment) {
	for _, d := range l.currentDisks(isReliable) {
		for _, w := range d.cache.witnesses {
			if w.sentAt > last && !d.cache.isFlawedAt(extent{w.offset, w.offset + blockBytes}) && bytes.Equal(d.Peek(w.offset, blockBytes), w.content) {
				last = w.sentAt
			}
		}
	}
	return last
}

// handOn notes a start that may have copied the log to the disks that lacked it, and may
// have gone on without those that are absent.
func (l *logCopies) handOn(startedAt moment) {
	gaps := l.gaps()
	for _, d := range l.disks {
		c := d.cache
		if d.absent || !c.current || c.writeProtected {
			c.suspect = true
		}
		if d.absent {
			continue
		}
		c.current, c.abandoned = true, c.abandoned || l.mayExist
		for _, f := range gaps {
			f.at, f.passing, f.rewritten, f.unreadable = min(f.at, startedAt-1), false, false, false
			if !slices.Contains(c.flaws, f) {
				c.flaws = append(c.flaws, f)
			}
		}
	}
}

// started notes which disks a start has taken into use.
func (l *logCopies) started(inUse func(*disk) bool, startedAt moment) {
	if slices.ContainsFunc(l.disks, inUse) { // or no header has been written
		l.epochAt = startedAt
	}
	for _, d := range l.disks {
		// One that has failed since the start began may have had the log to the last.
		d.cache.suspect, d.cache.leftBehind = d.faulted || !inUse(d), d.cache.leftBehind && !inUse(d)
		d.cache.current = inUse(d) || d.cache.current && !d.absent && !slices.ContainsFunc(l.disks, inUse)
	}
}

// emptied notes that the log holds nothing, so that only harm to headers since the start
// still matters.
func (l *logCopies) emptied(startedAt, now moment) {
	l.emptyAt, l.carried = now, nil
	for _, d := range l.disks {
		if c := d.cache; c.current && !c.suspect {
			c.witnesses = c.witnesses[:0]
			c.flaws = slices.DeleteFunc(c.flaws, func(f flaw) bool { return f.at < startedAt || f.start >= cacheHeadersEnd })
		}
	}
}

// dropped notes that the members no longer know of a log.
func (l *logCopies) dropped(now moment) {
	l.mayExist, l.emptyAt, l.carried = false, now, nil
	for _, d := range l.disks {
		if c := d.cache; c.current {
			c.leftBehind = c.leftBehind || !isReliable(d)
			c.abandoned = c.abandoned && (c.leftBehind || len(c.flaws) > 0)
		}
	}
}

// heal precedes a cut. It forgets the flaws that will not outlast it.
func (l *logCopies) heal(powerCut bool) {
	for _, d := range l.disks {
		d.cache.flaws = slices.DeleteFunc(d.cache.flaws, func(f flaw) bool { return f.passing || f.rewritten && !d.Volatile(f.start) })
		for i := range d.cache.flaws {
			d.cache.flaws[i].rewritten = d.cache.flaws[i].rewritten && !powerCut
		}
	}
}
