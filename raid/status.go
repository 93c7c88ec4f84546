package raid

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"ssrd/internal/disk/activity"
	"ssrd/raid/internal/layout"
	"ssrd/raid/internal/membership"
	"ssrd/raid/internal/mirror"
	"ssrd/raid/internal/superblock"
)

// State is the health of a volume.
type State string

// The states of a volume. Where several apply, the latest here is reported.
const (
	StateClean      State = "clean"
	StateResyncing  State = "resyncing"
	StateDegraded   State = "degraded"
	StateRebuilding State = "rebuilding"
	// StateFailed means that the last good member of a column has lost writes, hangs,
	// or failed its latest request.
	StateFailed State = "failed"
)

// MemberState is the condition of a slot.
type MemberState string

// The states of a slot.
const (
	MemberActive     MemberState = "active"
	MemberMissing    MemberState = "missing"
	MemberFailed     MemberState = "failed"
	MemberRebuilding MemberState = "rebuilding"
)

// Status is a snapshot of a volume.
type Status struct {
	State      State          `json:"state"`
	UUID       string         `json:"uuid"`
	Level      Level          `json:"level"`
	SizeBytes  int64          `json:"size_bytes"`
	ChunkBytes int64          `json:"chunk_bytes"`
	ReadOnly   bool           `json:"read_only"`
	Members    []MemberStatus `json:"members"`
	// Spares are those not yet used.
	Spares []string `json:"spares,omitempty"`
	// Tasks are the running and the recently finished ones, oldest first.
	Tasks []Task `json:"tasks,omitempty"`
	// Run tells this start of the array from all others. See Volume.Continues.
	Run           string `json:"run,omitempty"`
	FormatVersion int    `json:"format_version"`
	// Checksums is nil for an array that has none.
	Checksums *ChecksumStatus `json:"checksums,omitempty"`
	// Lost are the first 1,024 ranges known to have no good copy, which give EIO until they
	// are written. LostBytes counts them all.
	Lost      []Range      `json:"lost,omitempty"`
	LostBytes int64        `json:"lost_bytes"`
	LastScrub *ScrubResult `json:"last_scrub,omitempty"`
	// CacheMark is nil unless the members record cache disks.
	CacheMark *CacheMetadata `json:"cache_mark,omitempty"`
	Created   time.Time      `json:"created,omitzero"`
	// PausedScrubBytes is how much of the volume a scrub had read when it was paused.
	PausedScrubBytes int64 `json:"paused_scrub_bytes,omitempty"`
	// Restripe is nil unless members are being added.
	Restripe *RestripeStatus `json:"restripe,omitempty"`
}

// maxLostListed bounds Status.Lost.
const maxLostListed = 1024

// Range is a part of the volume, in bytes.
type Range struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

// ChecksumStatus says how much of the volume is verified when it is read.
type ChecksumStatus struct {
	// CoveredBytes have checksums on the disks. It is counted anew after each start.
	CoveredBytes int64 `json:"covered_bytes"`
	// StaleBytes were being written before a crash, and are unverified until their resync.
	StaleBytes int64 `json:"stale_bytes"`
	// AdoptedBlocks of 4 KiB matched no checksum there, and were taken on trust. It counts from the start.
	AdoptedBlocks int64 `json:"adopted_blocks"`
	// WeakBytes of CoveredBytes have the CRC32C of format 2, until an upgrade and a scrub.
	WeakBytes int64 `json:"weak_bytes"`
}

// ScrubResult is that of a scrub that ran to its end. Task documents the counts.
type ScrubResult struct {
	Ended           time.Time `json:"ended"`
	MismatchBytes   int64     `json:"mismatch_bytes"`
	RepairedBytes   int64     `json:"repaired_bytes"`
	UnreadableBytes int64     `json:"unreadable_bytes"`
}

func lastScrub(s superblock.Scrub) *ScrubResult {
	if s.EndedUnix == 0 {
		return nil
	}
	return &ScrubResult{time.Unix(s.EndedUnix, 0).UTC(), s.Last.MismatchBytes, s.Last.RepairedBytes, s.Last.UnreadableBytes}
}

// MemberStatus describes a slot. Counters restart when its disk is opened.
type MemberStatus struct {
	Slot int `json:"slot"`
	// Path of a missing member is a guess: a listed disk that could not be used.
	Path         string      `json:"path"`
	State        MemberState `json:"state"`
	ReadBytes    int64       `json:"read_bytes"`
	WrittenBytes int64       `json:"written_bytes"`
	Errors       int64       `json:"errors"`
	// Problem says why the member is out, or how a last good member is failing.
	Problem string `json:"problem,omitempty"`
	// Slow is set while the member takes several times as long as the others.
	Slow bool `json:"slow"`
	// Worn is set once it has had many bad reads. It is then read last.
	Worn bool `json:"worn"`
	// Repairs counts its reads that failed or were wrong, and that another copy made good.
	Repairs int64 `json:"repairs"`
	// These count blocks of 4 KiB that failed their checksums, and those that were rewritten.
	ChecksumMismatches int64 `json:"checksum_mismatches"`
	ChecksumHealed     int64 `json:"checksum_healed"`
	// Successor is the disk that will take the slot once it is complete. SuccessorProblem
	// says why that is held up.
	Successor        string `json:"successor,omitempty"`
	SuccessorProblem string `json:"successor_problem,omitempty"`
	// UUID stays with a member under any name, and a new disk in the slot has another.
	UUID     string   `json:"uuid,omitempty"`
	Activity Activity `json:"activity"`
}

