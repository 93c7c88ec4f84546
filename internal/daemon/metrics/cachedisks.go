package metrics

import "ssrd/internal/cachedisk"

func (out sink) cacheDisks(s cachedisk.Status) {
	for _, state := range []cachedisk.State{
		cachedisk.StateWriteBack, cachedisk.StateWriteThrough, cachedisk.StateDraining, cachedisk.StateStuck, cachedisk.StateDetached,
	} {
		out.put("cache_disks_state", "1 for what the cache disks are doing, 0 for the other states.", oneIf(s.State == state), "state", string(state))
	}
	// Disks that are detached may be unplugged, and must raise no alert.
	if s.State == cachedisk.StateDetached {
		return
	}
	out.put("cache_disks_index_limit_bytes", "The most memory that the cache disks' indexes and buffers take.", s.IndexLimitBytes)
	for _, disk := range s.Disks {
		out.cacheDisk(disk)
	}
	out.readCache(s.Reads)
	out.writeLog(s.Log)
}

func (out sink) cacheDisk(disk cachedisk.DiskStatus) {
	for _, state := range []cachedisk.DiskState{cachedisk.DiskActive, cachedisk.DiskWorn, cachedisk.DiskFailed, cachedisk.DiskMissing} {
		out.put("cache_disk_state", "1 for the cache disk's state, 0 for the others.", oneIf(disk.State == state), "path", disk.Path, "state", string(state))
	}
	out.put("cache_disk_read_bytes_total", "Bytes read from the cache disk.", disk.ReadBytes, "path", disk.Path)
	out.put("cache_disk_written_bytes_total", "Bytes written to the cache disk.", disk.WrittenBytes, "path", disk.Path)
	out.put("cache_disk_errors_total", "Requests that the cache disk failed.", disk.Errors, "path", disk.Path)
}

func (out sink) readCache(s cachedisk.ReadStatus) {
	out.put("read_cache_capacity_bytes", "Room for reads on the cache disks.", s.CapacityBytes)
	out.put("read_cache_used_bytes", "Bytes in the read cache.", s.UsedBytes)
	out.put("read_cache_hits_total", "Reads that the read cache served.", s.Hits)
	out.put("read_cache_misses_total", "Reads that the read cache passed on.", s.Misses)
	out.put("read_cache_hit_bytes_total", "Bytes that the read cache served.", s.HitBytes)
	out.put("read_cache_admitted_bytes_total", "Bytes put into the read cache.", s.AdmittedBytes)
	out.put("read_cache_bad_hits_total", "Hits that were unreadable or wrong, and were read from the members instead.", s.BadHits)
}

func (out sink) writeLog(s cachedisk.LogStatus) {
	out.put("write_log_capacity_bytes", "Size of the write log.", s.CapacityBytes)
	out.put("write_log_used_bytes", "Room in the write log that is not yet freed.", s.UsedBytes)
	out.put("write_log_dirty_bytes", "Bytes that the write log holds and the members lack.", s.DirtyBytes)
	out.put("write_log_bad_bytes", "Blocks in the write log that cannot be given to the members.", s.BadBytes)
	out.put("write_log_logged_bytes_total", "Bytes written to the log.", s.LoggedBytes)
	out.put("write_log_bypassed_bytes_total", "Bytes that went straight to the members.", s.BypassedBytes)
	out.put("write_log_drained_bytes_total", "Bytes copied from the log to the members.", s.DrainedBytes)
	out.put("write_log_paced_writes_total", "Writes that waited because the log was filling.", s.PacedWrites)
}
