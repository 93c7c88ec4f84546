package health

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/printable"
	"ssrd/internal/cachedisk"
	"ssrd/internal/daemon/history"
	"ssrd/raid"
)

const (
	maxRangesShown = 8
	// scrubPatience lets a monthly scrub be late by half.
	scrubPatience = 45 * 24 * time.Hour
	noSlot        = history.NoSlot
)

type judge struct {
	Facts
	problems []Problem
}

func (j *judge) add(kind Kind, slot int, disk, summary, advice string) {
	j.problems = append(j.problems, Problem{kind, Kinds[kind], slot, disk, summary, advice})
}

func (j *judge) volume() {
	if j.Volume.State == raid.StateFailed {
		j.add(ArrayFailed, noSlot, "", "Clients get I/O errors, since part of the volume has no working member.", "Bring the disks back, then restart the server.")
	}
	if j.Volume.LostBytes > 0 {
		j.add(BlocksLost, noSlot, "", lostRanges(j.Volume), "To fetch what the disks hold of them: ssrd salvage OFFSET")
	}
}

// lostRanges gives exact offsets, since they are for looking up files.
func lostRanges(s raid.Status) string {
	text := fmt.Sprintf("LOST: %s have no good copy, and give I/O errors until they are written", bytesize.Format(s.LostBytes))
	unlistedBytes := s.LostBytes
	for _, r := range s.Lost[:min(len(s.Lost), maxRangesShown)] {
		text += fmt.Sprintf("\n  %d bytes at volume offset %d", r.Length, r.Offset)
		if slots, memberOffset := s.Locate(r.Offset); len(slots) > 0 {
			text += fmt.Sprintf(", which is byte %d of slot %s", memberOffset, strings.ReplaceAll(strings.Trim(fmt.Sprint(slots), "[]"), " ", " and "))
		}
		unlistedBytes -= r.Length
	}
	if unlistedBytes > 0 {
		text += fmt.Sprintf("\n  and %s more, which the status lists in JSON", bytesize.Format(unlistedBytes))
	}
	return text
}

func (j *judge) member(m raid.MemberStatus) {
	disk := m.Path
	if i := slices.IndexFunc(j.Disks, func(d history.Disk) bool { return d.Role == history.Member && d.Slot == m.Slot }); i >= 0 {
		disk = j.Disks[i].Path
	}
	add := func(kind Kind, predicate, advice string) {
		j.add(kind, m.Slot, disk, fmt.Sprintf("Slot %d %s", m.Slot, predicate), strings.ReplaceAll(advice, "SLOT", fmt.Sprint(m.Slot)))
	}
	unlessSwapping := func(advice string) string {
		if m.Successor != "" {
			return ""
		}
		return advice
	}
	switch {
	case m.State == raid.MemberMissing || m.State == raid.MemberFailed:
		add(MemberFailed, "is out: "+printable.Text(cmp.Or(m.Problem, string(m.State))), unlessSwapping("To restore its mirror: ssrd replace SLOT DISK"))
	case m.Problem != "":
		add(MemberFailed, "is failing: "+printable.Text(m.Problem), "")
	case m.Worn:
		add(MemberWorn, "is worn, and is read last: other copies made good "+printable.Count(m.Repairs, "bad read"),
			unlessSwapping("To swap it, leave it connected and run: ssrd replace SLOT DISK"))
	case m.Slow:
		add(MemberSlow, "is slow: it takes several times as long as the others", "")
	}
	if m.SuccessorProblem != "" {
		j.add(SwapStalled, m.Slot, m.Successor, fmt.Sprintf("The successor for slot %d is out: %s", m.Slot, printable.Text(m.SuccessorProblem)),
			fmt.Sprintf("To go on: ssrd replace %d DISK. To give up: ssrd replace --cancel %[1]d", m.Slot))
	} else if m.State == raid.MemberRebuilding || m.Successor != "" {
		add(Rebuilding, "has a disk that is not yet complete", "")
	}
	if m.ChecksumMismatches > 0 {
		when := ""
		if j.Volume.Restripe != nil {
			when = "after the restripe "
		}
		add(ChecksumErrors, fmt.Sprintf("returned wrong bytes: %s found, %d healed", printable.Count(m.ChecksumMismatches, "block"), m.ChecksumHealed),
			"Check the disk and its cable, and "+when+"run: ssrd scrub. To forget this: ssrd clear SLOT")
	}
}