// Activity counts a disk's requests, their latency, and the time that it was busy.
type Activity = activity.Totals

// Status does no I/O.
func (v *Volume) Status() Status {
	striping := v.striping.Load()
	mirrors := v.mirrors()
	account := v.metadata.Account() // last, so that it has all their slots
	status := Status{
		UUID: account.Array.String(), Level: levelOf(account.Geometry), SizeBytes: v.sizeBytes.Load(), ChunkBytes: account.ChunkBytes,
		ReadOnly: v.config.ReadOnly, Spares: v.roster.spareNames(), FormatVersion: account.Format, LastScrub: lastScrub(account.Scrub),
		CacheMark: cacheMetadataOf(account.Cache), Created: time.Unix(account.CreatedUnix, 0).UTC(),
	}
	if !account.Scrub.Running {
		status.PausedScrubBytes = account.Scrub.Position * int64(len(mirrors))
	}
	status.Restripe = v.restriper.status(*striping, account.Geometry)
	if run, ok := account.Lineage.Latest(); ok {
		status.Run = fmt.Sprintf("%016x", run.Token)
	}
	var worst mirror.Health
	var sums ChecksumStatus
	for _, m := range mirrors {
		snapshot := m.Snapshot()
		worst = max(worst, snapshot.Health)
		for _, c := range snapshot.Slots {
			member := memberStatus(c)
			member.UUID = account.Slots[c.Slot].Member.String()
			if note := v.roster.note(c.Slot); note != "" && member.Problem != "" {
				member.Problem = note
			}
			if successor := successorOf(snapshot, c.Slot); successor != nil {
				member.Successor, member.SuccessorProblem = successor.Name, memberStatus(successor).Problem
			}
			status.Members = append(status.Members, member)
		}
		status.addLost(*striping, m.Column, snapshot)
		if table := m.Table; table != nil {
			totals := table.Totals()
			sums.CoveredBytes = min(sums.CoveredBytes+totals.CoveredBytes, status.SizeBytes)
			sums.WeakBytes = min(sums.WeakBytes+totals.WeakBytes, status.SizeBytes)
			sums.AdoptedBlocks += snapshot.AdoptedBlocks
			sums.StaleBytes = min(sums.StaleBytes+snapshot.StaleBytes, status.SizeBytes)
			status.Checksums = &sums
		}
	}
	slices.SortFunc(status.Lost, func(x, y Range) int { return cmp.Compare(x.Offset, y.Offset) })
	status.State, status.Lost = states[worst], status.Lost[:min(len(status.Lost), maxLostListed)]
	for _, progress := range v.background.Tasks() {
		status.Tasks = append(status.Tasks, taskOf(progress))
	}
	return status
}

// addLost cuts a column's ranges at the edges of its chunks. It leaves out the places in which a restripe has no data.
func (s *Status) addLost(striping layout.Striping, column int, found mirror.Snapshot) {
	room := len(s.Lost) + maxLostListed
	s.LostBytes += found.LostBytes
	for _, r := range found.Lost {
		var heldBytes int64
		for offset, length := range striping.Contents(column, r.Offset, r.Length) {
			if len(s.Lost) == room {
				return
			}
			s.Lost, heldBytes = append(s.Lost, Range{offset, length}), heldBytes+length
		}
		s.LostBytes -= r.Length - heldBytes
	}
}

var states = map[mirror.Health]State{
	mirror.Clean: StateClean, mirror.Resyncing: StateResyncing, mirror.Degraded: StateDegraded,
	mirror.Recovering: StateRebuilding, mirror.Broken: StateFailed,
}

func memberStatus(c *membership.Copy) MemberStatus {
	s := MemberStatus{Slot: c.Slot, Path: c.Name, State: memberState(c.State)}
	if !c.State.Online() || mirror.Failing(c) {
		s.Problem = c.Problem
	}
	if link := c.Link; link != nil {
		counters := link.Counters()
		hangs, _ := link.Hangs()
		s.ReadBytes, s.WrittenBytes, s.Errors = counters.ReadBytes, counters.WrittenBytes, counters.Errors+hangs
		s.Activity = counters.Activity
		s.Slow, s.Worn, s.Repairs = c.State.Online() && link.Slow(), link.Worn(), link.Repairs.Load()
		s.ChecksumMismatches, s.ChecksumHealed = link.ChecksumMismatches.Load(), link.ChecksumHealed.Load()
	}
	return s
}

func memberState(state membership.State) MemberState {
	switch {
	case state == membership.Active:
		return MemberActive
	case state.Online():
		return MemberRebuilding
	case state == membership.Missing:
		return MemberMissing
	}
	return MemberFailed
}

func (s Status) isScrubbing() bool {
	return slices.ContainsFunc(s.Tasks, func(t Task) bool { return t.Kind == TaskScrub && t.State == TaskRunning })
}
