package statusview

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/printable"
	"ssrd/internal/daemon/control"
	"ssrd/internal/daemon/health"
	"ssrd/raid"
)

func (p Page) health(w io.Writer) {
	s := p.Now.WithHealth()
	fmt.Fprintf(w, "%s  %s, %s\n", s.Health.Headline, bytesize.Format(s.SizeBytes), Layout(s))
	for _, problem := range s.Health.Problems {
		if problem.Kind != health.Rebuilding { // its progress follows
			fmt.Fprintln(w, Problem(problem, p.Choice))
		}
	}
	if s.CacheDisks != nil {
		cacheDiskState(w, *s.CacheDisks)
	}
	for i, task := range s.Tasks {
		if task.State == raid.TaskRunning {
			fmt.Fprintln(w, progressLine(withHoldup(task, s.Restripe)))
		} else if task.Kind == raid.TaskScrub && task.Stopped && s.PausedScrubBytes == 0 && i == len(s.Tasks)-1 {
			fmt.Fprintln(w, "Scrub:", printable.Text(task.Error))
		}
	}
	if s.PausedScrubBytes > 0 {
		fmt.Fprintf(w, "Scrub: paused at %s. To go on: %s\n", percent(s.PausedScrubBytes, s.SizeBytes), control.Choosing(p.Choice, "ssrd scrub"))
	}
	if r := s.Restripe; r != nil && r.Paused {
		fmt.Fprintf(w, "Restripe: paused at %s. To go on: %s\n", percent(r.MovedBytes, r.TotalBytes), control.Choosing(p.Choice, "ssrd add --resume"))
	} else if r != nil && s.ReadOnly {
		fmt.Fprintf(w, "Restripe: at %s. It goes on at a start without --read-only\n", percent(r.MovedBytes, r.TotalBytes))
	}
	fmt.Fprintln(w, "Checksums:", control.Choosing(p.Choice, coverage(s.Status)))
	if s.LastScrub != nil {
		fmt.Fprintln(w, "Last scrub:", control.Choosing(p.Choice, lastScrub(*s.LastScrub)))
	}
	ways := slices.Clone(s.Server.URIs)
	if s.Server.Device != "" {
		ways = append(ways, s.Server.Device)
	}
	fmt.Fprintf(w, "Up %s, %s on %s\n", duration(s.Server.UptimeSeconds), printable.Count(s.Server.Clients.Connections, "connection"), strings.Join(ways, " and "))
}

// Problem has the advice on a line of its own, with a control.Client's Choice in its commands.
func Problem(p health.Problem, choice string) string {
	if p.Advice == "" {
		return p.Summary
	}
	return p.Summary + "\n  " + control.Choosing(choice, p.Advice)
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
		text += fmt.Sprintf("; after a crash, %s matched none and had to be taken on trust", printable.Count(adopted, "block"))
	}
	switch {
	case s.FormatVersion == 2:
		text += "\n  In format 2 they pass old versions of some blocks, and a crash leaves minutes of writes unverified. ssrd upgrade ends both."
	case s.Checksums.WeakBytes > 0:
		text += fmt.Sprintf("\n  %s still have the weaker kind of format 2. ssrd scrub converts them.", bytesize.Format(s.Checksums.WeakBytes))
	}
	return text
}
