# For half an hour all is well, and then everything goes wrong.
rule_files: [../alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="ssrd"}', values: 1x29 0x40}
      - {series: 'ssrd_problem{kind="array-failed"}', values: _x30 1x40}
      - {series: 'ssrd_problem{kind="blocks-lost"}', values: _x30 1x40}
      - {series: 'ssrd_problem{kind="cache-log-bad-blocks"}', values: _x30 1x40}
      - {series: 'ssrd_problem{kind="cache-log-stuck"}', values: _x30 1x40}
      - {series: 'ssrd_problem{kind="member-failed"}', values: _x30 1x40}
      - {series: 'ssrd_problem{kind="rebuilding"}', values: _x30 1x40}
      - {series: 'ssrd_problem{kind="cache-disk-failed"}', values: _x30 1x40}
      - {series: 'ssrd_problem{kind="member-worn"}', values: _x30 1x40}
      - {series: 'ssrd_problem{kind="member-slow"}', values: _x30 1x40}
      - {series: 'ssrd_problem{kind="checksum-errors"}', values: _x30 1x40}
      - {series: 'ssrd_problem{kind="swap-stalled"}', values: _x30 1x40}
      - {series: 'ssrd_problem{kind="rebuild-failed"}', values: _x30 1x40}
      - {series: 'ssrd_problem{kind="scrub-failed"}', values: _x30 1x40}
      - {series: 'ssrd_problem{kind="mirrors-differ"}', values: _x30 1x40}
      - {series: 'ssrd_problem{kind="scrub-overdue"}', values: _x30 1x40}
      - {series: 'ssrd_problem{kind="spare-unusable"}', values: _x30 1x40}
      - {series: 'ssrd_problem{kind="shared-hardware"}', values: 1x70}
      - {series: 'ssrd_request_errors_total{command="read"}', values: 0x29 1+1x40}
      - {series: 'ssrd_member_errors_total{slot="2"}', values: 0x29 1x40}
      - {series: 'ssrd_cache_disk_errors_total{path="x"}', values: 0x29 1x40}
      - {series: 'ssrd_task_remaining_bytes{kind="rebuild"}', values: 900-10x29 600x40}
      - {series: 'ssrd_request_duration_seconds_bucket{command="read", le="1"}', values: 0+100x29 2950+50x40}
      - {series: 'ssrd_request_duration_seconds_bucket{command="read", le="2.5"}', values: 0+100x70}
      - {series: 'ssrd_request_duration_seconds_bucket{command="read", le="+Inf"}', values: 0+100x70}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 29m, exp_samples: []}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 65m
        exp_samples:
          - {labels: '{alertname="SsrdDown"}', value: 1}
          - {labels: '{alertname="SsrdClientErrors"}', value: 1}
          - {labels: '{alertname="SsrdMemberErrors"}', value: 1}
          - {labels: '{alertname="SsrdCacheDiskErrors"}', value: 1}
          - {labels: '{alertname="SsrdRebuildStalled"}', value: 1}
          - {labels: '{alertname="SsrdSlowReads"}', value: 1}
          - {labels: '{alertname="SsrdFailed"}', value: 1}
          - {labels: '{alertname="SsrdBlocksLost"}', value: 1}
          - {labels: '{alertname="SsrdLogBadBlocks"}', value: 1}
          - {labels: '{alertname="SsrdLogStuck"}', value: 1}
          - {labels: '{alertname="SsrdMemberOut"}', value: 1}
          - {labels: '{alertname="SsrdRebuilding"}', value: 1}
          - {labels: '{alertname="SsrdCacheDiskOut"}', value: 1}
          - {labels: '{alertname="SsrdMemberWorn"}', value: 1}
          - {labels: '{alertname="SsrdMemberSlow"}', value: 1}
          - {labels: '{alertname="SsrdChecksumErrors"}', value: 1}
          - {labels: '{alertname="SsrdSwapStalled"}', value: 1}
          - {labels: '{alertname="SsrdRebuildFailed"}', value: 1}
          - {labels: '{alertname="SsrdScrubFailed"}', value: 1}
          - {labels: '{alertname="SsrdMirrorsDiffer"}', value: 1}
          - {labels: '{alertname="SsrdScrubOverdue"}', value: 1}
          - {labels: '{alertname="SsrdSpareUnusable"}', value: 1}
