package replay

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/study/trace"
	"ssrd/raid"
)

// Report presents the results for one trace to people.
type Report struct {
	TraceName string
	Trace     trace.Summary
	// Config gives what the runs had in common.
	Config  Config
	Results []Result
}

// Label names a run among others.
func (r Result) Label() string {
	label := r.Prefetch + " with " + bytesize.Format(r.CacheBytes)
	if r.CacheDisks != nil {
		label += " and " + string(r.CacheDisks.Mode)
	}
	return label
}

// cacheDisks are those of the first run that had any, or nil.
func (r Report) cacheDisks() *CacheDiskResult {
	for _, result := range r.Results {
		if result.CacheDisks != nil {
			return result.CacheDisks
		}
	}
	return nil
}

func (r Report) setting() []string {
	level := 0
	if r.Config.Level == raid.Level10 {
		level = 10
	}
	lines := []string{
		fmt.Sprintf("%s trace: %s reads (%s) and %s writes over %v", r.Trace.Format, humanize.Comma(r.Trace.Reads),
			bytesize.Format(r.Trace.ReadBytes), humanize.Comma(r.Trace.Writes), r.Trace.Duration.Round(time.Millisecond)),
		fmt.Sprintf("RAID %d on %d model disks (%s), %s chunks", level, r.Config.Members, r.Config.Disk,
			bytesize.Format(r.Config.ChunkBytes)),
	}
	if r.Config.ReadsOnly {
		lines[1] += ", reads only"
	}
	if r.Config.Depth > 0 {
		lines[1] += fmt.Sprintf(", depth %d", r.Config.Depth)
	} else if r.Config.Speed > 0 && r.Config.Speed != 1 {
		lines[1] += fmt.Sprintf(", at %g times the speed", r.Config.Speed)
	}
	if r.Config.WarmUpReads > 0 {
		lines[1] += ", scored after " + humanize.Comma(r.Config.WarmUpReads) + " reads"
	}
	if disks := r.cacheDisks(); disks != nil {
		lines = append(lines, disks.describe())
	}
	return lines
}

// table has the headings in its first row.
func (r Report) table() [][]string {
	rows := [][]string{{
		"prefetch", "cache", "hit ratio", "accuracy", "coverage", "timeliness",
		"disk reads", "traffic", "busy", "mean ms", "p99 ms",
	}}
	for _, result := range r.Results {
		busy := fmt.Sprintf("%.0f%%", 100*result.Utilisation)
		if result.DelayedRequests > 0 {
			busy += "*"
		}
		rows = append(rows, []string{
			result.Prefetch, bytesize.Format(result.CacheBytes), fmt.Sprintf("%.3f", result.HitRatio),
			figureIf(result.IssuedBytes > 0, result.Accuracy), figureIf(result.IssuedBytes > 0, result.Coverage),
			figureIf(result.UsedBytes > 0, result.Timeliness),
			bytesize.Format(result.DiskReadBytes), figureIf(result.Traffic > 0, result.Traffic), busy,
			fmt.Sprintf("%.2f", result.MeanLatencyMs), fmt.Sprintf("%.2f", result.P99LatencyMs),
		})
	}
	if r.cacheDisks() != nil {
		r.addCacheDiskColumns(rows)
	}
	return rows
}

func (r Report) addCacheDiskColumns(rows [][]string) {
	const afterCache = 2
	rows[0] = append(slices.Insert(rows[0], afterCache, "cache disks"), "write ms", "SSD reads", "SSD writes")
	for i, result := range r.Results {
		mode, read, written := "none", "-", "-"
		if disks := result.CacheDisks; disks != nil {
			mode, read, written = string(disks.Mode), bytesize.Format(disks.ReadBytes), bytesize.Format(disks.WrittenBytes)
		}
		rows[i+1] = append(slices.Insert(rows[i+1], afterCache, mode), figureIf(result.Writes > 0, result.MeanWriteLatencyMs), read, written)
	}
}

func figureIf(defined bool, value float64) string {
	if !defined {
		return "-"
	}
	return fmt.Sprintf("%.2f", value)
}

func (r Report) footnote() string {
	for _, result := range r.Results {
		if result.DelayedRequests > 0 {
			return "* Overloaded: the disks fell behind, for a while at least, and latency includes the backlog."
		}
	}
	return ""
}

// WriteText prints a table, and a recommendation.
func (r Report) WriteText(out io.Writer) error {
	rows := r.table()
	widths := make([]int, len(rows[0]))
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], len(cell))
		}
	}
	var text strings.Builder
	fmt.Fprintf(&text, "%s\n\n", strings.Join(r.setting(), "\n"))
	for _, row := range rows {
		fmt.Fprintf(&text, "%-*s", widths[0], row[0])
		for i := 1; i < len(row); i++ {
			fmt.Fprintf(&text, "  %*s", widths[i], row[i])
		}
		text.WriteByte('\n')
	}
	if footnote := r.footnote(); footnote != "" {
		fmt.Fprintf(&text, "\n%s\n", footnote)
	}
	fmt.Fprintf(&text, "\n%s\n", r.recommendation())
	_, err := io.WriteString(out, text.String())
	return err
}
