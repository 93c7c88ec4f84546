package statusview

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/printable"
	"ssrd/raid"
)

const maxLostShown = 8

func (p Page) health(w io.Writer) {
	s := p.Now
	fmt.Fprintf(w, "%s  %s, %s\n", stateWord(s.State), bytesize.Format(s.SizeBytes), Layout(s))
	if s.LostBytes > 0 {
		fmt.Fprintln(w, Lost(s.Status))
	}
	for _, m := range s.Members {
		memberTrouble(w, m)
	}
	if s.CacheDisks != nil {
		cacheDiskTrouble(w, *s.CacheDisks)
	}
	if s.State == raid.StateFailed {
		fmt.Fprintln(w, "Clients get I/O errors. Bring the disks back, then restart the server.")
	}
	for i, task := range s.Tasks {
		superseded := slices.ContainsFunc(s.Tasks[i+1:], func(later raid.Task) bool { return later.Slot == task.Slot })
		if task.State == raid.TaskRunning {
			fmt.Fprintln(w, progressLine(task))
		} else if !superseded && task.State == raid.TaskFailed {
			fmt.Fprintln(w, Outcome(task))
		}
	}
	fmt.Fprintln(w, "Checksums:", coverage(s.Status))
	if s.LastScrub != nil {
		fmt.Fprintln(w, "Last scrub:", lastScrub(*s.LastScrub))
	}
	ways := slices.Clone(s.Server.URIs)
	if s.Server.Device != "" {
		ways = append(ways, s.Server.Device)
	}
	fmt.Fprintf(w, "Up %s, %s on %s\n", duration(s.Server.UptimeSeconds), plural(s.Server.Clients.Connections, "connection"), strings.Join(ways, " and "))
}

func memberTrouble(w io.Writer, m raid.MemberStatus) {
	out := m.State == raid.MemberMissing || m.State == raid.MemberFailed
	switch {
	case out:
		fmt.Fprintf(w, "Slot %d is out: %s\n", m.Slot, printable.Text(cmp.Or(m.Problem, string(m.State))))
	case m.Problem != "":
		fmt.Fprintf(w, "Slot %d is failing: %s\n", m.Slot, printable.Text(m.Problem))
	case m.Worn:
		fmt.Fprintf(w, "Slot %d is worn, and is read last: other copies made good %s\n", m.Slot, plural(int(m.Repairs), "bad read"))
	case m.Slow:
		fmt.Fprintf(w, "Slot %d is slow: it takes several times as long as the others\n", m.Slot)
	}
	switch {
	case m.SuccessorProblem != "":
		fmt.Fprintf(w, "The successor for slot %d is out: %s\n", m.Slot, printable.Text(m.SuccessorProblem))
		fmt.Fprintf(w, "  To go on: ssrd replace %d DISK. To give up: ssrd replace --cancel %[1]d\n", m.Slot)
	case m.Successor != "":
	case out:
		fmt.Fprintf(w, "  To restore its mirror: ssrd replace %d DISK\n", m.Slot)
	case m.Worn:
		fmt.Fprintf(w, "  To swap it, leave it connected and run: ssrd replace %d DISK\n", m.Slot)
	}
	if m.ChecksumMismatches > 0 {
		fmt.Fprintf(w, "Slot %d returned wrong bytes: %s found, %d healed\n", m.Slot, plural(int(m.ChecksumMismatches), "block"), m.ChecksumHealed)
	}
}

func coverage(s raid.Status) string {
	if s.Checksums == nil {
		return "none; ssrd upgrade adds them to a stopped array"
	}
	text := fmt.Sprintf("%s covered, %s of the volume", bytesize.Format(s.Checksums.CoveredBytes), percent(s.Checksums.CoveredBytes, s.SizeBytes))
	if s.Checksums.StaleBytes > 0 {
		text += fmt.Sprintf("; %s are unverified until their resync", bytesize.Format(s.Checksums.StaleBytes))
	}
	if adopted := s.Checksums.AdoptedBlocks; adopted > 0 {
		text += fmt.Sprintf("; after a crash, %s matched none and had to be taken on trust", plural(int(adopted), "block"))
	}
	switch {
	case s.FormatVersion == 2:
		text += "\n  In format 2 they pass old versions of some blocks, and a crash leaves minutes of writes unverified. ssrd upgrade ends both."
	case s.Checksums.WeakBytes > 0:
		text += fmt.Sprintf("\n  %s still have the weaker kind of format 2. ssrd scrub converts them.", bytesize.Format(s.Checksums.WeakBytes))
	}
	return text
}

// Lost lists the ranges that have no good copy. Offsets are exact, since they are for
// looking up files.
func Lost(s raid.Status) string {
	text := fmt.Sprintf("LOST: %s have no good copy, and give I/O errors until they are written", bytesize.Format(s.LostBytes))
	unlistedBytes := s.LostBytes
	for _, r := range s.Lost[:min(len(s.Lost), maxLostShown)] {
		text += fmt.Sprintf("\n  %d bytes at volume offset %d", r.Length, r.Offset)
		if slots, memberOffset := s.Locate(r.Offset); len(slots) > 0 {
			text += fmt.Sprintf(", which is byte %d of slot %s", memberOffset, strings.ReplaceAll(strings.Trim(fmt.Sprint(slots), "[]"), " ", " and "))
		}
		unlistedBytes -= r.Length
	}
	if unlistedBytes > 0 {
		text += fmt.Sprintf("\n  and %s more; see `ssrd status --json`", bytesize.Format(unlistedBytes))
	}
	return text + "\n  To fetch what the disks hold of them: ssrd salvage OFFSET"
}
