# Prometheus alert rules for ssrd. They expect the scrape job to be named ssrd.
groups:
  # These pass on ssrd's own judgement, which its status and its events give too.
  - name: ssrd
    rules:
      - alert: SsrdFailed
        expr: ssrd_problem{kind="array-failed"}
        labels: {severity: critical}
        annotations:
          summary: Part of the volume has no good member. Bring the disks back and restart ssrd.

      - alert: SsrdBlocksLost
        expr: ssrd_problem{kind="blocks-lost"}
        labels: {severity: critical}
        annotations:
          summary: Blocks have no good copy. ssrd status lists them; restore the files that lie there.

      - alert: SsrdLogBadBlocks
        expr: ssrd_problem{kind="cache-log-bad-blocks"}
        labels: {severity: critical}
        annotations:
          summary: Blocks in the write log cannot reach the members. ssrd status lists them.

      - alert: SsrdLogStuck
        expr: ssrd_problem{kind="cache-log-stuck"}
        labels: {severity: critical}
        annotations:
          summary: The write log cannot be drained, and blocks that only it holds may give I/O errors. See ssrd status.

      - alert: SsrdMemberOut
        expr: ssrd_problem{kind="member-failed"}
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The disk in slot {{ $labels.slot }} is out or failing. Run ssrd replace {{ $labels.slot }} DISK.

      - alert: SsrdRebuilding
        expr: ssrd_problem{kind="rebuilding"}
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The disk for slot {{ $labels.slot }} is not yet complete. Leave all disks connected.

      - alert: SsrdCacheDiskOut
        expr: ssrd_problem{kind="cache-disk-failed"}
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The cache disk {{ $labels.path }} is out or worn, so the array is slower. Replace it, and restart ssrd.

      - alert: SsrdMemberWorn
        expr: ssrd_problem{kind="member-worn"}
        labels: {severity: warning}
        annotations:
          summary: The disk in slot {{ $labels.slot }} is worn. Leave it in, and run ssrd replace {{ $labels.slot }} DISK.

      - alert: SsrdMemberSlow
        expr: ssrd_problem{kind="member-slow"}
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The disk in slot {{ $labels.slot }} is much slower than the others. Check it and its link.

      - alert: SsrdChecksumErrors
        expr: ssrd_problem{kind="checksum-errors"}
        labels: {severity: warning}
        annotations:
          summary: The disk in slot {{ $labels.slot }} returned wrong bytes. Check it and its cable, run ssrd scrub, and then ssrd clear {{ $labels.slot }}.

      - alert: SsrdSwapStalled
        expr: ssrd_problem{kind="swap-stalled"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The new disk for slot {{ $labels.slot }} is out. Bring it back, or run ssrd replace --cancel {{ $labels.slot }}.

      - alert: SsrdRebuildFailed
        expr: ssrd_problem{kind="rebuild-failed"}
        labels: {severity: warning}
        annotations:
          summary: The rebuild or resync of slot {{ $labels.slot }} broke off. See ssrd status.

      - alert: SsrdScrubFailed
        expr: ssrd_problem{kind="scrub-failed"}
        labels: {severity: warning}
        annotations:
          summary: The last scrub broke off. See ssrd status, and run ssrd scrub.

      - alert: SsrdRestripeStalled
        expr: ssrd_problem{kind="restripe-stalled"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The restripe over added disks is held up. See ssrd status.

      - alert: SsrdMirrorsDiffer
        expr: ssrd_problem{kind="mirrors-differ"}
        labels: {severity: warning}
        annotations:
          summary: The last scrub left mirrors that differ. See ssrd status.

      - alert: SsrdScrubOverdue
        expr: ssrd_problem{kind="scrub-overdue"}
        labels: {severity: warning}
        annotations:
          summary: No scrub has finished for 45 days. Check the timer, or run ssrd scrub.

      - alert: SsrdSpareUnusable
        expr: ssrd_problem{kind="spare-unusable"}
        labels: {severity: warning}
        annotations:
          summary: The spare {{ $labels.path }} cannot be used. See ssrd status.

  # These need a view from outside, or over time.
  - name: ssrd-trends
    rules:
      - alert: SsrdDown
        expr: up{job="ssrd"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: ssrd does not answer, and I/O to its device waits. Start it again.

      - alert: SsrdClientErrors
        expr: sum without (command) (increase(ssrd_request_errors_total[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Clients are getting I/O errors. See ssrd status and the log.

      - alert: SsrdCacheDiskErrors
        expr: increase(ssrd_cache_disk_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: The cache disk {{ $labels.path }} returns errors or wrong bytes. Plan to replace it.

      - alert: SsrdMemberErrors
        expr: increase(ssrd_member_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: The disk in slot {{ $labels.slot }} returns errors. Plan to replace it.

      - alert: SsrdRebuildStalled
        expr: ssrd_task_remaining_bytes{kind="rebuild"} > 0 and changes(ssrd_task_remaining_bytes[15m]) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A rebuild makes no progress. See ssrd status and the log.

      - alert: SsrdSlowReads
        expr: histogram_quantile(0.99, rate(ssrd_request_duration_seconds_bucket{command="read"}[5m])) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: More than one read in a hundred takes over a second. Look for a slow disk.
