groups:
  - name: switchback
    rules:
      - alert: RouterUnreachable
        expr: up{job="switchback"} == 0
        for: 10s
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} does not answer scrapes" }
      - alert: TunnelsDown
        expr: switchback_tunnels{state="down"} > 0
        for: 10s
        labels: { severity: critical }
        annotations: { summary: "{{ $value }} tunnels of {{ $labels.instance }} carry no traffic" }
      - alert: RecoveryFailed
        expr: increase(switchback_events_total{kind="recovery-failed"}[5m]) > 0
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} found no backup that could serve" }
      - alert: TunnelsOnBackup
        expr: switchback_tunnels{state="on-backup"} > 0
        labels: { severity: warning }
        annotations: { summary: "{{ $value }} tunnels of {{ $labels.instance }} are on a backup" }
      - alert: BfdDown
        expr: switchback_bfd_up == 0
        for: 5s
        labels: { severity: warning }
        annotations: { summary: "BFD is down on {{ $labels.interface }} of {{ $labels.instance }}" }
