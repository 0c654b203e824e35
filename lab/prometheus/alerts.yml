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
      - alert: LspDefect
        expr: increase(switchback_events_total{kind="defect"}[5m]) > 0
        labels: { severity: warning }
        annotations: { summary: "Probes have shown a defect at {{ $labels.instance }}" }
      - alert: LdpSessionLost
        expr: increase(switchback_ldp_sessions_lost_total[5m]) > 0
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} has lost an LDP session" }
      - alert: TopologyFrozen
        expr: switchback_ospf_connected == 0
        for: 1m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} is not connected to its ospfd" }
      - alert: ForwardingWritesFail
        expr: increase(switchback_io_errors_total{operation="forwarding"}[5m]) > 0
        labels: { severity: critical }
        annotations: { summary: "The kernel of {{ $labels.instance }} refuses forwarding entries" }
      - alert: SwitchoverThreadLate
        expr: >-
          histogram_quantile(0.999,
          rate(switchback_event_loop_lateness_seconds_bucket{thread="switchover"}[5m])) > 0.01
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} stalls for long enough to upset fast BFD" }
