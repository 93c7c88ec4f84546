package statusview

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"time"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/printable"
	"ssrd/internal/cachedisk"
	"ssrd/internal/daemon/inventory"
	"ssrd/raid"
)

// Metadata is the page that `ssrd examine` prints for one disk.
func Metadata(disk inventory.Disk) string {
	var text strings.Builder
	if disk.CacheDisk != nil {
		text.WriteString(cacheDiskMetadata(*disk.CacheDisk))
	} else {
		text.WriteString(memberMetadata(*disk.Metadata))
	}
	if identity := disk.String(); identity != "" {
		rowWriter(&text)("Disk", printable.Text(identity))
	}
	return text.String()
}

func rowWriter(text io.Writer) func(label, value string) {
	return func(label, value string) { fmt.Fprintf(text, "  %-11s %s\n", label, value) }
}

func cacheDiskMetadata(m cachedisk.Metadata) string {
	var text strings.Builder
	row := rowWriter(&text)
	fmt.Fprintf(&text, "%s: cache disk %d\n", printable.Text(m.Path), m.Index)
	row("Array", m.ArrayUUID)
	row("Cache set", fmt.Sprintf("%s, epoch %d, format version %d", m.SetUUID, m.Epoch, m.FormatVersion))
	if m.HoldsLog {
		row("Write log", bytesize.Format(m.LogBytes)+", in use: it may hold data that the members lack")
	} else {
		row("Write log", "not in use")
	}
	row("Warm", yesOrNo(m.Warm))
	return text.String()
}

func memberMetadata(m raid.Metadata) string {
	var text strings.Builder
	row := rowWriter(&text)
	role := "slot"
	if m.Successor {
		role = "successor for slot"
	}
	fmt.Fprintf(&text, "%s: %s %d, %s\n", printable.Text(m.Path), role, m.Slot, m.State)
	row("Array", m.ArrayUUID)
	row("Layout", fmt.Sprintf("%v on %d disks, %s chunks", m.Level, len(m.Slots), bytesize.Format(m.ChunkBytes)))
	row("Size", fmt.Sprintf("%s (%d bytes)", bytesize.Format(m.SizeBytes), m.SizeBytes))
	if r := m.Restripe; r != nil {
		row("Restripe", fmt.Sprintf("from byte %d on, the data is still on the first %d disks", r.MovedBytes, r.FromMembers))
	}
	row("Created", fmt.Sprintf("%s, format version %d", m.Created.Format(time.RFC3339), m.FormatVersion))
	row("Generation", fmt.Sprint(m.Generation))
	if m.Level == raid.Level10 {
		row("Dirty", fmt.Sprintf("%s, in regions of %s", bytesize.Format(m.DirtyBytes), bytesize.Format(m.RegionBytes)))
	}
	row("Checksums", yesOrNo(m.Checksums))
	if mark := m.CacheMark; mark != nil {
		row("Cache set", fmt.Sprintf("%s, epoch %d, current disks %v", mark.SetUUID, mark.Epoch, mark.Disks))
		row("Write log", logNeed(*mark))
	}
	if m.LastScrub != nil {
		row("Last scrub", lastScrub(*m.LastScrub))
	}
	if m.LostBytes > 0 {
		row("Lost", bytesize.Format(m.LostBytes)+" had no good copy when this disk was rebuilt")
	}
	for _, slot := range m.Slots {
		value := slot.MemberUUID + "  " + string(slot.State)
		if slot.Behind {
			value += ", behind"
		}
		if slot.MemberUUID == m.MemberUUID {
			value += " (this disk)"
		}
		row(fmt.Sprintf("Slot %d", slot.Slot), value)
	}
	return text.String()
}

func logNeed(mark raid.CacheMetadata) string {
	if mark.Log {
		return "in use: the array does not start without its cache disks"
	}
	return "not in use: the members hold all the data"
}

func yesOrNo(condition bool) string {
	if condition {
		return "yes"
	}
	return "no"
}

// Array is what `ssrd scan` prints for one array.
func Array(a inventory.Array) string {
	var text strings.Builder
	checksums := "no checksums"
	if a.Checksums {
		checksums = "checksums"
	}
	fmt.Fprintf(&text, "%s  %s", a.UUID, stateWord(a.State))
	if len(a.Members) > 0 {
		fmt.Fprintf(&text, "  %s, %v, %s", bytesize.Format(a.SizeBytes), a.Level, checksums)
	}
	if a.CacheMark != nil && a.CacheMark.Log {
		text.WriteString(", write log in use")
	}
	text.WriteString("\n")
	if a.Problem != "" {
		for line := range strings.SplitSeq(a.Problem, "\n") {
			fmt.Fprintf(&text, "  %s\n", printable.Text(line))
		}
	}
	for _, m := range a.Members {
		fmt.Fprintf(&text, "  slot %-2d  %-10s  %s\n", m.Slot, cmp.Or(m.Role, string(m.State)), nameWith(m.Path, a.Identities[m.Path]))
	}
	for _, disk := range a.CacheDisks {
		fmt.Fprintf(&text, "  cache    %-10s  %s\n", disk.State, nameWith(disk.Path, a.Identities[disk.Path]))
	}
	return text.String()
}
