# Prometheus alert rules for ssrd. They expect the scrape job to be named ssrd.
groups:
  - name: ssrd
    rules:
      - alert: SsrdDown
        expr: up{job="ssrd"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: ssrd does not answer, and I/O to its device waits. Start it again.

      - alert: SsrdFailed
        expr: ssrd_state{state="failed"} == 1
        labels: {severity: critical}
        annotations:
          summary: Part of the volume has no good member. Bring the disks back and restart ssrd.

      - alert: SsrdClientErrors
        expr: sum without (command) (increase(ssrd_request_errors_total[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Clients are getting I/O errors. See ssrd status and the log.

      - alert: SsrdBlocksLost
        expr: ssrd_lost_bytes > 0
        labels: {severity: critical}
        annotations:
          summary: Blocks have no good copy. ssrd status lists them; restore the files that lie there.

      - alert: SsrdLogBadBlocks
        expr: ssrd_write_log_bad_bytes > 0
        labels: {severity: critical}
        annotations:
          summary: Blocks in the write log cannot reach the members. ssrd status lists them.

      - alert: SsrdLogStuck
        expr: ssrd_cache_disks_state{state="stuck"} == 1
        labels: {severity: critical}
        annotations:
          summary: The write log cannot be drained, and blocks that only it holds may give I/O errors. See ssrd status.

      # By member, since the array is "rebuilding" even while another slot is empty.
      - alert: SsrdMemberOut
        expr: sum without (state) (ssrd_member_state{state=~"failed|missing"}) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A pair has no redundancy. Run ssrd replace {{ $labels.slot }} DISK.

      - alert: SsrdCacheDiskOut
        expr: sum without (state) (ssrd_cache_disk_state{state=~"failed|missing"}) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The cache disk {{ $labels.path }} is out, so the array is slower. Replace it, and restart ssrd.

      - alert: SsrdCacheDiskErrors
        expr: increase(ssrd_cache_disk_errors_total[1h]) > 0 or sum without (state) (ssrd_cache_disk_state{state="worn"}) > 0
        labels: {severity: warning}
        annotations:
          summary: The cache disk {{ $labels.path }} returns errors or wrong bytes. Plan to replace it.

      - alert: SsrdMemberErrors
        expr: increase(ssrd_member_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: The disk in slot {{ $labels.slot }} returns errors. Plan to replace it.

      - alert: SsrdMemberWorn
        expr: ssrd_member_worn == 1
        labels: {severity: warning}
        annotations:
          summary: The disk in slot {{ $labels.slot }} is worn. Leave it in, and run ssrd replace {{ $labels.slot }} DISK.

      - alert: SsrdMemberSlow
        expr: ssrd_member_slow == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The disk in slot {{ $labels.slot }} is much slower than the others. Check it and its link.

      - alert: SsrdChecksumErrors
        expr: increase(ssrd_member_checksum_mismatches_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: The disk in slot {{ $labels.slot }} returned wrong bytes. Run ssrd scrub, and check the disk and its cable.

      - alert: SsrdSwapStalled
        expr: ssrd_member_swap_stalled == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The new disk for slot {{ $labels.slot }} is out. Bring it back, or run ssrd replace --cancel {{ $labels.slot }}.

      - alert: SsrdRebuildStalled
        expr: ssrd_task_remaining_bytes{kind="rebuild"} > 0 and changes(ssrd_task_remaining_bytes[15m]) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A rebuild makes no progress. See ssrd status and the log.

      - alert: SsrdMirrorsDiffer
        expr: ssrd_scrub_unrepaired_bytes > 0
        labels: {severity: warning}
        annotations:
          summary: The last scrub left damage. See ssrd status.

      # An array that has never been scrubbed has no date to count from.
      - alert: SsrdScrubOverdue
        expr: time() - (ssrd_scrub_last_timestamp_seconds > 0) > 45 * 86400
        labels: {severity: warning}
        annotations:
          summary: No scrub has finished for 45 days. Check the timer, or run ssrd scrub.

      - alert: SsrdSlowReads
        expr: histogram_quantile(0.99, rate(ssrd_request_duration_seconds_bucket{command="read"}[5m])) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: More than one read in a hundred takes over a second. Look for a slow disk.
