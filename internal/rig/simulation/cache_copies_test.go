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
}

// logCopy is what the test knows of the log on one cache disk.
type logCopy struct {
	// current is set if the disk may have been given the log, and suspect if ssrd may have
	// gone on without it.
	current, suspect bool
	// abandoned is set if it may still show a log that the members no longer have.
	abandoned bool
	// littered is set if it has stray bytes at an end, so that without its label it is not blank.
	littered  bool
	failedAt  moment
	flaws     []flaw
	witnesses []witness
	snapshot  *snapshot
}

// witness is the first block of a record, which tells how much was flushed before it.
type witness struct {
	offset  int64
	content []byte
	sentAt  moment // of the write that it records
}

// snapshot is a cache disk as it was at an earlier time.
type snapshot struct {
	*testdisk.Disk
	at, emptyAt moment
	flaws       []flaw
	// outrun is set if the members' mark has a later tail.
	outrun bool
}

// logCopies knows when the log may be lost.
type logCopies struct {
	disks, listed []*cacheWorldDisk
	// attached is set while the members are sure to know of cache disks, and mayExist while
	// they may know of a log.
	attached, mayExist bool
	// The members have all that was durable before emptyAt. They have seen a new epoch since
	// epochAt.
	emptyAt, epochAt moment
}

func (c *logCopy) isFlawedAt(e extent) bool {
	return slices.ContainsFunc(c.flaws, func(f flaw) bool { return f.overlaps(e) })
}

// losesLog leaves out a flaw in one copy of the header.
func (f flaw) losesLog() bool { return f.end > cacheHeadersEnd }

func (l *logCopies) currentDisks(match func(*cacheWorldDisk) bool) []*cacheWorldDisk {
	return slices.DeleteFunc(slices.Clone(l.disks), func(d *cacheWorldDisk) bool { return !d.copy.current || !match(d) })
}

func isPresent(d *cacheWorldDisk) bool { return !d.absent }

// isReliable reports whether ssrd can count on a current disk.
func isReliable(d *cacheWorldDisk) bool { return !d.absent && !d.copy.suspect }

// gaps are the flaws that no other disk is sure to make up for.
func (l *logCopies) gaps() (gaps []flaw) {
	reliable := l.currentDisks(isReliable)
	flawed := reliable
	if len(reliable) == 0 {
		flawed = l.currentDisks(isPresent)
	}
	for _, d := range flawed {
		for _, f := range d.copy.flaws {
			if f.losesLog() && !slices.ContainsFunc(reliable, func(other *cacheWorldDisk) bool { return !other.copy.isFlawedAt(f.extent) }) &&
				(f.extent != wholeCacheDisk || !slices.ContainsFunc(reliable, isUnharmed)) {
				gaps = append(gaps, f)
			}
		}
	}
	return gaps
}

func isFaulty(d *cacheWorldDisk) bool { return d.dead || d.hung || !isUnharmed(d) }

func isUnharmed(d *cacheWorldDisk) bool { return !slices.ContainsFunc(d.copy.flaws, flaw.losesLog) }

// mayBeGone reports whether some part of the log may have no good copy. If every disk has
// failed, but all of them can be read, the last to fail has the log.
func (l *logCopies) mayBeGone() bool {
	unreadable := l.currentDisks(func(d *cacheWorldDisk) bool { return d.absent || d.dead || d.hung })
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
		for _, w := range d.copy.witnesses {
			if w.sentAt > last && !d.copy.isFlawedAt(extent{w.offset, w.offset + blockBytes}) && bytes.Equal(d.Peek(w.offset, blockBytes), w.content) {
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
		c := d.copy
		if d.absent || !c.current {
			c.suspect = true
		}
		if d.absent {
			continue
		}
		c.current, c.abandoned = true, c.abandoned || l.mayExist
		for _, f := range gaps {
			f.at, f.passing, f.rewritten = min(f.at, startedAt-1), false, false
			if !slices.Contains(c.flaws, f) {
				c.flaws = append(c.flaws, f)
			}
		}
	}
}

// started notes which disks a start has taken into use.
func (l *logCopies) started(inUse func(*cacheWorldDisk) bool, startedAt moment) {
	l.epochAt = startedAt
	for _, d := range l.disks {
		// One that has failed since the start began may have had the log to the last.
		d.copy.suspect = d.copy.failedAt >= startedAt || !inUse(d)
		d.copy.current = inUse(d) || d.copy.current && !d.absent && !slices.ContainsFunc(l.disks, inUse)
	}
}

// emptied notes that the log holds nothing, so that only harm to headers since the start
// still matters.
func (l *logCopies) emptied(startedAt, now moment) {
	l.emptyAt = now
	for _, d := range l.disks {
		if c := d.copy; c.current && !c.suspect {
			c.witnesses = c.witnesses[:0]
			c.flaws = slices.DeleteFunc(c.flaws, func(f flaw) bool { return f.at < startedAt || f.start >= cacheHeadersEnd })
		}
	}
}

// dropped notes that the members no longer know of a log.
func (l *logCopies) dropped(now moment) {
	l.mayExist, l.emptyAt = false, now
	for _, d := range l.currentDisks(isReliable) {
		d.copy.abandoned = d.copy.abandoned && len(d.copy.flaws) > 0
	}
}

// heal precedes a cut. It forgets the flaws that will not outlast it.
func (l *logCopies) heal(powerCut bool) {
	for _, d := range l.disks {
		d.copy.flaws = slices.DeleteFunc(d.copy.flaws, func(f flaw) bool { return f.passing || f.rewritten && !d.Volatile(f.start) })
		for i := range d.copy.flaws {
			d.copy.flaws[i].rewritten = d.copy.flaws[i].rewritten && !powerCut
		}
	}
}
