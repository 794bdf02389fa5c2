# Prometheus alert rules for `baseview --metrics`, scraped as the job "baseview".
groups:
  - name: baseview
    rules:
      - alert: BaseviewDown
        expr: up{job="baseview"} == 0
        for: 1m
        labels: {severity: page}
        annotations:
          summary: "baseview on {{ $labels.instance }} does not answer. If it is a proxy, the link is down too."
      - alert: UsageRecordsLost
        # Records that are sent again within ten minutes were not lost.
        expr: min_over_time(baseview_records_unacknowledged[10m]) > min_over_time(baseview_records_unacknowledged[10m] offset 1h)
          or min_over_time(baseview_records_unacknowledged[10m]) > 0 unless baseview_records_unacknowledged offset 1h
        for: 10m
        labels: {severity: page}
        annotations:
          summary: "{{ $value }} records from {{ $labels.exporter }} were never acknowledged."
      - alert: UsageRecordsRepeated
        expr: increase(baseview_records_repeated_total[15m]) > 0
        labels: {severity: ticket}
        annotations:
          summary: "Records from {{ $labels.exporter }} were sent again, and may be billed twice."
      - alert: SpecificationBroken
        expr: increase(baseview_violations_total{severity="error"}[15m]) > 0
        labels: {severity: ticket}
        annotations:
          summary: "A peer broke {{ $labels.rule }}."
      - alert: AcknowledgementsSlow
        expr: histogram_quantile(0.99, rate(baseview_ack_latency_seconds_bucket[5m])) > 5
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: "One ACK in a hundred takes more than 5 s."
      - alert: UpstreamFailing
        expr: increase(baseview_proxy_failed_total[5m]) > 0
        labels: {severity: page}
        annotations:
          summary: "The proxy on {{ $labels.instance }} could not relay a connection."
      - alert: RecordingIncomplete
        expr: baseview_recording_up == 0 or increase(baseview_recording_lost_bytes_total[5m]) > 0
        labels: {severity: ticket}
        annotations:
          summary: "The recording on {{ $labels.instance }} has a hole. Look at the disk."
      - alert: AnalysisBehind
        expr: increase(baseview_analysis_skipped_bytes_total[5m]) > 0
        labels: {severity: ticket}
        annotations:
          summary: "The analysis on {{ $labels.instance }} skipped traffic, so its counts are too low."
