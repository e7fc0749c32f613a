# For `promtool test rules`. Each series has one value a minute.
rule_files: [../../deploy/prometheus/alerts.yml]
evaluation_interval: 30s

tests:
  - name: low goodput fires for the failing cell, not for a healthy, a quiet or an idle one
    interval: 1m
    input_series:
      - { series: 'tpmppo_requests_total{cell="failing", outcome="good"}', values: 0+60x10 }
      - { series: 'tpmppo_requests_total{cell="failing", outcome="late"}', values: 0+20x10 }
      - { series: 'tpmppo_requests_total{cell="failing", outcome="rejected"}', values: 0+40x10 }
      - { series: 'tpmppo_requests_total{cell="healthy", outcome="good"}', values: 0+90x10 }
      - { series: 'tpmppo_requests_total{cell="healthy", outcome="late"}', values: 0+10x10 }
      - { series: 'tpmppo_requests_total{cell="quiet", outcome="good"}', values: 0x10 }
      - { series: 'tpmppo_requests_total{cell="quiet", outcome="late"}', values: 0+1x10 }
      - { series: 'tpmppo_requests_total{cell="idle", outcome="good"}', values: 0x10 }
    alert_rule_test:
      - { alertname: LowGoodput, eval_time: 2m, exp_alerts: [] }
      - alertname: LowGoodput
        eval_time: 5m
        exp_alerts:
          - exp_labels: { cell: failing, severity: warning }
            exp_annotations: { summary: 50% of requests are answered on time. }

  - name: an overdue queue that stands fires until it is empty, and a burst does not
    interval: 1m
    input_series:
      - { series: 'tpmppo_overdue_oldest_wait_seconds{cell="overloaded"}', values: 0 90x7 0 }
      - { series: 'tpmppo_overdue_oldest_wait_seconds{cell="burst"}', values: 0 40 100 160 0x5 }
    alert_rule_test:
      - { alertname: OverdueQueue, eval_time: 3m, exp_alerts: [] }
      - alertname: OverdueQueue
        eval_time: 7m
        exp_alerts:
          - exp_labels: { cell: overloaded, severity: warning }
            exp_annotations: { summary: Requests have been overdue for 5 minutes. The oldest has waited 1m 30s. }
      - { alertname: OverdueQueue, eval_time: 9m, exp_alerts: [] }

  - name: a node that is unready and then down is one alert, which ends when it rejoins
    interval: 1m
    input_series:
      - { series: 'tpmppo_node_state{node="node-1", state="idle"}', values: 1 0 0 1 }
      - { series: 'tpmppo_node_state{node="node-1", state="unready"}', values: 0 1 0 0 }
      - { series: 'tpmppo_node_state{node="node-1", state="down"}', values: 0 0 1 0 }
      - { series: 'tpmppo_node_state{node="node-2", state="starting"}', values: 1 1 1 1 }
    alert_rule_test:
      - { alertname: NodeDown, eval_time: 1m, exp_alerts: [] }
      - alertname: NodeDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: { node: node-1, severity: critical }
            exp_annotations: { summary: "node-1 takes no work. The controller's /nodes says why." }
      - { alertname: NodeDown, eval_time: 3m, exp_alerts: [] }

  - name: a node whose engine never comes up, and one that Prometheus cannot reach
    interval: 1m
    input_series:
      - { series: 'tpmppo_node_state{node="node-1", state="starting"}', values: 1x40 }
      - { series: 'tpmppo_node_state{node="node-2", state="starting"}', values: 1x20 0x20 }
      - { series: 'up{job="tpmppo-node", node="node-3"}', values: 0x40 }
    alert_rule_test:
      - { alertname: NodeNotStarting, eval_time: 25m, exp_alerts: [] }
      - alertname: NodeNotStarting
        eval_time: 35m
        exp_alerts:
          - exp_labels: { node: node-1, state: starting, severity: critical }
            exp_annotations:
              summary: "node-1 has never had a working engine. The controller's /nodes says why."
      - alertname: NodeNotScraped
        eval_time: 6m
        exp_alerts:
          - exp_labels: { job: tpmppo-node, node: node-3, severity: warning }
            exp_annotations: { summary: "Prometheus cannot reach node-3, so its own metrics are missing." }

  - name: the controller is down
    interval: 1m
    input_series:
      - { series: 'up{job="tpmppo-controller"}', values: 1 1 0 0 }
      - { series: 'up{job="tpmppo-node"}', values: 0 0 0 0 }
    alert_rule_test:
      - { alertname: ControllerDown, eval_time: 1m, exp_alerts: [] }
      - alertname: ControllerDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { job: tpmppo-controller, severity: critical }
            exp_annotations: { summary: The controller does not answer. }

  - name: one slot overrun fires for five minutes
    interval: 1m
    input_series:
      - { series: tpmppo_slot_overruns_total, values: 0 0 0 1x10 }
    alert_rule_test:
      - { alertname: SlotOverrun, eval_time: 2m, exp_alerts: [] }
      - alertname: SlotOverrun
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: A slot was not decided before the next one ended. }
      - { alertname: SlotOverrun, eval_time: 10m, exp_alerts: [] }

  - name: drift is a lasting error or a lasting change of speed, not a passing one
    interval: 1m
    input_series:
      - { series: 'tpmppo_prediction_error_ratio{node="noisy"}', values: 0.4x10 }
      - { series: 'tpmppo_prediction_error_ratio{node="passing"}', values: 0.4x3 0.1x7 }
      - { series: 'tpmppo_prediction_slowdown_ratio{node="slow"}', values: 2x10 }
      - { series: 'tpmppo_prediction_slowdown_ratio{node="fast"}', values: 0.5x10 }
      - { series: 'tpmppo_prediction_slowdown_ratio{node="steady"}', values: 1.1x10 }
    alert_rule_test:
      - { alertname: PredictionDrift, eval_time: 4m, exp_alerts: [] }
      - alertname: PredictionDrift
        eval_time: 6m
        exp_alerts:
          - exp_labels: { node: noisy, severity: warning }
            exp_annotations: { summary: noisy no longer runs as its latency profile predicts. }
          - exp_labels: { node: slow, severity: warning }
            exp_annotations: { summary: slow no longer runs as its latency profile predicts. }
          - exp_labels: { node: fast, severity: warning }
            exp_annotations: { summary: fast no longer runs as its latency profile predicts. }
