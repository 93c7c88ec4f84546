// Package health is the one judgement of how an array is. The headline of the status, its exit code, the
// events and the alert rules all follow from it. It does no I/O.
package health

import (
	"slices"
	"strings"
	"time"

	"ssrd/internal/cachedisk"
	"ssrd/internal/daemon/history"
	"ssrd/raid"
)

// Level says how soon someone must act.
type Level string

// The levels. A problem that is OK is worth knowing, and raises no alarm.
const (
	OK       Level = "ok"
	Warning  Level = "warning"
	Critical Level = "critical"
)

// Levels are in rising order.
var Levels = []Level{OK, Warning, Critical}

// Kind says what is wrong. It is also the name of the event that tells of it.
type Kind string

// The kinds of problem.
const (
	ArrayFailed     Kind = "array-failed"
	BlocksLost           = Kind(raid.EventBlocksLost)
	LogStuck             = Kind(cachedisk.EventLogStuck)
	LogBadBlocks         = Kind(cachedisk.EventLogBadBlocks)
	MemberFailed         = Kind(raid.EventMemberFailed)
	MemberWorn           = Kind(raid.EventMemberWorn)
	MemberSlow           = Kind(raid.EventMemberSlow)
	CacheDiskFailed      = Kind(cachedisk.EventDiskFailed)
	Rebuilding      Kind = "rebuilding"
	ChecksumErrors  Kind = "checksum-errors"
	SwapStalled     Kind = "swap-stalled"
	RebuildFailed   Kind = "rebuild-failed"
	RestripeStalled Kind = "restripe-stalled"
	ScrubFailed     Kind = "scrub-failed"
	MirrorsDiffer   Kind = "mirrors-differ"
	ScrubOverdue    Kind = "scrub-overdue"
	SpareUnusable   Kind = "spare-unusable"
	SharedHardware  Kind = "shared-hardware"
)

// Kinds has the level of each.
var Kinds = map[Kind]Level{
	ArrayFailed: Critical, BlocksLost: Critical, LogStuck: Critical, LogBadBlocks: Critical,
	MemberFailed: Warning, MemberWorn: Warning, MemberSlow: Warning, CacheDiskFailed: Warning, Rebuilding: Warning, ChecksumErrors: Warning,
	SwapStalled: Warning, RebuildFailed: Warning, ScrubFailed: Warning, MirrorsDiffer: Warning, ScrubOverdue: Warning, SpareUnusable: Warning,
	RestripeStalled: Warning, SharedHardware: OK,
}

// Problem is one thing that is wrong.
type Problem struct {
	Kind  Kind  `json:"kind"`
	Level Level `json:"level"`
	// Slot is -1 unless it is about a member.
	Slot int    `json:"slot"`
	Disk string `json:"disk,omitempty"`
	// Summary is safe to print, and may have several lines.
	Summary string `json:"summary"`
	// Advice has no text but ssrd's own.
	Advice string `json:"advice,omitempty"`
}

// Report has the worst problems first.
type Report struct {
	Level Level `json:"level"`
	// Headline is one word. It is the volume's state, unless that would hide something worse.
	Headline string    `json:"headline"`
	Problems []Problem `json:"problems,omitempty"`
}

// The headlines that are no state of a volume.
const (
	// Damaged is for an array that serves, but not all of its data.
	Damaged = "DAMAGED"
	// Attention is for one that has all its copies, and some warning.
	Attention = "ATTENTION"
)

// Facts are what is judged.
type Facts struct {
	Volume raid.Status
	Cache  *cachedisk.Status // nil without cache disks
	Disks  []history.Disk
	// UnusableSpares has the reasons, by name.
	UnusableSpares map[string]string
	Now            time.Time
}

// Judge lists what is wrong.
func Judge(f Facts) Report {
	j := judge{Facts: f}
	j.volume()
	for _, m := range f.Volume.Members {
		j.member(m)
	}
	if f.Cache != nil && f.Cache.State != cachedisk.StateDetached {
		j.cacheDisks(*f.Cache)
	}
	j.tasks()
	j.restripe()
	j.scrubs()
	j.spares()
	j.hardware()
	slices.SortStableFunc(j.problems, func(x, y Problem) int { return slices.Index(Levels, y.Level) - slices.Index(Levels, x.Level) })
	report := Report{Level: OK, Problems: j.problems}
	if len(j.problems) > 0 {
		report.Level = j.problems[0].Level
	}
	report.Headline = headline(f.Volume.State, report)
	return report
}

func headline(state raid.State, r Report) string {
	switch {
	case state == raid.StateFailed:
	case r.Level == Critical:
		return Damaged
	case r.Level == OK, state == raid.StateDegraded, state == raid.StateRebuilding:
	case slices.ContainsFunc(r.Problems, func(p Problem) bool { return p.Kind == CacheDiskFailed }):
		state = raid.StateDegraded
	default:
		return Attention
	}
	return strings.ToUpper(string(state))
}
