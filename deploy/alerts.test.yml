# Tests for alerts.yml, which `promtool test rules alerts.test.yml` runs. There is one sample a minute.
rule_files: [alerts.yml]
tests:
  - name: A healthy link that is acknowledged once a minute raises nothing
    interval: 1m
    input_series:
      - {series: 'baseview_records_lost_total{exporter="192.0.2.1"}', values: 0x60}
      - {series: 'baseview_records_unknown{exporter="192.0.2.1"}', values: 500x60}
      - {series: 'baseview_ack_latency_seconds_bucket{le="30"}', values: 0x60}
      - {series: 'baseview_ack_latency_seconds_bucket{le="60"}', values: 0+500x60}
      - {series: 'baseview_ack_latency_seconds_bucket{le="+Inf"}', values: 0+500x60}
      - {series: 'baseview_incidents_open{party="collector"}', values: 0x60}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 45m, exp_samples: []}
  - name: A loss still pages when the proxy restarts two minutes later, and ends after half an hour
    interval: 1m
    input_series:
      - {series: 'baseview_records_lost_total{exporter="192.0.2.1"}', values: 0x40 7 7 stale _x3 0x60}
    alert_rule_test:
      - {alertname: UsageRecordsLost, eval_time: 39m, exp_alerts: []}
      - alertname: UsageRecordsLost
        eval_time: 55m
        exp_alerts: &lost
          - exp_labels: {severity: page, exporter: 192.0.2.1}
            exp_annotations: {summary: "Records from 192.0.2.1 were dropped, or never acknowledged."}
      - {alertname: UsageRecordsLost, eval_time: 75m, exp_alerts: []}
  - name: A loss in an exporter's first sample pages
    interval: 1m
    input_series:
      - {series: 'baseview_records_lost_total{exporter="192.0.2.1"}', values: _x10 3x60}
    alert_rule_test:
      - {alertname: UsageRecordsLost, eval_time: 12m, exp_alerts: *lost}
      - {alertname: UsageRecordsLost, eval_time: 50m, exp_alerts: []}
  - name: A short incident is a ticket, and a long one pages
    interval: 1m
    input_series:
      - {series: 'baseview_incidents_open{party="network"}', values: 0x9 1x2 0x16 1x20}
      - {series: 'baseview_incidents_total{party="network"}', values: 0x9 1x19 2x20}
    alert_rule_test:
      - {alertname: IncidentOpen, eval_time: 12m, exp_alerts: []}
      - alertname: IncidentSeen
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: ticket, party: network}
            exp_annotations: {summary: "An incident began. The party at fault: network. baseview's log names the cause."}
      - alertname: IncidentOpen
        eval_time: 37m
        exp_alerts:
          - exp_labels: {severity: page, party: network}
            exp_annotations: {summary: "An incident has gone on for five minutes. The party at fault: network."}
