package metrics

import (
	"slices"
	"strconv"

	"ssrd/internal/cachedisk"
	"ssrd/internal/daemon/control"
	"ssrd/internal/daemon/history"
	"ssrd/internal/disk/activity"
)

func slotLabel(slot int) string {
	if slot == history.NoSlot {
		return ""
	}
	return strconv.Itoa(slot)
}

func (out sink) disks(s control.Status) {
	for _, d := range s.Disks {
		out.put("disk_info", "Who a disk is, or was before it went.", 1,
			"role", string(d.Role), "slot", slotLabel(d.Slot), "path", d.Path, "model", d.Model, "serial", d.Serial, "by_id", d.ByID)
	}
	out.putFraction("busy_seconds_total", "Time in which a client's request was in flight.", s.Activity.BusySeconds)
	for _, m := range s.Members {
		out.activity(m.Activity, "role", string(history.Member), "slot", slotLabel(m.Slot), "path", m.Path)
	}
	if s.CacheDisks != nil && s.CacheDisks.State != cachedisk.StateDetached {
		for _, d := range s.CacheDisks.Disks {
			out.activity(d.Activity, "role", string(history.Cache), "slot", "", "path", d.Path)
		}
	}
}

func (out sink) activity(t activity.Totals, disk ...string) {
	out.putFraction("disk_busy_seconds_total", "Time in which the disk had a request.", t.BusySeconds, disk...)
	for command, r := range map[string]activity.Requests{"read": t.Reads, "write": t.Writes, "flush": t.Flushes} {
		labels := slices.Concat(disk, []string{"command", command})
		out.put("disk_requests_total", "Requests that the disk has carried out.", r.Count, labels...)
		out.put("disk_request_bytes_total", "Bytes that they moved.", r.Bytes, labels...)
		out.putFraction("disk_request_seconds_total", "Their latencies, added up.", r.Seconds, labels...)
	}
}
