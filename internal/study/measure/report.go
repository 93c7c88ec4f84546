package measure

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/printable"
	"ssrd/internal/study/diskmodel"
)

// Report is all that a run has found.
type Report struct {
	Disks []Disk `json:"disks"`
	// RAID and CacheBytes describe the controller. One disk makes none.
	RAID       string   `json:"raid,omitempty"`
	CacheBytes int64    `json:"cache_bytes,omitempty"`
	Versus     string   `json:"versus,omitempty"`
	Loads      []Load   `json:"loads"`
	Warnings   []string `json:"warnings"`
}

// Disk has one disk's figures.
type Disk struct {
	Name string `json:"name"`
	diskmodel.Measured
	// BytesPerSecond is at evenly spaced places, from the first byte to the last.
	BytesPerSecond []float64 `json:"bytes_per_second"`
	// SeekMs is zero for a disk that does not seek.
	SeekMs float64 `json:"seek_ms"`
	// Unlike says in what it differs from the others.
	Unlike []string `json:"unlike"`
}

// Load has the speed of each side that ran.
type Load struct {
	Name   string `json:"name"`
	SSRD   *Speed `json:"ssrd,omitempty"`
	Versus *Speed `json:"versus,omitempty"`
}

// Speed is that of a load's streams together, and of its random readers if it has any.
type Speed struct {
	BytesPerSecond float64 `json:"bytes_per_second"`
	RandomReadMs   float64 `json:"random_read_ms,omitempty"`
}

func (s *Speed) cell() string {
	switch {
	case s == nil:
		return "-"
	case s.RandomReadMs > 0:
		return fmt.Sprintf("%s, %s ms", figure(s.BytesPerSecond/1e6), figure(s.RandomReadMs))
	}
	return figure(s.BytesPerSecond / 1e6)
}

func figure(value float64) string {
	switch {
	case value >= 100 || value == 0:
		return fmt.Sprintf("%.0f", value)
	case value >= 1:
		return fmt.Sprintf("%.1f", value)
	}
	return fmt.Sprintf("%.2g", value)
}

// Write prints the tables. It leaves the warnings to the caller.
func (r Report) Write(out io.Writer) error {
	table := tabwriter.NewWriter(out, 0, 0, 3, ' ', 0)
	fmt.Fprintln(table, "DISK\tMB/S, START TO END\tRANDOM READ\tSEEK\tQUEUE GAIN\tREAD-AHEAD")
	for _, d := range r.Disks {
		var rates []string
		for _, rate := range d.BytesPerSecond {
			rates = append(rates, figure(rate/1e6))
		}
		seek, ahead := "-", "-"
		if d.Seeks() {
			seek, ahead = figure(d.SeekMs)+" ms", fmt.Sprint(d.ReadAheadBytes>>10, " KiB")
		}
		fmt.Fprintf(table, "%s\t%s\t%s ms\t%s\t%.1fx\t%s\n", printable.Text(d.Name), strings.Join(rates, " "), figure(d.RandomReadMs), seek, d.QueueGain, ahead)
	}
	for _, d := range r.Disks {
		if len(d.Unlike) > 0 {
			fmt.Fprintf(table, "\n%s is unlike the others: %s.\n", printable.Text(d.Name), strings.Join(d.Unlike, "; "))
		}
	}
	r.writeLoads(table)
	return table.Flush()
}

func (r Report) writeLoads(table io.Writer) {
	row := func(name, ssrd, versus string) {
		if r.Versus != "" {
			ssrd += "\t" + versus
		}
		fmt.Fprintf(table, "%s\t%s\n", name, ssrd)
	}
	if len(r.Loads) > 0 {
		fmt.Fprintln(table)
		row("MB/S, AND A RANDOM READ", "SSRD", printable.Text(r.Versus))
	}
	for _, l := range r.Loads {
		row(l.Name, l.SSRD.cell(), l.Versus.cell())
	}
	if r.RAID == "" {
		fmt.Fprintln(table, "\nName two disks or more to see what ssrd would make of them.")
		return
	}
	fmt.Fprintf(table, "\nssrd ran as %s with a cache of %s, without checksums or a kernel device.\n", r.RAID, bytesize.Format(r.CacheBytes))
}
