rule_files: [../../manifests/chart/monitoring/alerts.yaml]
tests:
  # Each alert has a series that must fire it, and one that must not.
  - interval: 1m
    input_series:
      - { series: 'loopnas_share_free_bytes{share="//nas/full"}', values: 5x30 }
      - { series: 'loopnas_share_size_bytes{share="//nas/full"}', values: 100x30 }
      - { series: 'loopnas_share_free_bytes{share="//nas/fine"}', values: 50x30 }
      - { series: 'loopnas_share_size_bytes{share="//nas/fine"}', values: 100x30 }
      - { series: 'loopnas_share_up{share="//nas/away"}', values: 0x30 }
      - { series: 'loopnas_share_up{share="//nas/fine"}', values: 1x19 0 1x10 }
      - { series: 'loopnas_volume_fenced{claim="a/b",instance="n1"}', values: 1x30 }
      - { series: 'loopnas_volume_fenced{claim="a/b",instance="n2"}', values: 0x30 }
      - { series: 'loopnas_volume_failed{claim="a/c",instance="n1"}', values: 1x30 }
      - { series: 'loopnas_volume_failed{claim="a/b",instance="n1"}', values: 0x30 }
      - { series: 'loopnas_pod_replacements_total{cause="full"}', values: 0x10 1x20 }
      - { series: 'loopnas_pod_replacements_total{cause="fenced"}', values: 3x30 }
      - { series: 'loopnas_volume_bytes_used_ratio{claim="a/b"}', values: 0.95x30 }
      - { series: 'loopnas_volume_inodes_used_ratio{claim="a/b"}', values: 0.1x30 }
      - { series: 'loopnas_volume_inodes_used_ratio{claim="a/c"}', values: 0.9x30 }
      - { series: 'loopnas_volume_bytes_used_ratio{claim="a/d"}', values: 0.89x30 }
      - { series: loopnas_queue_failing, values: 2x30 }
      - { series: loopnas_agents_unheard, values: 1x30 }
      - { series: loopnas_schedule_delay_seconds, values: 2700+60x30 }
      - { series: 'loopnas_volume_backup_delay_seconds{claim="a/b"}', values: 21000+60x30 }
      - { series: 'loopnas_volume_backup_delay_seconds{claim="a/c"}', values: 600x30 }
    alert_rule_test:
      - alertname: LoopnasShareNearlyFull
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, share: //nas/full }
            exp_annotations: { summary: '//nas/full has under 10% free. When it is full, its volumes stop.' }
      - alertname: LoopnasShareAway
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, share: //nas/away }
            exp_annotations: { summary: '//nas/away does not answer, and I/O on its volumes waits.' }
      - alertname: LoopnasVolumeNearlyFull
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, claim: a/b }
            exp_annotations:
              { summary: 'a/b has used 90% of its bytes or inodes. Delete files, or make it larger.' }
          - exp_labels: { severity: warning, claim: a/c }
            exp_annotations:
              { summary: 'a/c has used 90% of its bytes or inodes. Delete files, or make it larger.' }
      - alertname: LoopnasVolumeFenced
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, claim: a/b, instance: n1 }
            exp_annotations: { summary: 'a/b was taken over from n1. See the events of its pod there.' }
      - alertname: LoopnasVolumeFailed
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, claim: a/c, instance: n1 }
            exp_annotations: { summary: 'a/c stopped after an I/O error. See the events of its pod.' }
      - alertname: LoopnasPodsReplaced
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, cause: full }
            exp_annotations:
              summary: 'Pods were replaced in the last 30 minutes, with the cause "full". See the events of their claims.'
      - { alertname: LoopnasClaimsFailing, eval_time: 10m, exp_alerts: [] }
      - alertname: LoopnasClaimsFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: 'Claims or PVs keep failing. kubectl describe shows why.' }
      - { alertname: LoopnasScheduleBehind, eval_time: 10m, exp_alerts: [] }
      - alertname: LoopnasScheduleBehind
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: 'A scheduled snapshot is over an hour late. loopnas_volume_schedule_delay_seconds names the claim, and its events say why.'
      - { alertname: LoopnasAgentUnheard, eval_time: 10m, exp_alerts: [] }
      - alertname: LoopnasAgentUnheard
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: 'The controller cannot reach an agent, so stopped volumes on that node are not healed. Its log names the node.'
      - alertname: LoopnasBackupTooOld
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, claim: a/b }
            exp_annotations:
              summary: 'a/b has had no backup since one was due, over 6 hours ago. Its events say why.'
