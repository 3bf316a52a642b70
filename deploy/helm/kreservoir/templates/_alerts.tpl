{{/*
What a counter has counted in the last hour, if anything. Takes a list of the counter and the label matchers.
increase() misses what happened before a series was first scraped, so a new series counts in full. It is new if its
replica is, or if the replica was scraped without it an hour ago, as when a regular expression matches a new topic.
*/}}
{{- define "kreservoir.lastHour" -}}
{{- $job := printf "{%s}" (last .) -}}
{{- $counter := print (first .) $job -}}
({{ $counter }} > 0
  and on (job, instance) time() - kreservoir_process_start_time_seconds{{ $job }} < 3600)
or ({{ $counter }} > 0
  unless last_over_time({{ $counter }}[1h] offset 1h)
  and on (job, instance) up{{ $job }} offset 1h == 1)
or increase({{ $counter }}[1h]) > 0
{{- end }}

{{/*
The alerts. Each has an entry in docs/runbook.md, and none fires on an idle topic.
Prometheus and Helm both use double braces, so a description writes Prometheus's braces as << and >>.

In a deployment, the metrics that belong to a sampler have the label `sampler`, and every alert on them keeps it.
Those of a plain sampler lack the label, so its alerts name the job instead. A paused sampler gets one alert for the
cause, and none for the delays that follow from it. If the cause is one input topic, the sampler's other topics go on
and are still watched. Any other cause halts the whole sampler.
*/}}
{{- define "kreservoir.alerts" -}}
{{- $job := .Values.alerts.selector | default (printf "job=%q" (include "kreservoir.job" .)) -}}
{{- $sampler := "<< or $labels.sampler $labels.job >>" -}}
{{- $replica := "<< with $labels.sampler >><< . >> on << end >><< $labels.instance >>" -}}
{{- $paused := printf `kreservoir_sampler_state{%s, state="paused"} == 1` $job -}}
{{- $topicPaused := printf "kreservoir_topic_paused{%s} == 1" $job -}}
{{- /* A plain sampler, whose name has no slash, has the label on sampler_state only, so it is dropped to match. */ -}}
{{- $halted := printf `label_replace(%s, "sampler", "", "sampler", "[^/]+") unless on (job, sampler) %s` $paused $topicPaused -}}
{{- $unlessHalted := printf "unless on (job, sampler) (%s)" $halted -}}
{{- $lag := printf "kreservoir_consumer_lag_records{%s} > 1 unless on (job, sampler, topic) %s" $job $topicPaused -}}
{{- $limit := dict -}}
{{- range $name, $value := .Values.alerts.thresholds }}{{ $_ := set $limit $name (toJson $value) }}{{ end -}}
KreservoirDown:
  severity: critical
  for: 5m
  summary: No replica is up.
  description: Prometheus has reached no replica of << $labels.job >> for 5 minutes.
  expr: |
    max by (job) (up{ {{- $job -}} }) == 0 or absent(up{ {{- $job -}} })

KreservoirReplicaDown:
  severity: warning
  for: 5m
  summary: One replica is down or in a crash loop, while others are up.
  description: << $labels.instance >> answered << $value | humanizePercentage >> of its scrapes in 10 minutes.
  # The average catches a pod in a crash loop, which answers some scrapes. The second `up` leaves out deleted pods.
  expr: |
    avg_over_time(up{ {{- $job -}} }[10m]) < 0.5 and up{ {{- $job -}} }
    and on (job) max by (job) (up{ {{- $job -}} }) == 1

KreservoirRolloutStuck:
  severity: warning
  for: 10m
  summary: A rollout cannot finish.
  description: A rollout of << $labels.job >> has waited 10 minutes for a pod that is neither ready nor restoring.
  # A pod that never starts does not become a Prometheus target, so only kube-state-metrics can report it.
  expr: |
    group by (job, instance) (
      up{ {{- $job -}} }
      unless on (job, instance) (
        min by (job, instance) (kreservoir_stage_ready{ {{- $job -}} }) == 1
        or kreservoir_restoring_shards{ {{- $job -}} } > 0
      )
      and on (job) count by (job) (group by (job, pod_template_hash) (up{ {{- $job -}} })) > 1
    )
    or on (job) group by (job) (up{ {{- $job -}} }) and on () kube_deployment_status_condition{
      namespace={{ quote .Release.Namespace }}, deployment={{ include "kreservoir.fullname" . | quote }}, condition="Progressing", status="false"
    } == 1

KreservoirRestarting:
  severity: warning
  for: 0m
  summary: A replica keeps restarting.
  description: << $labels.instance >> restarted << $value >> times in 30 minutes.
  expr: |
    changes(kreservoir_process_start_time_seconds{ {{- $job -}} }[30m]) >= 3

