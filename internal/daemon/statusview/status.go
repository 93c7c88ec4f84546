package statusview

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"

	"ssrd/array"
	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/printable"
	"ssrd/internal/cachedisk"
	"ssrd/internal/daemon/control"
	"ssrd/internal/daemon/history"
	"ssrd/internal/disk/member"
	"ssrd/raid"
)

const maxStreamsShown = 8

// Page is one look at a server.
type Page struct {
	Now control.Status
	// Before, if set, is an earlier look, and turns totals into rates.
	Before *control.Status
	// Choice is the control.Client's, for the commands that are suggested.
	Choice string
}

// Layout describes the geometry, as in "RAID 10 on 4 disks, 512 KiB chunks".
func Layout(s control.Status) string {
	text := fmt.Sprintf("%v on %d disks, %s chunks", s.Level, len(s.Members), bytesize.Format(s.ChunkBytes))
	if s.CacheDisks != nil && s.CacheDisks.State != cachedisk.StateDetached {
		text += ", " + string(s.CacheDisks.State) + " cache"
	}
	if s.ReadOnly {
		text += ", read-only"
	}
	return text
}

// String puts what matters most first, since a small terminal cuts off the end.
func (p Page) String() string {
	var sections []string
	for _, section := range []func(io.Writer){p.health, p.members, p.caches, p.predictors, p.streams} {
		var text strings.Builder
		table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
		section(table)
		_ = table.Flush() // a Builder cannot fail
		if text.Len() > 0 {
			sections = append(sections, text.String())
		}
	}
	return strings.Join(sections, "\n")
}

func stateWord(state raid.State) string { return strings.ToUpper(string(state)) }

func (p Page) members(w io.Writer) {
	fmt.Fprintln(w, "SLOT\tSTATE\tREAD\tWRITTEN\tERRORS\tDISK")
	for i, m := range p.Now.Members {
		var before raid.MemberStatus
		if p.Before != nil {
			before = p.Before.Members[i]
		}
		fmt.Fprintf(w, "%d\t%-10s\t%s\t%s\t%d\t%s\n", m.Slot, condition(m), p.traffic(m.ReadBytes, before.ReadBytes),
			p.traffic(m.WrittenBytes, before.WrittenBytes), m.Errors, p.diskName(history.Member, m.Slot, m.Path, m.State == raid.MemberFailed || m.State == raid.MemberMissing))
		if m.Successor != "" {
			fmt.Fprintf(w, "%d\tsuccessor\t\t\t\t%s\n", m.Slot, p.diskName(history.Successor, m.Slot, m.Successor, m.SuccessorProblem != ""))
		}
	}
	for _, spare := range p.Now.Spares {
		fmt.Fprintf(w, "-\tspare\t\t\t\t%s\n", p.diskName(history.Spare, history.NoSlot, spare, false))
	}
	p.cacheDiskRows(w)
}

// diskName leads with who a disk is if that is out, since its name may have passed to another.
func (p Page) diskName(role history.Role, slot int, path string, out bool) string {
	i := slices.IndexFunc(p.Now.Disks, func(d history.Disk) bool {
		return d.Role == role && d.Slot == slot && (slot != history.NoSlot || d.Path == path)
	})
	if i < 0 {
		return printable.Text(cmp.Or(path, "-"))
	}
	if d := p.Now.Disks[i]; out && d.Identity != (member.Identity{}) {
		return fmt.Sprintf("%s (was %s)", printable.Text(d.String()), printable.Text(d.Path))
	}
	return nameWith(path, p.Now.Disks[i].Identity)
}

func nameWith(path string, identity member.Identity) string {
	if identity.ByID == path {
		identity.ByID = ""
	}
	if identity == (member.Identity{}) {
		return printable.Text(cmp.Or(path, "-"))
	}
	return fmt.Sprintf("%s (%s)", printable.Text(path), printable.Text(identity.String()))
}

