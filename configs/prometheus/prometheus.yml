# prometheus --config.file=prometheus.yml
# For a router on another host, set its metrics.listen, and add that address to the targets.

global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: lsrd
    static_configs:
      - targets: ["127.0.0.1:9646"]