func (j *judge) cacheDisks(s cachedisk.Status) {
	const giveUp = "see: ssrd uncache --help"
	replace := "To put a blank disk in its place, or to try it again: ssrd replace OLD NEW"
	if s.State == cachedisk.StateStuck {
		replace = ""
		j.add(LogStuck, noSlot, "", fmt.Sprintf("STUCK: the write log holds %s that cannot reach the members: %s", bytesize.Format(s.Log.DirtyBytes), printable.Text(s.Problem)),
			"Bring the disks back, and restart the server. To give that data up, "+giveUp)
	}
	if log := s.Log; log.BadBytes > 0 {
		j.add(LogBadBlocks, noSlot, "", fmt.Sprintf("BAD BLOCKS: %s in the write log cannot reach the members, and %s of that give I/O errors%s",
			bytesize.Format(log.BadBytes), bytesize.Format(log.LostBytes), cachedisk.ListSpans(log.BadBlocks, maxRangesShown)),
			"Overwrite them, or swap a member that cannot write them. To give them up, "+giveUp)
	}
	for _, d := range s.Disks {
		if d.State != cachedisk.DiskActive {
			j.add(CacheDiskFailed, noSlot, d.Path, fmt.Sprintf("Cache disk %s is %s: %s", printable.Text(d.Path), d.State, printable.Text(d.Problem)), replace)
		}
	}
}

// tasks looks at the latest of each slot. One that ended because its disk left is that disk's problem.
func (j *judge) tasks() {
	for i, task := range j.Volume.Tasks {
		superseded := slices.ContainsFunc(j.Volume.Tasks[i+1:], func(later raid.Task) bool { return later.Slot == task.Slot })
		switch {
		case task.State != raid.TaskFailed || task.Stopped || superseded:
		case task.Kind == raid.TaskScrub:
			j.add(ScrubFailed, noSlot, "", "Scrub did not finish: "+printable.Text(task.Error), "Once the cause is mended: ssrd scrub")
		case j.stillNeeds(task):
			name := map[raid.TaskKind]string{raid.TaskRebuild: "Rebuild", raid.TaskResync: "Resync"}[task.Kind]
			j.add(RebuildFailed, task.Slot, "", fmt.Sprintf("%s of slot %d did not finish: %s", name, task.Slot, printable.Text(task.Error)), "")
		}
	}
}

func (j *judge) stillNeeds(task raid.Task) bool {
	return j.Volume.State != raid.StateClean && (task.Kind == raid.TaskResync || slices.ContainsFunc(j.Volume.Members, func(m raid.MemberStatus) bool {
		return m.Slot == task.Slot && (m.State == raid.MemberRebuilding || m.Successor != "" && m.SuccessorProblem == "")
	}))
}

// restripe leaves aside one that waits for a member, which is that member's problem.
func (j *judge) restripe() {
	if r := j.Volume.Restripe; r != nil && r.Problem != "" {
		j.add(RestripeStalled, noSlot, "", "The restripe is held up: "+printable.Text(r.Problem),
			"Overwrite a block that has no good copy, or swap a disk that fails. It then goes on within a minute.")
	}
}

func (j *judge) scrubs() {
	since, summary := j.Volume.Created, "The array has never been scrubbed"
	if last := j.Volume.LastScrub; last != nil {
		since, summary = last.Ended, "No scrub has finished since "+last.Ended.Format(time.DateOnly)
		if left := last.MismatchBytes - last.RepairedBytes; left > 0 {
			j.add(MirrorsDiffer, noSlot, "", fmt.Sprintf("The last scrub left %s that differ between mirrors", bytesize.Format(left)),
				"To let the lower slot win: ssrd scrub --repair")
		}
	}
	running := slices.ContainsFunc(j.Volume.Tasks, func(t raid.Task) bool { return t.Kind == raid.TaskScrub && t.State == raid.TaskRunning })
	if !since.IsZero() && j.Now.Sub(since) > scrubPatience && !running && !j.Volume.ReadOnly && j.Volume.Restripe == nil {
		j.add(ScrubOverdue, noSlot, "", summary, "To find damage while it can be mended: ssrd scrub")
	}
}

func (j *judge) spares() {
	for _, name := range slices.Sorted(maps.Keys(j.UnusableSpares)) {
		j.add(SpareUnusable, noSlot, name, "A spare cannot be used: "+printable.Text(j.UnusableSpares[name]), "To let go of it: ssrd spare --remove DISK. To add another: ssrd spare DISK")
	}
}

// hardware finds mirrors that would fail together.
func (j *judge) hardware() {
	for i, a := range j.Disks {
		for _, b := range j.Disks[:i] {
			if a.Hardware == "" || a.Hardware != b.Hardware || a.Role != b.Role {
				continue
			}
			on := printable.Text(a.Hardware)
			if a.Role == history.Member && j.Volume.Level == raid.Level10 && a.Slot/2 == b.Slot/2 {
				j.add(SharedHardware, b.Slot, b.Path, fmt.Sprintf("Slots %d and %d mirror each other on %s, so one fault can take both", b.Slot, a.Slot, on), "")
			} else if a.Role == history.Cache && j.Cache.Mode == cachedisk.WriteBack {
				j.add(SharedHardware, noSlot, b.Path, fmt.Sprintf("Both copies of the write log are on %s, so one fault can take both", on), "")
			}
		}
	}
}
