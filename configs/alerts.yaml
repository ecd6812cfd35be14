# Prometheus alert rules. They expect the members in a job named pawl, and
# docs/operations.md says what to do about each.
#
# Every metric is one member's own account, and a faulty member may say anything.
groups:
  - name: pawl
    rules:
      - alert: PawlClusterCannotOrder
        expr: |
          sum by (cluster_id) (pawl_state{state="ordering"} * on (job, instance) group_left (cluster_id) pawl_info)
            <= floor(max by (cluster_id) (pawl_members * on (job, instance) group_left (cluster_id) pawl_info) / 2)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Only {{ $value }} members of cluster {{ $labels.cluster_id }} are ordering, which is no majority.

      - alert: PawlOrderingStalled
        expr: min_over_time(pawl_client_admitted_bytes[2m]) > 0 and changes(pawl_decided_instance[2m]) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Batches wait at {{ $labels.instance }}, and nothing is being decided.

      - alert: PawlMemberConvicted
        expr: pawl_peer_convicted == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} holds proof that member {{ $labels.peer }} lied."

      - alert: PawlMemberDiverged
        expr: pawl_state_finding{finding="diverged"} == 1
        labels: {severity: critical}
        annotations:
          summary: The application of {{ $labels.instance }} has another state than the one that the others have signed.

      - alert: PawlApplicationNotDeterministic
        expr: pawl_state_finding{finding="split"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} finds that the members agree on no state of the application."

      # This also covers a peer whose release does not compare states.
      - alert: PawlStatesDiffer
        expr: pawl_peer_state_differs == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The application of member {{ $labels.peer }} has another state than that of {{ $labels.instance }}.

      - alert: PawlMemberDown
        expr: up{job="pawl"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: PawlMemberNotOrdering
        expr: pawl_state{state="ordering"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not ordering. Its /readyz says why."

      - alert: PawlLinkDown
        expr: pawl_link_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no link to member {{ $labels.peer }}."

      - alert: PawlMemberOftenSuspected
        expr: increase(pawl_suspicions_total[15m]) > 10
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps suspecting member {{ $labels.peer }}."

      - alert: PawlMemberLagging
        expr: pawl_peer_lag_instances > 1000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Member {{ $labels.peer }} is {{ $value }} instances behind {{ $labels.instance }}.

      - alert: PawlWormholeFailing
        expr: increase(pawl_wormhole_failures_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The wormhole of {{ $labels.instance }} keeps failing.

      # 500,000 writes in five years. For virtual TPMs, which do not wear, drop this rule.
      - alert: PawlFlashWear
        expr: increase(pawl_wormhole_flash_writes_total[1d]) > 274
        labels: {severity: warning}
        annotations:
          summary: At today's rate, a TPM chip at {{ $labels.instance }} could wear out within five years.

      - alert: PawlDiskFull
        expr: pawl_disk_full == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses messages, since its disk is full. Its /readyz says how to make room."

      - alert: PawlDiskFilling
        expr: predict_linear(pawl_disk_spare_bytes[6h], 86400) < 0 and pawl_disk_full == 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: At the rate of the last six hours, the disk of {{ $labels.instance }} is full within a day.

      - alert: PawlDiskSlow
        expr: histogram_quantile(0.99, rate(pawl_disk_sync_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: One sync in a hundred at {{ $labels.instance }} takes longer than the default timeout.

      - alert: PawlDataDamaged
        expr: pawl_damaged_runs > 0 or pawl_data_damaged == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has damage in its data folder that it has not mended."

      - alert: PawlOverloaded
        expr: rate(pawl_client_overloads_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps refusing clients for overload."
