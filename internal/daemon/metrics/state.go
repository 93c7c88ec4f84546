package metrics

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"ssrd/internal/daemon/control"
	"ssrd/internal/daemon/health"
	"ssrd/raid"
)

// stateCollector is unchecked, in Prometheus's terms: it describes nothing ahead.
type stateCollector func() control.Status

func (stateCollector) Describe(chan<- *prometheus.Desc) {}

func (status stateCollector) Collect(metrics chan<- prometheus.Metric) {
	s, out := status(), sink(metrics)
	out.health(s)
	out.members(s.Members)
	out.disks(s)
	out.tasks(s.Tasks)
	out.integrity(s.Status)
	out.cache(s)
	if s.CacheDisks != nil {
		out.cacheDisks(*s.CacheDisks)
	}
	clients := s.Server.Clients
	out.put("connections", "Open NBD connections.", int64(clients.Connections))
	out.put("connections_refused_total", "Clients refused at the limit or in the handshake.", int64(clients.Refused))
	out.put("connections_dropped_total", "Clients dropped for stalling or breaking the protocol.", int64(clients.Dropped))
}

type sink chan<- prometheus.Metric

// put takes labels as name and value in turn. A name that ends in _total is a counter.
func (out sink) put(name, help string, value int64, labels ...string) {
	out.putFraction(name, help, float64(value), labels...)
}

func (out sink) putFraction(name, help string, value float64, labels ...string) {
	kind := prometheus.GaugeValue
	if strings.HasSuffix(name, "_total") {
		kind = prometheus.CounterValue
	}
	var names, values []string
	for label := range slices.Chunk(labels, 2) {
		names, values = append(names, label[0]), append(values, strings.ToValidUTF8(label[1], "\uFFFD"))
	}
	out <- prometheus.MustNewConstMetric(prometheus.NewDesc("ssrd_"+name, help, names, nil), kind, value, values...)
}

func oneIf(condition bool) int64 {
	if condition {
		return 1
	}
	return 0
}

func (out sink) health(s control.Status) {
	out.put("info", "The array and the server's version.", 1, "uuid", s.UUID, "level", string(s.Level), "version", s.Server.Version)
	out.put("size_bytes", "Size of the volume.", s.SizeBytes)
	out.put("spares", "Spare disks not yet used.", int64(len(s.Spares)))
	for _, state := range []raid.State{raid.StateClean, raid.StateResyncing, raid.StateDegraded, raid.StateRebuilding, raid.StateFailed} {
		out.put("state", "1 for the array's state, 0 for the others.", oneIf(s.State == state), "state", string(state))
	}
	out.put("health", "0 if all is well, 1 for a warning and 2 if it is critical.", int64(slices.Index(health.Levels, s.Health.Level)))
	for _, p := range s.Health.Problems {
		out.put("problem", "1 for each thing that is wrong.", 1, "kind", string(p.Kind), "level", string(p.Level), "slot", slotLabel(p.Slot), "path", p.Disk)
	}
}

func (out sink) members(members []raid.MemberStatus) {
	for _, m := range members {
		slot := strconv.Itoa(m.Slot)
		out.put("member_info", "The disk in a slot.", 1, "slot", slot, "path", m.Path)
		for _, state := range []raid.MemberState{raid.MemberActive, raid.MemberMissing, raid.MemberFailed, raid.MemberRebuilding} {
			out.put("member_state", "1 for the member's state, 0 for the others.", oneIf(m.State == state), "slot", slot, "state", string(state))
		}
		out.put("member_read_bytes_total", "Bytes read from the member.", m.ReadBytes, "slot", slot)
		out.put("member_written_bytes_total", "Bytes written to the member.", m.WrittenBytes, "slot", slot)
		out.put("member_errors_total", "Requests that the member failed.", m.Errors, "slot", slot)
		out.put("member_slow", "1 while the member takes several times as long as the others.", oneIf(m.Slow), "slot", slot)
		out.put("member_worn", "1 once the member has had many bad reads.", oneIf(m.Worn), "slot", slot)
		out.put("member_swapping", "1 while the slot has a successor that is not yet complete.", oneIf(m.Successor != ""), "slot", slot)
		out.put("member_swap_stalled", "1 while the slot's successor is failed or missing.", oneIf(m.SuccessorProblem != ""), "slot", slot)
		out.put("member_repairs_total", "Bad reads that another copy made good.", m.Repairs, "slot", slot)
		out.put("member_checksum_mismatches_total", "Blocks of 4 KiB that failed their checksums.", m.ChecksumMismatches, "slot", slot)
		out.put("member_checksum_healed_total", "Blocks that failed their checksums and were rewritten.", m.ChecksumHealed, "slot", slot)
	}
}

