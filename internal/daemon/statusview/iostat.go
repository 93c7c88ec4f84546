package statusview

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"text/tabwriter"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/printable"
	"ssrd/internal/cachedisk"
	"ssrd/internal/daemon/control"
	"ssrd/internal/daemon/history"
	"ssrd/internal/disk/activity"
	"ssrd/raid"
)

// IOStat is what happened between two looks at a server. `ssrd iostat --json` prints it.
type IOStat struct {
	Seconds float64     `json:"seconds"`
	Volume  Rates       `json:"volume"`
	Disks   []DiskRates `json:"disks"`
	// The ratios go from 0 to 1, and are nil if nothing was read. The first is by bytes. The second is by requests, of
	// those that missed the memory and belong to no stream.
	MemoryHitRatio    *float64 `json:"memory_hit_ratio"`
	CacheDiskHitRatio *float64 `json:"cache_disk_hit_ratio"`
}

// Rates are those of the volume, or of a disk.
type Rates struct {
	Reads   RequestRates `json:"reads"`
	Writes  RequestRates `json:"writes"`
	Flushes RequestRates `json:"flushes"`
	// Busy is the share of the time in which any request was in flight.
	Busy float64 `json:"busy"`
}

// RequestRates are those of one kind of request.
type RequestRates struct {
	PerSecond      float64 `json:"per_second"`
	BytesPerSecond float64 `json:"bytes_per_second"`
	// LatencySeconds is the mean, and 0 if there was no request.
	LatencySeconds float64 `json:"latency_seconds"`
}

// DiskRates are those of a member, or of a cache disk, whose Slot is -1.
type DiskRates struct {
	Role history.Role `json:"role"`
	Slot int          `json:"slot"`
	Path string       `json:"path"`
	Rates
}

// NewIOStat counts from the server's start, unless before is an earlier look at the same run.
func NewIOStat(now, before control.Status) IOStat {
	if before.Run != now.Run || before.Server.UptimeSeconds >= now.Server.UptimeSeconds {
		before = control.Status{}
	}
	s := IOStat{Seconds: now.Server.UptimeSeconds - before.Server.UptimeSeconds, Disks: []DiskRates{}}
	s.Volume = s.rates(now.Activity.Since(before.Activity))
	for _, m := range now.Members {
		var earlier activity.Totals
		if i := slices.IndexFunc(before.Members, func(old raid.MemberStatus) bool { return old.UUID == m.UUID }); i >= 0 {
			earlier = before.Members[i].Activity
		}
		s.Disks = append(s.Disks, DiskRates{history.Member, m.Slot, m.Path, s.rates(m.Activity.Since(earlier))})
	}
	s.MemoryHitRatio = ratio(now.Reads.HitBytes-before.Reads.HitBytes, now.Reads.Bytes-before.Reads.Bytes)
	if cache, old := now.CacheDisks, cmp.Or(before.CacheDisks, &cachedisk.Status{}); cache != nil && cache.State != cachedisk.StateDetached {
		for i, d := range cache.Disks {
			var earlier activity.Totals
			if i < len(old.Disks) {
				earlier = old.Disks[i].Activity
			}
			s.Disks = append(s.Disks, DiskRates{history.Cache, history.NoSlot, d.Path, s.rates(d.Activity.Since(earlier))})
		}
		hits := cache.Reads.Hits - old.Reads.Hits
		s.CacheDiskHitRatio = ratio(hits, hits+cache.Reads.Misses-old.Reads.Misses)
	}
	return s
}

func ratio(part, whole int64) *float64 {
	if whole <= 0 {
		return nil
	}
	return new(min(float64(part)/float64(whole), 1))
}

func (s IOStat) rates(t activity.Totals) Rates {
	of := func(r activity.Requests) RequestRates {
		return RequestRates{float64(r.Count) / s.Seconds, float64(r.Bytes) / s.Seconds, r.Seconds / float64(max(r.Count, 1))}
	}
	// A disk works before the server's clock starts.
	return Rates{of(t.Reads), of(t.Writes), of(t.Flushes), min(t.BusySeconds/s.Seconds, 1)}
}

// String is a table, and a line for the hits.
func (s IOStat) String() string {
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 8, 0, 1, ' ', tabwriter.AlignRight)
	fmt.Fprint(table, "\tREADS/s\tWRITES/s\tFLUSHES/s\tREAD/s\tWRITTEN/s\tR_WAIT\tW_WAIT\tF_WAIT\tBUSY\t\n")
	row := func(label, name string, r Rates) {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%10s\t%10s\t%s\t%s\t%s\t%.0f%%\t%s\n", label, frequency(r.Reads), frequency(r.Writes), frequency(r.Flushes),
			bytesize.Format(int64(r.Reads.BytesPerSecond)), bytesize.Format(int64(r.Writes.BytesPerSecond)),
			latency(r.Reads), latency(r.Writes), latency(r.Flushes), 100*r.Busy, name)
	}
	row("volume", "", s.Volume)
	for _, d := range s.Disks {
		label := fmt.Sprint("slot ", d.Slot)
		if d.Role == history.Cache {
			label = "cache"
		}
		row(label, "  "+printable.Text(cmp.Or(d.Path, "-")), d.Rates)
	}
	_ = table.Flush() // a Builder cannot fail
	fmt.Fprintf(&text, "Hits in %.1f s: memory %s", s.Seconds, share(s.MemoryHitRatio))
	if slices.ContainsFunc(s.Disks, func(d DiskRates) bool { return d.Role == history.Cache }) {
		fmt.Fprintf(&text, ", cache disks %s", share(s.CacheDiskHitRatio))
	}
	return text.String() + "\n"
}

func frequency(r RequestRates) string {
	if 0 < r.PerSecond && r.PerSecond < 10 {
		return fmt.Sprintf("%.1f", r.PerSecond)
	}
	return fmt.Sprintf("%.0f", r.PerSecond)
}

func latency(r RequestRates) string {
	switch seconds := r.LatencySeconds; {
	case r.PerSecond == 0:
		return "-"
	case seconds < 1e-3:
		return fmt.Sprintf("%.0fus", seconds*1e6)
	case seconds < 1:
		return fmt.Sprintf("%.1fms", seconds*1e3)
	}
	return fmt.Sprintf("%.1fs", r.LatencySeconds)
}

func share(ratio *float64) string {
	if ratio == nil {
		return "-"
	}
	return fmt.Sprintf("%d%%", int(100**ratio))
}
