rule_files: [../../deploy/prometheus/alerts.yml]
evaluation_interval: 1h

tests:
  - name: a long suspension, and a job that is not scraped at all
    interval: 1h
    input_series:
      - {series: margin_stale_symbols, values: 1x80}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 73h
        exp_samples:
          - {labels: '{alertname="MarginMonitorDown"}', value: 1}
          - {labels: '{alertname="MarginStaleSymbols"}', value: 1}
