# For `promtool test rules`: the rules that join several metrics fire for the right node only.
rule_files: [../../deploy/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'evenkeel_replica{job="j",instance="a"}', values: 0+0x40}
      - {series: 'evenkeel_replica{job="j",instance="b"}', values: 0+0x40}
      - {series: 'evenkeel_replica{job="j",instance="r"}', values: 1+0x40}
      - {series: 'evenkeel_load{job="j",instance="a"}', values: 90000+0x40}
      - {series: 'evenkeel_load{job="j",instance="b"}', values: 20000+0x40}
      - {series: 'evenkeel_hot_key_load{job="j",instance="a",rank="1"}', values: 45000+0x40}
      - {series: 'evenkeel_hot_key_load{job="j",instance="b",rank="1"}', values: 100+0x40}
      - {series: 'evenkeel_memory_dataset_bytes{job="j",instance="a"}', values: 200000000+0x40}
      - {series: 'evenkeel_memory_dataset_bytes{job="j",instance="b"}', values: 900000000+0x40}
      - {series: 'evenkeel_memory_dataset_bytes{job="j",instance="r"}', values: 900000000+0x40}
      - {series: 'evenkeel_big_key_bytes{job="j",instance="b",rank="1"}', values: 700000000+0x40}
      - {series: 'evenkeel_big_key_bytes{job="j",instance="r",rank="1"}', values: 700000000+0x40}
      - {series: 'evenkeel_memory_used_bytes{job="j",instance="a"}', values: 95+0x40}
      - {series: 'evenkeel_memory_used_bytes{job="j",instance="b"}', values: 95+0x40}
      - {series: 'evenkeel_memory_limit_bytes{job="j",instance="a"}', values: 100+0x40}
      - {series: 'evenkeel_memory_limit_bytes{job="j",instance="b"}', values: 0+0x40}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 35m
        exp_samples:
          - {labels: '{alertname="EvenkeelLoadSkew",instance="a"}', value: 1}
          - {labels: '{alertname="EvenkeelHotKey",instance="a"}', value: 1}
          - {labels: '{alertname="EvenkeelMemoryNearlyFull",instance="a"}', value: 1}
          - {labels: '{alertname="EvenkeelMemorySkew",instance="b"}', value: 1}
          - {labels: '{alertname="EvenkeelBigKey",instance="b"}', value: 1}