KreservoirBrokersUnreachable:
  severity: critical
  for: 5m
  summary: A replica cannot reach Kafka.
  description: The brokers have not answered << $labels.instance >> for 5 minutes.
  expr: |
    kreservoir_brokers_reachable{ {{- $job -}} } == 0

KreservoirRegistryUnreachable:
  severity: critical
  for: 5m
  summary: A replica cannot reach the schema registry.
  description: {{ $replica }} has waited 5 minutes for the schema registry, and reads no input meanwhile.
  expr: |
    kreservoir_schema_registry_down{ {{- $job -}} } == 1

KreservoirNotReady:
  severity: warning
  for: 30m
  summary: A replica cannot finish joining its consumer group or restoring its state.
  description: The << $labels.stage >> stage of << $labels.instance >> has not been ready for 30 minutes.
  expr: |
    kreservoir_stage_ready{ {{- $job -}} } == 0

KreservoirStalled:
  severity: critical
  for: 10m
  summary: Input is waiting, and none is being read.
  description: {{ $replica }} is << $value | humanize >> records behind, and has read none for 15 minutes.
  # Each partition may end in a transaction marker, which takes an offset. A lag of 1 is therefore ignored.
  expr: |
    sum by (job, instance, sampler) ({{ $lag }})
    unless sum by (job, instance, sampler) (rate(kreservoir_records_consumed_total{ {{- $job -}} }[5m])) > 0
    {{ $unlessHalted }}

KreservoirPartitionStalled:
  severity: critical
  for: 10m
  summary: An input partition has records waiting, and delivers none.
  description: {{ $sampler }} has read nothing from partition << $labels.partition >> of << $labels.topic >> for 10 minutes.
  expr: |
    max by (job, sampler, topic, partition) (kreservoir_partition_stalled{ {{- $job -}} }) == 1
    unless on (job, sampler, topic) {{ $topicPaused }}
    {{ $unlessHalted }}

KreservoirTopicPaused:
  severity: critical
  for: 5m
  summary: An input topic is missing, or cannot be read.
  description: {{ $sampler }} has not been able to read << $labels.topic >> for 5 minutes. Its other topics go on.
  expr: |
    max by (job, sampler, topic) (kreservoir_topic_paused{ {{- $job -}} }) == 1

KreservoirSamplerPaused:
  severity: critical
  for: 5m
  summary: A sampler is paused.
  description: << $labels.sampler >> of << $labels.job >> has been paused for 5 minutes. `kreservoir list` gives the reason.
  # An input topic and the registry have alerts of their own. The last two lines are for a plain sampler.
  expr: |
    max by (job, sampler) ({{ $paused }})
    unless on (job, sampler) {{ $topicPaused }}
    unless on (job, sampler) kreservoir_schema_registry_down{ {{- $job -}} } == 1
    unless on (job) kreservoir_topic_paused{ {{- $job }}, sampler=""} == 1
    unless on (job) kreservoir_schema_registry_down{ {{- $job }}, sampler=""} == 1

KreservoirLagging:
  severity: warning
  for: 15m
  summary: A sampler is behind its input.
  description: {{ $replica }} needs << $value | humanizeDuration >> to read what is already waiting.
  expr: |
    sum by (job, instance, sampler) ({{ $lag }})
    / (sum by (job, instance, sampler) (rate(kreservoir_records_consumed_total{ {{- $job -}} }[5m])) > 0)
    > {{ $limit.lagSeconds }}

KreservoirSnapshotsOverdue:
  severity: critical
  for: 5m
  summary: Changes are not being published.
  description: {{ $replica }} has a snapshot that is << $value | humanizeDuration >> overdue.
  expr: |
    timestamp(kreservoir_oldest_unpublished_timestamp_seconds{ {{- $job -}} })
    - (kreservoir_oldest_unpublished_timestamp_seconds{ {{- $job -}} } > 0)
    - kreservoir_interval_seconds{ {{- $job -}} }
    > {{ $limit.publishDelaySeconds }}
    {{ $unlessHalted }}

KreservoirInputLost:
  severity: warning
  for: 0m
  summary: Input was deleted before it was read.
  description: {{ $sampler }} missed about << $value | humanize >> offsets of << $labels.topic >> in the last hour.
  expr: |
    sum by (job, sampler, topic) (
      {{- include "kreservoir.lastHour" (list "kreservoir_offsets_lost_total" $job) | nindent 6 }}
    )

KreservoirRecordsSkipped:
  severity: warning
  for: 15m
  summary: Many records are left out of the samples.
  description: {{ $sampler }} skips << $value | humanizePercentage >> of its input, for the reason << $labels.reason >>.
  expr: |
    sum by (job, sampler, reason) (rate(kreservoir_records_skipped_total{ {{- $job }}, reason!~"filtered|forgotten"}[10m]))
    / on (job, sampler) group_left () (sum by (job, sampler) (rate(kreservoir_records_consumed_total{ {{- $job -}} }[10m])) > 0)
    > {{ $limit.skippedRatio }}

