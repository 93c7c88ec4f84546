# For half an hour all is well, and then everything goes wrong.
rule_files: [../alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="ssrd"}', values: 1x29 0x40}
      - {series: 'ssrd_state{state="failed"}', values: 0x29 1x40}
      - {series: 'ssrd_state{state="clean"}', values: 1x29 0x40}
      - {series: 'ssrd_request_errors_total{command="read"}', values: 0x29 1+1x40}
      - {series: 'ssrd_member_state{slot="1", state="missing"}', values: 0x29 1x40}
      - {series: 'ssrd_member_state{slot="0", state="active"}', values: 1x70}
      - {series: 'ssrd_member_errors_total{slot="2"}', values: 0x29 1x40}
      - {series: 'ssrd_write_log_bad_bytes', values: 0x29 4096x40}
      - {series: 'ssrd_cache_disks_state{state="stuck"}', values: 0x29 1x40}
      - {series: 'ssrd_cache_disks_state{state="writeback"}', values: 1x29 0x40}
      - {series: 'ssrd_cache_disk_state{path="x", state="failed"}', values: 0x29 1x40}
      - {series: 'ssrd_cache_disk_state{path="y", state="active"}', values: 1x29 0x40}
      - {series: 'ssrd_cache_disk_state{path="y", state="worn"}', values: 0x29 1x40}
      - {series: 'ssrd_cache_disk_errors_total{path="x"}', values: 0x29 1x40}
      - {series: 'ssrd_task_remaining_bytes{kind="rebuild"}', values: 900-10x29 600x40}
      - {series: 'ssrd_scrub_unrepaired_bytes', values: 0x29 4096x40}
      - {series: 'ssrd_request_duration_seconds_bucket{command="read", le="1"}', values: 0+100x29 2950+50x40}
      - {series: 'ssrd_request_duration_seconds_bucket{command="read", le="2.5"}', values: 0+100x70}
      - {series: 'ssrd_request_duration_seconds_bucket{command="read", le="+Inf"}', values: 0+100x70}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 29m, exp_samples: []}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 65m
        exp_samples:
          - {labels: '{alertname="SsrdDown"}', value: 1}
          - {labels: '{alertname="SsrdFailed"}', value: 1}
          - {labels: '{alertname="SsrdClientErrors"}', value: 1}
          - {labels: '{alertname="SsrdMemberOut"}', value: 1}
          - {labels: '{alertname="SsrdMemberErrors"}', value: 1}
          - {labels: '{alertname="SsrdLogBadBlocks"}', value: 1}
          - {labels: '{alertname="SsrdLogStuck"}', value: 1}
          - {labels: '{alertname="SsrdCacheDiskOut"}', value: 1}
          - {labels: '{alertname="SsrdCacheDiskErrors"}', value: 2}
          - {labels: '{alertname="SsrdRebuildStalled"}', value: 1}
          - {labels: '{alertname="SsrdMirrorsDiffer"}', value: 1}
          - {labels: '{alertname="SsrdSlowReads"}', value: 1}
