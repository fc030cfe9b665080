# `promtool test rules alerts-test.yml` tests these.

groups:
  - name: lsrd
    rules:
      - alert: LsrdSignallingQidDown
        expr: lsrd_sisap_signalling_up == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The modem on {{ $labels.interface }} of {{ $labels.instance }} holds no signalling QID."

      - alert: LsrdFade
        expr: lsrd_sisap_capacity_bps < 0.8 * max_over_time(lsrd_sisap_capacity_bps[1d])
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.interface }} of {{ $labels.instance }} has faded to {{ $value | humanize }}bit/s."

      - alert: LsrdSlackTermExceeded
        expr: lsrd_sisap_qids_over_slack > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "QIDs on {{ $labels.interface }} of {{ $labels.instance }} that queue for longer than their slack term: {{ $value }}."

      - alert: LsrdEsLspBlocked
        expr: lsrd_es_lsps{state="blocked"} > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "ES-LSPs of {{ $labels.instance }} that are blocked ({{ $labels.cause }}): {{ $value }}."

      - alert: LsrdTunnelDown
        expr: lsrd_rsvp_lsps{role="head", state!="up"} > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Tunnels of {{ $labels.instance }} that are {{ $labels.state }}: {{ $value }}."

      - alert: LsrdLimitReached
        expr: increase(lsrd_drops_total{reason=~"limit_.*"}[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses {{ $labels.protocol }} messages: {{ $labels.reason }}."

      - alert: LsrdDown
        expr: up{job="lsrd"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."