func (out sink) tasks(tasks []raid.Task) {
	remainingBytes := map[raid.TaskKind]int64{raid.TaskRebuild: 0, raid.TaskResync: 0, raid.TaskScrub: 0, raid.TaskRestripe: 0}
	for _, task := range tasks {
		if task.State == raid.TaskRunning {
			remainingBytes[task.Kind] += task.TotalBytes - task.DoneBytes
		}
	}
	for kind, bytes := range remainingBytes {
		out.put("task_remaining_bytes", "Background work still to do.", bytes, "kind", string(kind))
	}
}

func (out sink) integrity(s raid.Status) {
	out.put("lost_bytes", "Bytes known to have no good copy.", s.LostBytes)
	sums := cmp.Or(s.Checksums, &raid.ChecksumStatus{})
	out.put("checksums_enabled", "1 if the array keeps checksums.", oneIf(s.Checksums != nil))
	out.put("checksum_covered_bytes", "Bytes that have checksums on the disks.", sums.CoveredBytes)
	out.put("checksum_stale_bytes", "Bytes that are unverified until the resync after a crash.", sums.StaleBytes)
	out.put("checksum_weak_bytes", "Bytes that have the CRC32C of format 2.", sums.WeakBytes)
	out.put("checksum_adopted_blocks_total", "Blocks of 4 KiB that matched no checksum after a crash, and were taken on trust.", sums.AdoptedBlocks)
	scrub := cmp.Or(s.LastScrub, &raid.ScrubResult{Ended: time.Unix(0, 0)})
	out.put("scrub_last_timestamp_seconds", "When the last complete scrub ended, or 0.", scrub.Ended.Unix())
	out.put("scrub_repaired_bytes", "What the last complete scrub repaired.", scrub.RepairedBytes)
	out.put("scrub_unrepaired_bytes", "What the last complete scrub left differing or could not read.", scrub.MismatchBytes-scrub.RepairedBytes+scrub.UnreadableBytes)
}

func (out sink) cache(s control.Status) {
	out.put("read_bytes_total", "Bytes that clients read.", s.Reads.Bytes)
	out.put("read_hit_bytes_total", "Bytes read that were cached or on their way.", s.Reads.HitBytes)
	out.put("cache_capacity_bytes", "Size of the prefetch and buffer cache together.", s.Cache.CapacityBytes)
	out.put("cache_used_bytes", "Bytes in each cache.", s.Cache.PrefetchBytes, "cache", "prefetch")
	out.put("cache_used_bytes", "Bytes in each cache.", s.Cache.BufferBytes, "cache", "buffer")
	out.put("tracked_addresses", "Addresses in the tracking cache.", int64(s.Cache.TrackedAddresses))
	out.put("streams", "Live sequential streams.", int64(s.Prefetch.Streams))
	for _, p := range s.Predictors {
		out.put("prefetch_issued_bytes_total", "Bytes read ahead.", p.IssuedBytes, "predictor", p.Name)
		out.put("prefetch_used_bytes_total", "Bytes read ahead that a client then read.", p.UsedBytes, "predictor", p.Name)
		out.put("prefetch_late_bytes_total", "Bytes used while still on their way.", p.LateBytes, "predictor", p.Name)
		out.put("prefetch_wasted_bytes_total", "Bytes read ahead and dropped unread.", p.WastedBytes, "predictor", p.Name)
	}
}
