# Example alerts for Prometheus. They expect one job for each cluster, with a name that starts with
# "evenkeel". The thresholds are starting points.
groups:
  - name: evenkeel
    rules:
      - alert: EvenkeelNodeDown
        expr: up{job=~"evenkeel.*"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
      - alert: EvenkeelClusterDown
        expr: evenkeel_cluster_ok == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} sees the cluster as down. Run evenkeel check."
      - alert: EvenkeelNotReady
        expr: evenkeel_ready == 0 and evenkeel_cluster_ok == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is loading or out of sync. Its /readyz says which."
      - alert: EvenkeelPrimaryWithoutReplica
        expr: evenkeel_replicas_online == 0 and evenkeel_replica == 0 and evenkeel_shard_slots > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "No replica could take over from {{ $labels.instance }}."
      - alert: EvenkeelReplicaBehind
        expr: evenkeel_replica_lag_bytes > 128 * 1024 * 1024 or evenkeel_replica_silence_seconds > 10
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "A replica of {{ $labels.instance }} is behind or silent."
      - alert: EvenkeelRepeatedFullSyncs
        expr: increase(evenkeel_full_syncs_total[1h]) > 5
        labels: {severity: warning}
        annotations:
          summary: "Raise repl-backlog-size or the replicas' output limit on {{ $labels.instance }}."
      - alert: EvenkeelDiskFailing
        expr: evenkeel_save_ok == 0 or evenkeel_aof_write_ok == 0 or evenkeel_aof_rewrite_ok == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write its files. Its log says why."
      - alert: EvenkeelOutOfMemory
        expr: increase(evenkeel_errors_total{code="OOM"}[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses writes at maxmemory."
      # A cache is meant to be full, so this leaves out nodes that evict.
      - alert: EvenkeelMemoryNearlyFull
        expr: >-
          evenkeel_memory_used_bytes / (evenkeel_memory_limit_bytes > 0) > 0.9
          unless evenkeel_evicted_keys_total > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is at {{ $value | humanizePercentage }} of maxmemory."
      - alert: EvenkeelRefusingConnections
        expr: increase(evenkeel_rejected_connections_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses connections."
      - alert: EvenkeelSlowCommands
        expr: >-
          histogram_quantile(0.99,
            sum by (job, instance, le) (rate(evenkeel_command_duration_seconds_bucket[5m]))) > 0.016
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One command in 100 on {{ $labels.instance }} takes over 16 ms. See SLOWLOG GET."
      - alert: EvenkeelMemorySkew
        expr: >-
          (evenkeel_memory_dataset_bytes > 1e8 and evenkeel_replica == 0)
          / on (job) group_left ()
          avg by (job) (evenkeel_memory_dataset_bytes and evenkeel_replica == 0) > 1.5
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} holds far more than the other primaries. Run evenkeel skew."
      - alert: EvenkeelLoadSkew
        expr: >-
          (evenkeel_load > 10000 and evenkeel_replica == 0)
          / on (job) group_left ()
          avg by (job) (evenkeel_load and evenkeel_replica == 0) > 1.5
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does far more than the other primaries. Run evenkeel skew."
      - alert: EvenkeelHotKey
        expr: evenkeel_hot_key_load{rank="1"} / ignoring (rank) (evenkeel_load > 10000) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One key has {{ $value | humanizePercentage }} of the load on {{ $labels.instance }}. SKEW HOTKEYS names it."
      - alert: EvenkeelBigKey
        expr: evenkeel_big_key_bytes{rank="1"} > 1e8 and ignoring (rank) evenkeel_replica == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has a key of {{ $value | humanize1024 }}B. SKEW BIGKEYS names it."
      - alert: EvenkeelSlotLeftOpen
        expr: evenkeel_open_slots > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "A move on {{ $labels.instance }} has not ended. Run evenkeel check."