KreservoirLimitReached:
  severity: warning
  for: 0m
  summary: A sample was made smaller to fit a limit.
  description: {{ $sampler }} reached the limit << $labels.limit >> in the last hour. Its log names the key.
  expr: |
    sum by (job, sampler, limit) (
      {{- include "kreservoir.lastHour" (list "kreservoir_limits_reached_total" $job) | nindent 6 }}
    )

KreservoirFutureRecords:
  severity: warning
  for: 0m
  summary: Records that are dated far ahead are being sampled.
  description: {{ $sampler }} counted about << $value | humanize >> records of << $labels.topic >> that are dated over an hour ahead.
  expr: |
    sum by (job, sampler, topic) (
      {{- include "kreservoir.lastHour" (list "kreservoir_future_records_total" $job) | nindent 6 }}
    )

KreservoirErasureBoundTooLong:
  severity: warning
  for: 15m
  summary: Erased records may stay on the brokers for longer than --erase-within.
  description: By the settings of its topics, the erasure bound of << $labels.job >> is << $value | humanizeDuration >>. Its log names the settings.
  expr: |
    max by (job) (kreservoir_erasure_bound_seconds{ {{- $job -}} } > kreservoir_erase_within_seconds{ {{- $job -}} })

KreservoirClockWrong:
  severity: warning
  for: 10m
  summary: A replica's host has a wrong clock.
  description: The clock of << $labels.instance >> is off by << $value | humanizeDuration >>.
  expr: |
    abs(kreservoir_clock_skew_seconds{ {{- $job -}} }) > 5

KreservoirWatermarkStuck:
  severity: warning
  for: 15m
  summary: Windows are not closing.
  description: Records are arriving, but the watermark of {{ $sampler }} has stopped, and is << $value | humanizeDuration >> in the past.
  expr: |
    time() - min by (job, sampler) (
      kreservoir_watermark_timestamp_seconds{ {{- $job -}} } > 0
      and changes(kreservoir_watermark_timestamp_seconds{ {{- $job -}} }[10m]) == 0
    ) > {{ $limit.watermarkDelaySeconds }}
    and sum by (job, sampler) (rate(kreservoir_records_consumed_total{ {{- $job -}} }[10m])) > 0
    {{ $unlessHalted }}

KreservoirRunawayKeys:
  severity: warning
  for: 15m
  summary: Nearly every record has a key of its own.
  description: {{ $sampler }} holds << $value | humanize >> reservoirs (per-key samples) that average fewer than two records each, and is adding more.
  expr: |
    sum by (job, sampler) (kreservoir_reservoirs{ {{- $job -}} }) > {{ $limit.runawayReservoirs }}
    and sum by (job, sampler) (kreservoir_reservoir_seen_records{ {{- $job -}} }) < 2 * sum by (job, sampler) (kreservoir_reservoirs{ {{- $job -}} })
    and sum by (job, sampler) (delta(kreservoir_reservoirs{ {{- $job -}} }[10m])) > 0

KreservoirTransactionsAborting:
  severity: warning
  for: 15m
  summary: Transactions keep aborting.
  description: The << $labels.stage >> stage of << $labels.job >> aborted about << $value | humanize >> transactions in 15 minutes.
  expr: |
    sum by (job, stage) (increase(kreservoir_aborts_total{ {{- $job -}} }[15m])) > {{ $limit.abortsIn15m }}

KreservoirRebalancing:
  severity: warning
  for: 15m
  summary: A consumer group keeps rebalancing.
  description: The << $labels.stage >> group of << $labels.job >> rebalanced about << $value | humanize >> times in 30 minutes.
  expr: |
    max by (job, stage) (increase(kreservoir_rebalances_total{ {{- $job -}} }[30m])) > {{ $limit.rebalancesIn30m }}

KreservoirOverMemoryBudget:
  severity: warning
  for: 10m
  summary: A replica uses more memory than it was given.
  description: << $labels.instance >> uses << $value | humanizePercentage >> of --memory.
  expr: |
    kreservoir_process_resident_memory_bytes{ {{- $job -}} } / kreservoir_memory_budget_bytes{ {{- $job -}} }
    > {{ $limit.memoryRatio }}

KreservoirStoreFilling:
  severity: warning
  for: 10m
  summary: A replica's local disk is nearly full.
  description: The store of << $labels.instance >> takes << $value | humanizePercentage >> of its volume.
  expr: |
    kreservoir_store_bytes{ {{- $job -}} } / {{ include "kreservoir.bytes" (list .Values.store.size "store.size") }} > {{ $limit.storeRatio }}
{{- end }}
