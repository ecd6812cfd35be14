# For "promtool test rules": which alerts fire in which situation.
rule_files: [../../../configs/alerts.yaml]
tests:
  - name: two of three members go away, one after the other
    interval: 1m
    input_series:
      - {series: 'pawl_info{job="pawl",instance="a",cluster_id="c"}', values: 1x20}
      - {series: 'pawl_info{job="pawl",instance="b",cluster_id="c"}', values: 1x9 stale}
      - {series: 'pawl_members{job="pawl",instance="a"}', values: 3x20}
      - {series: 'pawl_members{job="pawl",instance="b"}', values: 3x9 stale}
      - {series: 'pawl_state{job="pawl",instance="a",state="ordering"}', values: 1x9 0x10}
      - {series: 'pawl_state{job="pawl",instance="b",state="ordering"}', values: 1x9 stale}
      - {series: 'up{job="pawl",instance="b"}', values: 1x9 0x10}
      - {series: 'up{job="pawl",instance="c"}', values: 0x20}
    promql_expr_test:
      - eval_time: 9m
        expr: &firing count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples:
          - {labels: '{alertname="PawlMemberDown"}', value: 1}
      - eval_time: 16m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="PawlMemberDown"}', value: 2}
          - {labels: '{alertname="PawlMemberNotOrdering"}', value: 1}
          - {labels: '{alertname="PawlClusterCannotOrder"}', value: 1}

  - name: a member is idle, then busy, then stuck
    interval: 1m
    input_series:
      - {series: 'pawl_client_admitted_bytes{instance="a"}', values: 0x9 4096x20}
      - {series: 'pawl_decided_instance{instance="a"}', values: 5x9 6+1x9 15x10}
    promql_expr_test:
      - {eval_time: 9m, expr: *firing, exp_samples: []}
      - {eval_time: 19m, expr: *firing, exp_samples: []}
      - eval_time: 25m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="PawlOrderingStalled"}', value: 1}

  - name: a member diverges and is mended, and later no two agree
    interval: 1m
    input_series:
      - {series: 'pawl_state_finding{instance="c",finding="outvoted"}', values: 0x4 1 0x25}
      - {series: 'pawl_state_finding{instance="c",finding="diverged"}', values: 0x5 1x8 0x15}
      - {series: 'pawl_state_finding{instance="c",finding="split"}', values: 0x19 1x10}
      - {series: 'pawl_peer_state_differs{instance="a",peer="3"}', values: 0x4 1x9 0x15}
    promql_expr_test:
      - {eval_time: 5m, expr: *firing, exp_samples: []}
      - eval_time: 6m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="PawlMemberDiverged"}', value: 1}
      - eval_time: 12m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="PawlMemberDiverged"}', value: 1}
          - {labels: '{alertname="PawlStatesDiffer"}', value: 1}
      - {eval_time: 18m, expr: *firing, exp_samples: []}
      - eval_time: 22m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="PawlApplicationNotDeterministic"}', value: 1}

  - name: one disk fills in ten hours, and another would take years
    interval: 1m
    input_series:
      - {series: 'pawl_disk_spare_bytes{instance="a"}', values: 600000-1000x600 0x20}
      - {series: 'pawl_disk_full{instance="a"}', values: 0x600 1x20}
      - {series: 'pawl_disk_spare_bytes{instance="b"}', values: 1000000000-1000x620}
      - {series: 'pawl_disk_full{instance="b"}', values: 0x620}
    promql_expr_test:
      - {eval_time: 30m, expr: *firing, exp_samples: []}
      - eval_time: 2h
        expr: *firing
        exp_samples:
          - {labels: '{alertname="PawlDiskFilling"}', value: 1}
      - eval_time: 610m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="PawlDiskFull"}', value: 1}

  - name: all else goes wrong
    interval: 1m
    input_series:
      - {series: 'pawl_peer_convicted{instance="a",peer="2"}', values: 1x30}
      - {series: 'pawl_link_up{instance="a",peer="2"}', values: 0x30}
      - {series: 'pawl_suspicions_total{instance="a",peer="3"}', values: 0+1x30}
      - {series: 'pawl_peer_lag_instances{instance="a",peer="3"}', values: 5000x30}
      - {series: 'pawl_wormhole_failures_total{instance="a"}', values: 0+1x30}
      - {series: 'pawl_wormhole_flash_writes_total{instance="a"}', values: 0+60x30}
      - {series: 'pawl_disk_sync_seconds_bucket{instance="a",le="0.25"}', values: 0+9x30}
      - {series: 'pawl_disk_sync_seconds_bucket{instance="a",le="0.5"}', values: 0+10x30}
      - {series: 'pawl_disk_sync_seconds_bucket{instance="a",le="+Inf"}', values: 0+10x30}
      - {series: 'pawl_damaged_runs{instance="a"}', values: 1x30}
      - {series: 'pawl_data_damaged{instance="a"}', values: 1x30}
      - {series: 'pawl_data_damaged{instance="b"}', values: 1x30}
      - {series: 'pawl_client_overloads_total{instance="a"}', values: 0+1x30}
    promql_expr_test:
      - eval_time: 20m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="PawlMemberConvicted"}', value: 1}
          - {labels: '{alertname="PawlLinkDown"}', value: 1}
          - {labels: '{alertname="PawlMemberOftenSuspected"}', value: 1}
          - {labels: '{alertname="PawlMemberLagging"}', value: 1}
          - {labels: '{alertname="PawlWormholeFailing"}', value: 1}
          - {labels: '{alertname="PawlFlashWear"}', value: 1}
          - {labels: '{alertname="PawlDiskSlow"}', value: 1}
          - {labels: '{alertname="PawlDataDamaged"}', value: 2}
          - {labels: '{alertname="PawlOverloaded"}', value: 1}
