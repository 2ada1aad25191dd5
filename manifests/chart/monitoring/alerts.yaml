groups:
  - name: loopnas
    rules:
      - alert: LoopnasShareNearlyFull
        expr: min by (share) (loopnas_share_free_bytes / loopnas_share_size_bytes) < 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.share }} has under 10% free. When it is full, its volumes stop.'
      - alert: LoopnasShareAway
        expr: min by (share) (loopnas_share_up) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.share }} does not answer, and I/O on its volumes waits.'
      - alert: LoopnasVolumeNearlyFull
        expr: max by (claim) (loopnas_volume_bytes_used_ratio) >= 0.9 or max by (claim) (loopnas_volume_inodes_used_ratio) >= 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.claim }} has used 90% of its bytes or inodes. Delete files, or make it larger.'
      - alert: LoopnasVolumeFenced
        expr: max by (claim, instance) (loopnas_volume_fenced) == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.claim }} was taken over from {{ $labels.instance }}. See the events of its pod there.'
      - alert: LoopnasVolumeFailed
        expr: max by (claim, instance) (loopnas_volume_failed) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.claim }} stopped after an I/O error. See the events of its pod.'
      - alert: LoopnasPodsReplaced
        expr: sum by (cause) (increase(loopnas_pod_replacements_total{cause!="move"}[30m])) > 0
        labels: { severity: warning }
        annotations:
          summary: 'Pods were replaced in the last 30 minutes, with the cause "{{ $labels.cause }}". See the events of their claims.'
      - alert: LoopnasClaimsFailing
        expr: max(loopnas_queue_failing) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: 'Claims or PVs keep failing. kubectl describe shows why.'
      - alert: LoopnasScheduleBehind
        expr: max(loopnas_schedule_delay_seconds) > 3600
        labels: { severity: warning }
        annotations:
          summary: 'A scheduled snapshot is over an hour late. loopnas_volume_schedule_delay_seconds names the claim, and its events say why.'
      - alert: LoopnasBackupTooOld
        expr: max by (claim) (loopnas_volume_backup_delay_seconds) > 21600
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.claim }} has had no backup since one was due, over 6 hours ago. Its events say why.'
      - alert: LoopnasAgentUnheard
        expr: max(loopnas_agents_unheard) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: 'The controller cannot reach an agent, so stopped volumes on that node are not healed. Its log names the node.'
