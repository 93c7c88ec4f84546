package health

import (
	"slices"
	"strings"
	"time"
)

const (
	// Reminder is the kind of the news that repeats what is still wrong.
	Reminder       Kind = "reminder"
	reminderPeriod      = 24 * time.Hour
	// A problem that comes and goes is news once in each quietPeriod.
	quietPeriod = time.Hour
)

// toldElsewhere have events of the volume or its cache, which know the moment and the cause.
var toldElsewhere = []Kind{BlocksLost, LogStuck, LogBadBlocks, MemberFailed, MemberWorn, MemberSlow, CacheDiskFailed, MirrorsDiffer}

type subject struct {
	kind Kind
	slot int
	disk string
}

// Crier turns a run's reports into news. Its zero value has seen none.
type Crier struct {
	// seenAt is when each problem was last there.
	seenAt   map[subject]time.Time
	remindAt time.Time // zero while all is well
}

// News returns what has to be told of a report.
func (c *Crier) News(report Report, now time.Time) (news []Problem) {
	starting := c.seenAt == nil
	if starting {
		c.seenAt = map[subject]time.Time{}
	}
	for s, at := range c.seenAt {
		if now.Sub(at) > quietPeriod {
			delete(c.seenAt, s)
		}
	}
	var summaries []string
	for _, p := range report.Problems {
		s := subject{p.Kind, p.Slot, p.Disk}
		_, known := c.seenAt[s]
		// What a start finds has had no event in this run, but for a cache disk that it does without.
		told := slices.Contains(toldElsewhere, p.Kind) && (!starting || p.Kind == CacheDiskFailed)
		if c.seenAt[s] = now; p.Level == OK {
			continue
		}
		if summaries = append(summaries, p.Summary); !known && !told && p.Kind != Rebuilding {
			news = append(news, p)
		}
	}
	switch {
	case report.Level == OK:
		c.remindAt = time.Time{}
	case c.remindAt.IsZero():
		c.remindAt = now.Add(reminderPeriod)
	case !now.Before(c.remindAt):
		c.remindAt = now.Add(reminderPeriod)
		news = append(news, Problem{Kind: Reminder, Level: report.Level, Slot: noSlot, Summary: strings.Join(summaries, "\n")})
	}
	return news
}
