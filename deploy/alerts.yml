# Prometheus alert rules for `baseview --metrics`, scraped as the job "baseview".
# `promtool test rules alerts.test.yml` tests them.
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
        # The second line catches an exporter whose very first sample already holds a loss.
        expr: increase(baseview_records_lost_total[30m]) > 0
          or max_over_time(baseview_records_lost_total[30m]) > 0 unless last_over_time(baseview_records_lost_total[1h] offset 30m)
        labels: {severity: page}
        annotations:
          summary: "Records from {{ $labels.exporter }} were dropped, or never acknowledged."
      - alert: IncidentOpen
        # An incident is judged against each link's own habit, so a collector that is always slow raises none.
        expr: baseview_incidents_open > 0
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "An incident has gone on for five minutes. The party at fault: {{ $labels.party }}."
      - alert: IncidentSeen
        expr: increase(baseview_incidents_total[15m]) > 0
        labels: {severity: ticket}
        annotations:
          summary: "An incident began. The party at fault: {{ $labels.party }}. baseview's log names the cause."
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
