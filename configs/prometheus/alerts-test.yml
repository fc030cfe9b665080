# Each series is well for five minutes, then ill for five, then well again.

rule_files:
  - alerts.yml

tests:
  - interval: 1m
    input_series:
      - series: 'lsrd_sisap_signalling_up{instance="st1", interface="sat0"}'
        values: 1x4 0x4 1x9
    alert_rule_test:
      - {alertname: LsrdSignallingQidDown, eval_time: 4m, exp_alerts: []}
      - alertname: LsrdSignallingQidDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {instance: st1, interface: sat0, severity: critical}
            exp_annotations:
              summary: "The modem on sat0 of st1 holds no signalling QID."
      - {alertname: LsrdSignallingQidDown, eval_time: 19m, exp_alerts: []}

  - interval: 1m
    input_series:
      - series: 'lsrd_sisap_capacity_bps{instance="st1", interface="sat0"}'
        values: 10000000x4 5000000x4 9000000x9
    alert_rule_test:
      - {alertname: LsrdFade, eval_time: 4m, exp_alerts: []}
      - alertname: LsrdFade
        eval_time: 8m
        exp_alerts:
          - exp_labels: {instance: st1, interface: sat0, severity: warning}
            exp_annotations:
              summary: "sat0 of st1 has faded to 5Mbit/s."
      - {alertname: LsrdFade, eval_time: 19m, exp_alerts: []}

  - interval: 1m
    input_series:
      - series: 'lsrd_sisap_qids_over_slack{instance="st1", interface="sat0"}'
        values: 0x4 2x4 0x9
    alert_rule_test:
      - {alertname: LsrdSlackTermExceeded, eval_time: 4m, exp_alerts: []}
      - alertname: LsrdSlackTermExceeded
        eval_time: 8m
        exp_alerts:
          - exp_labels: {instance: st1, interface: sat0, severity: warning}
            exp_annotations:
              summary: "QIDs on sat0 of st1 that queue for longer than their slack term: 2."
      - {alertname: LsrdSlackTermExceeded, eval_time: 19m, exp_alerts: []}

  - interval: 1m
    input_series:
      - series: 'lsrd_es_lsps{instance="st1", state="blocked", cause="carrier"}'
        values: 0x4 7x4 0x9
    alert_rule_test:
      - {alertname: LsrdEsLspBlocked, eval_time: 4m, exp_alerts: []}
      - alertname: LsrdEsLspBlocked
        eval_time: 8m
        exp_alerts:
          - exp_labels: {instance: st1, state: blocked, cause: carrier, severity: warning}
            exp_annotations:
              summary: "ES-LSPs of st1 that are blocked (carrier): 7."
      - {alertname: LsrdEsLspBlocked, eval_time: 19m, exp_alerts: []}

  - interval: 1m
    input_series:
      - series: 'lsrd_rsvp_lsps{instance="st1", role="head", state="down"}'
        values: 0x4 1x4 0x9
    alert_rule_test:
      - {alertname: LsrdTunnelDown, eval_time: 4m, exp_alerts: []}
      - alertname: LsrdTunnelDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {instance: st1, role: head, state: down, severity: warning}
            exp_annotations:
              summary: "Tunnels of st1 that are down: 1."
      - {alertname: LsrdTunnelDown, eval_time: 19m, exp_alerts: []}

  - interval: 1m
    input_series:
      - series: 'lsrd_drops_total{instance="st1", protocol="ldp", reason="limit_neighbors"}'
        values: 0x4 1+1x4 5x9
    alert_rule_test:
      - {alertname: LsrdLimitReached, eval_time: 4m, exp_alerts: []}
      - alertname: LsrdLimitReached
        eval_time: 8m
        exp_alerts:
          - exp_labels: {instance: st1, protocol: ldp, reason: limit_neighbors, severity: warning}
            exp_annotations:
              summary: "st1 refuses ldp messages: limit_neighbors."
      - {alertname: LsrdLimitReached, eval_time: 19m, exp_alerts: []}

  - interval: 1m
    input_series:
      - series: 'up{instance="st1", job="lsrd"}'
        values: 1x4 0x4 1x9
    alert_rule_test:
      - {alertname: LsrdDown, eval_time: 4m, exp_alerts: []}
      - alertname: LsrdDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {instance: st1, job: lsrd, severity: critical}
            exp_annotations:
              summary: "st1 does not answer scrapes."
      - {alertname: LsrdDown, eval_time: 19m, exp_alerts: []}
