global:
  scrape_interval: 1s
  evaluation_interval: 1s
rule_files:
- alerts.yml
scrape_configs:
- job_name: switchback
  static_configs:
  - targets:
    - clab-ring-r1:9755
    labels:
      router: r1
  - targets:
    - clab-ring-r2:9755
    labels:
      router: r2
  - targets:
    - clab-ring-r3:9755
    labels:
      router: r3
  - targets:
    - clab-ring-r4:9755
    labels:
      router: r4
