# Prometheus rules for geosonde, scraped as job "geosonde". docs/runbook.md has the cure for each.
groups:
  - name: geosonde
    rules:
      - alert: GeosondeDown
        expr: up{job="geosonde"} == 0
        for: 3m
        labels: {severity: page}
        annotations: {summary: "geosonde does not answer on {{ $labels.instance }}"}
      - alert: GeosondeAlarm
        expr: geosonde_alarm == 1
        for: 3m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.check }} on {{ $labels.instance }}; /healthz gives the reason"}
      - alert: GeosondeLate
        expr: increase(geosonde_latency_seconds_sum[1h]) / increase(geosonde_latency_seconds_count[1h]) > 600
        for: 30m
        labels: {severity: ticket}
        annotations: {summary: "products of {{ $labels.region }} come over 10 minutes after their image"}
      - alert: GeosondeBacklog
        expr: geosonde_open_slots > 20
        for: 2h
        labels: {severity: ticket}
        annotations: {summary: "{{ $value }} slots are not finished"}
      - alert: GeosondeDegraded
        expr: geosonde_degraded == 1
        for: 2h
        labels: {severity: ticket}
        annotations: {summary: "products of {{ $labels.region }} are flagged; /healthz says why"}
      - alert: GeosondePoorFit
        expr: geosonde_convergence_ratio < 0.8 or geosonde_residual_kelvin > 0.6
        for: 2h
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.product }} of {{ $labels.region }} fits the observations badly"}