func condition(m raid.MemberStatus) string {
	text := string(m.State)
	if m.Worn {
		text += ", worn"
	}
	if m.Slow {
		text += ", slow"
	}
	return text
}

func (p Page) caches(w io.Writer) {
	reads, cache := p.Now.Reads, p.Now.Cache
	if p.Before != nil {
		before := p.Before.Reads
		fmt.Fprintf(w, "Reading\t%s, %s requests/s, %s hits\n", bytesize.Format(p.perSecond(reads.Bytes-before.Bytes))+"/s",
			humanize.Comma(p.perSecond(reads.Count-before.Count)), percent(reads.HitBytes-before.HitBytes, reads.Bytes-before.Bytes))
	}
	fmt.Fprintf(w, "Read\t%s in %s, %s hits\n", bytesize.Format(reads.Bytes), printable.Count(reads.Count, "request"), percent(reads.HitBytes, reads.Bytes))
	fmt.Fprintf(w, "Cache\t%s: %s prefetched, %s buffered, %s addresses tracked\n", bytesize.Format(cache.CapacityBytes),
		bytesize.Format(cache.PrefetchBytes), bytesize.Format(cache.BufferBytes), humanize.Comma(int64(cache.TrackedAddresses)))
	p.cacheDiskUse(w)
}

func (p Page) predictors(w io.Writer) {
	if len(p.Now.Predictors) == 0 {
		return
	}
	fmt.Fprintln(w, "PREFETCH\tISSUED\tUSED\tLATE\tWASTED\tSHARE OF READS")
	for _, s := range p.Now.Predictors {
		fmt.Fprintf(w, "%s\t%-9s\t%s\t%s\t%s\t%s\n", s.Name, bytesize.Format(s.IssuedBytes), percent(s.UsedBytes, s.IssuedBytes),
			percent(s.LateBytes, s.IssuedBytes), percent(s.WastedBytes, s.IssuedBytes), percent(min(s.UsedBytes, p.Now.Reads.Bytes), p.Now.Reads.Bytes))
	}
}

func (p Page) streams(w io.Writer) {
	shown := slices.Clone(p.Now.Streams[:min(len(p.Now.Streams), maxStreamsShown)])
	if len(shown) == 0 {
		return
	}
	// By address, so that rows keep their places in the live view.
	slices.SortFunc(shown, func(a, b array.Stream) int { return cmp.Compare(a.Offset, b.Offset) })
	fmt.Fprintln(w, "STREAM AT\tRUN SO FAR\tREAD-AHEAD")
	for _, s := range shown {
		fmt.Fprintf(w, "%s\t%s\t%s\n", bytesize.Format(s.Offset), bytesize.Format(s.RunBytes), bytesize.Format(s.DepthBytes))
	}
	if more := p.Now.Prefetch.Streams - len(shown); more > 0 {
		fmt.Fprintf(w, "and %s\n", printable.Count(more, "shorter stream"))
	}
}

// traffic has a fixed width, so that columns stand still in the live view.
func (p Page) traffic(nowBytes, beforeBytes int64) string {
	if p.Before == nil {
		return bytesize.Format(nowBytes)
	}
	return fmt.Sprintf("%-10s", bytesize.Format(p.perSecond(nowBytes-beforeBytes))+"/s")
}

// perSecond takes a fall for zero: a member's counters restart with its disk.
func (p Page) perSecond(growth int64) int64 {
	return int64(float64(max(growth, 0)) / (p.Now.Server.UptimeSeconds - p.Before.Server.UptimeSeconds))
}

// percent rounds down, so that 100% means all.
func percent(part, whole int64) string {
	if whole <= 0 {
		return "0%"
	}
	return fmt.Sprintf("%d%%", int(100*float64(part)/float64(whole)))
}

func duration(seconds float64) string {
	const daySeconds = 24 * 60 * 60
	if whole := int64(seconds); whole >= daySeconds {
		return fmt.Sprintf("%dd%dh", whole/daySeconds, whole%daySeconds/3600)
	}
	return (time.Duration(seconds) * time.Second).String()
}
