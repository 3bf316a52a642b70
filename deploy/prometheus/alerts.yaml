# Generated from the chart by `make generate`.
# For targets scraped as job="kreservoir".
groups:
- name: kreservoir
  rules:
  - alert: KreservoirBrokersUnreachable
    expr: |
      kreservoir_brokers_reachable{job="kreservoir"} == 0
    for: 5m
    labels:
      severity: critical
    annotations:
      summary: A replica cannot reach Kafka.
      description: The brokers have not answered {{ $labels.instance }} for 5 minutes.
      runbook_url: docs/runbook.md#kreservoirbrokersunreachable
  - alert: KreservoirClockWrong
    expr: |
      abs(kreservoir_clock_skew_seconds{job="kreservoir"}) > 5
    for: 10m
    labels:
      severity: warning
    annotations:
      summary: A replica's host has a wrong clock.
      description: The clock of {{ $labels.instance }} is off by {{ $value | humanizeDuration }}.
      runbook_url: docs/runbook.md#kreservoirclockwrong
  - alert: KreservoirDown
    expr: |
      max by (job) (up{job="kreservoir"}) == 0 or absent(up{job="kreservoir"})
    for: 5m
    labels:
      severity: critical
    annotations:
      summary: No replica is up.
      description: Prometheus has reached no replica of {{ $labels.job }} for 5 minutes.
      runbook_url: docs/runbook.md#kreservoirdown
  - alert: KreservoirErasureBoundTooLong
    expr: |
      max by (job) (kreservoir_erasure_bound_seconds{job="kreservoir"} > kreservoir_erase_within_seconds{job="kreservoir"})
    for: 15m
    labels:
      severity: warning
    annotations:
      summary: Erased records may stay on the brokers for longer than --erase-within.
      description: By the settings of its topics, the erasure bound of {{ $labels.job }} is {{ $value | humanizeDuration }}. Its log names the settings.
      runbook_url: docs/runbook.md#kreservoirerasureboundtoolong
  - alert: KreservoirFutureRecords
    expr: |
      sum by (job, sampler, topic) (
        (kreservoir_future_records_total{job="kreservoir"} > 0
          and on (job, instance) time() - kreservoir_process_start_time_seconds{job="kreservoir"} < 3600)
        or (kreservoir_future_records_total{job="kreservoir"} > 0
          unless last_over_time(kreservoir_future_records_total{job="kreservoir"}[1h] offset 1h)
          and on (job, instance) up{job="kreservoir"} offset 1h == 1)
        or increase(kreservoir_future_records_total{job="kreservoir"}[1h]) > 0
      )
    for: 0m
    labels:
      severity: warning
    annotations:
      summary: Records that are dated far ahead are being sampled.
      description: '{{ or $labels.sampler $labels.job }} counted about {{ $value | humanize }} records of {{ $labels.topic }} that are dated over an hour ahead.'
      runbook_url: docs/runbook.md#kreservoirfuturerecords
  - alert: KreservoirInputLost
    expr: |
      sum by (job, sampler, topic) (
        (kreservoir_offsets_lost_total{job="kreservoir"} > 0
          and on (job, instance) time() - kreservoir_process_start_time_seconds{job="kreservoir"} < 3600)
        or (kreservoir_offsets_lost_total{job="kreservoir"} > 0
          unless last_over_time(kreservoir_offsets_lost_total{job="kreservoir"}[1h] offset 1h)
          and on (job, instance) up{job="kreservoir"} offset 1h == 1)
        or increase(kreservoir_offsets_lost_total{job="kreservoir"}[1h]) > 0
      )
    for: 0m
    labels:
      severity: warning
    annotations:
      summary: Input was deleted before it was read.
      description: '{{ or $labels.sampler $labels.job }} missed about {{ $value | humanize }} offsets of {{ $labels.topic }} in the last hour.'
      runbook_url: docs/runbook.md#kreservoirinputlost
  - alert: KreservoirLagging
    expr: |
      sum by (job, instance, sampler) (kreservoir_consumer_lag_records{job="kreservoir"} > 1 unless on (job, sampler, topic) kreservoir_topic_paused{job="kreservoir"} == 1)
      / (sum by (job, instance, sampler) (rate(kreservoir_records_consumed_total{job="kreservoir"}[5m])) > 0)
      > 300
    for: 15m
    labels:
      severity: warning
    annotations:
      summary: A sampler is behind its input.
      description: '{{ with $labels.sampler }}{{ . }} on {{ end }}{{ $labels.instance }} needs {{ $value | humanizeDuration }} to read what is already waiting.'
      runbook_url: docs/runbook.md#kreservoirlagging
  - alert: KreservoirLimitReached
    expr: |
      sum by (job, sampler, limit) (
        (kreservoir_limits_reached_total{job="kreservoir"} > 0
          and on (job, instance) time() - kreservoir_process_start_time_seconds{job="kreservoir"} < 3600)
        or (kreservoir_limits_reached_total{job="kreservoir"} > 0
          unless last_over_time(kreservoir_limits_reached_total{job="kreservoir"}[1h] offset 1h)
          and on (job, instance) up{job="kreservoir"} offset 1h == 1)
        or increase(kreservoir_limits_reached_total{job="kreservoir"}[1h]) > 0
      )
    for: 0m
    labels:
      severity: warning
    annotations:
      summary: A sample was made smaller to fit a limit.
      description: '{{ or $labels.sampler $labels.job }} reached the limit {{ $labels.limit }} in the last hour. Its log names the key.'
      runbook_url: docs/runbook.md#kreservoirlimitreached
  - alert: KreservoirNotReady
    expr: |
      kreservoir_stage_ready{job="kreservoir"} == 0
    for: 30m
    labels:
      severity: warning
    annotations:
      summary: A replica cannot finish joining its consumer group or restoring its state.
      description: The {{ $labels.stage }} stage of {{ $labels.instance }} has not been ready for 30 minutes.
      runbook_url: docs/runbook.md#kreservoirnotready
  - alert: KreservoirOverMemoryBudget
    expr: |
      kreservoir_process_resident_memory_bytes{job="kreservoir"} / kreservoir_memory_budget_bytes{job="kreservoir"}
      > 1.1
    for: 10m
    labels:
      severity: warning
    annotations:
      summary: A replica uses more memory than it was given.
      description: '{{ $labels.instance }} uses {{ $value | humanizePercentage }} of --memory.'
      runbook_url: docs/runbook.md#kreservoirovermemorybudget
  - alert: KreservoirPartitionStalled
    expr: |
      max by (job, sampler, topic, partition) (kreservoir_partition_stalled{job="kreservoir"}) == 1
      unless on (job, sampler, topic) kreservoir_topic_paused{job="kreservoir"} == 1
      unless on (job, sampler) (label_replace(kreservoir_sampler_state{job="kreservoir", state="paused"} == 1, "sampler", "", "sampler", "[^/]+") unless on (job, sampler) kreservoir_topic_paused{job="kreservoir"} == 1)
    for: 10m
    labels:
      severity: critical
    annotations:
      summary: An input partition has records waiting, and delivers none.
      description: '{{ or $labels.sampler $labels.job }} has read nothing from partition {{ $labels.partition }} of {{ $labels.topic }} for 10 minutes.'
      runbook_url: docs/runbook.md#kreservoirpartitionstalled
  - alert: KreservoirRebalancing
    expr: |
      max by (job, stage) (increase(kreservoir_rebalances_total{job="kreservoir"}[30m])) > 20
    for: 15m
    labels:
      severity: warning
    annotations:
      summary: A consumer group keeps rebalancing.
      description: The {{ $labels.stage }} group of {{ $labels.job }} rebalanced about {{ $value | humanize }} times in 30 minutes.
      runbook_url: docs/runbook.md#kreservoirrebalancing
  - alert: KreservoirRecordsSkipped
    expr: |
      sum by (job, sampler, reason) (rate(kreservoir_records_skipped_total{job="kreservoir", reason!~"filtered|forgotten"}[10m]))
      / on (job, sampler) group_left () (sum by (job, sampler) (rate(kreservoir_records_consumed_total{job="kreservoir"}[10m])) > 0)
      > 0.05
    for: 15m
    labels:
      severity: warning
    annotations:
      summary: Many records are left out of the samples.
      description: '{{ or $labels.sampler $labels.job }} skips {{ $value | humanizePercentage }} of its input, for the reason {{ $labels.reason }}.'
      runbook_url: docs/runbook.md#kreservoirrecordsskipped
  - alert: KreservoirRegistryUnreachable
    expr: |
      kreservoir_schema_registry_down{job="kreservoir"} == 1
    for: 5m
    labels:
      severity: critical
    annotations:
      summary: A replica cannot reach the schema registry.
      description: '{{ with $labels.sampler }}{{ . }} on {{ end }}{{ $labels.instance }} has waited 5 minutes for the schema registry, and reads no input meanwhile.'
      runbook_url: docs/runbook.md#kreservoirregistryunreachable
  - alert: KreservoirReplicaDown
    expr: |
      avg_over_time(up{job="kreservoir"}[10m]) < 0.5 and up{job="kreservoir"}
      and on (job) max by (job) (up{job="kreservoir"}) == 1
    for: 5m
    labels:
      severity: warning
    annotations:
      summary: One replica is down or in a crash loop, while others are up.
      description: '{{ $labels.instance }} answered {{ $value | humanizePercentage }} of its scrapes in 10 minutes.'
      runbook_url: docs/runbook.md#kreservoirreplicadown
  - alert: KreservoirRestarting
    expr: |
      changes(kreservoir_process_start_time_seconds{job="kreservoir"}[30m]) >= 3
    for: 0m
    labels:
      severity: warning
    annotations:
      summary: A replica keeps restarting.
      description: '{{ $labels.instance }} restarted {{ $value }} times in 30 minutes.'
      runbook_url: docs/runbook.md#kreservoirrestarting
  - alert: KreservoirRolloutStuck
    expr: |
      group by (job, instance) (
        up{job="kreservoir"}
        unless on (job, instance) (
          min by (job, instance) (kreservoir_stage_ready{job="kreservoir"}) == 1
          or kreservoir_restoring_shards{job="kreservoir"} > 0
        )
        and on (job) count by (job) (group by (job, pod_template_hash) (up{job="kreservoir"})) > 1
      )
      or on (job) group by (job) (up{job="kreservoir"}) and on () kube_deployment_status_condition{
        deployment="kreservoir", condition="Progressing", status="false"
      } == 1
    for: 10m
    labels:
      severity: warning
    annotations:
      summary: A rollout cannot finish.
      description: A rollout of {{ $labels.job }} has waited 10 minutes for a pod that is neither ready nor restoring.
      runbook_url: docs/runbook.md#kreservoirrolloutstuck
  - alert: KreservoirRunawayKeys
    expr: |
      sum by (job, sampler) (kreservoir_reservoirs{job="kreservoir"}) > 100000
      and sum by (job, sampler) (kreservoir_reservoir_seen_records{job="kreservoir"}) < 2 * sum by (job, sampler) (kreservoir_reservoirs{job="kreservoir"})
      and sum by (job, sampler) (delta(kreservoir_reservoirs{job="kreservoir"}[10m])) > 0
    for: 15m
    labels:
      severity: warning
    annotations:
      summary: Nearly every record has a key of its own.
      description: '{{ or $labels.sampler $labels.job }} holds {{ $value | humanize }} reservoirs (per-key samples) that average fewer than two records each, and is adding more.'
      runbook_url: docs/runbook.md#kreservoirrunawaykeys
  - alert: KreservoirSamplerPaused
    expr: |
      max by (job, sampler) (kreservoir_sampler_state{job="kreservoir", state="paused"} == 1)
      unless on (job, sampler) kreservoir_topic_paused{job="kreservoir"} == 1
      unless on (job, sampler) kreservoir_schema_registry_down{job="kreservoir"} == 1
      unless on (job) kreservoir_topic_paused{job="kreservoir", sampler=""} == 1
      unless on (job) kreservoir_schema_registry_down{job="kreservoir", sampler=""} == 1
    for: 5m
    labels:
      severity: critical
    annotations:
      summary: A sampler is paused.
      description: '{{ $labels.sampler }} of {{ $labels.job }} has been paused for 5 minutes. `kreservoir list` gives the reason.'
      runbook_url: docs/runbook.md#kreservoirsamplerpaused
  - alert: KreservoirSnapshotsOverdue
    expr: |
      timestamp(kreservoir_oldest_unpublished_timestamp_seconds{job="kreservoir"})
      - (kreservoir_oldest_unpublished_timestamp_seconds{job="kreservoir"} > 0)
      - kreservoir_interval_seconds{job="kreservoir"}
      > 300
      unless on (job, sampler) (label_replace(kreservoir_sampler_state{job="kreservoir", state="paused"} == 1, "sampler", "", "sampler", "[^/]+") unless on (job, sampler) kreservoir_topic_paused{job="kreservoir"} == 1)
    for: 5m
    labels:
      severity: critical
    annotations:
      summary: Changes are not being published.
      description: '{{ with $labels.sampler }}{{ . }} on {{ end }}{{ $labels.instance }} has a snapshot that is {{ $value | humanizeDuration }} overdue.'
      runbook_url: docs/runbook.md#kreservoirsnapshotsoverdue
  - alert: KreservoirStalled
    expr: |
      sum by (job, instance, sampler) (kreservoir_consumer_lag_records{job="kreservoir"} > 1 unless on (job, sampler, topic) kreservoir_topic_paused{job="kreservoir"} == 1)
      unless sum by (job, instance, sampler) (rate(kreservoir_records_consumed_total{job="kreservoir"}[5m])) > 0
      unless on (job, sampler) (label_replace(kreservoir_sampler_state{job="kreservoir", state="paused"} == 1, "sampler", "", "sampler", "[^/]+") unless on (job, sampler) kreservoir_topic_paused{job="kreservoir"} == 1)
    for: 10m
    labels:
      severity: critical
    annotations:
      summary: Input is waiting, and none is being read.
      description: '{{ with $labels.sampler }}{{ . }} on {{ end }}{{ $labels.instance }} is {{ $value | humanize }} records behind, and has read none for 15 minutes.'
      runbook_url: docs/runbook.md#kreservoirstalled
  - alert: KreservoirStoreFilling
    expr: |
      kreservoir_store_bytes{job="kreservoir"} / 10737418240 > 0.8
    for: 10m
    labels:
      severity: warning
    annotations:
      summary: A replica's local disk is nearly full.
      description: The store of {{ $labels.instance }} takes {{ $value | humanizePercentage }} of its volume.
      runbook_url: docs/runbook.md#kreservoirstorefilling
  - alert: KreservoirTopicPaused
    expr: |
      max by (job, sampler, topic) (kreservoir_topic_paused{job="kreservoir"}) == 1
    for: 5m
    labels:
      severity: critical
    annotations:
      summary: An input topic is missing, or cannot be read.
      description: '{{ or $labels.sampler $labels.job }} has not been able to read {{ $labels.topic }} for 5 minutes. Its other topics go on.'
      runbook_url: docs/runbook.md#kreservoirtopicpaused
  - alert: KreservoirTransactionsAborting
    expr: |
      sum by (job, stage) (increase(kreservoir_aborts_total{job="kreservoir"}[15m])) > 10
    for: 15m
    labels:
      severity: warning
    annotations:
      summary: Transactions keep aborting.
      description: The {{ $labels.stage }} stage of {{ $labels.job }} aborted about {{ $value | humanize }} transactions in 15 minutes.
      runbook_url: docs/runbook.md#kreservoirtransactionsaborting
  - alert: KreservoirWatermarkStuck
    expr: |
      time() - min by (job, sampler) (
        kreservoir_watermark_timestamp_seconds{job="kreservoir"} > 0
        and changes(kreservoir_watermark_timestamp_seconds{job="kreservoir"}[10m]) == 0
      ) > 3600
      and sum by (job, sampler) (rate(kreservoir_records_consumed_total{job="kreservoir"}[10m])) > 0
      unless on (job, sampler) (label_replace(kreservoir_sampler_state{job="kreservoir", state="paused"} == 1, "sampler", "", "sampler", "[^/]+") unless on (job, sampler) kreservoir_topic_paused{job="kreservoir"} == 1)
    for: 15m
    labels:
      severity: warning
    annotations:
      summary: Windows are not closing.
      description: Records are arriving, but the watermark of {{ or $labels.sampler $labels.job }} has stopped, and is {{ $value | humanizeDuration }} in the past.
      runbook_url: docs/runbook.md#kreservoirwatermarkstuck
