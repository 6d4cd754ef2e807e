# The parts to merge into your own. Give each book, and each shard, a `book` label.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: margin-monitor
    # With http.token set:
    # authorization: {credentials_file: /etc/prometheus/margin-monitor-token}
    static_configs:
      - targets: ["127.0.0.1:8750"] # And its standby, if it has one
        labels: {book: main}
