groups:
  - name: tpmppo
    rules:
      - alert: LowGoodput
        # A cell with next to no requests has no meaningful ratio.
        expr: |
          sum without (outcome) (rate(tpmppo_requests_total{outcome="good"}[2m]))
            / (sum without (outcome) (rate(tpmppo_requests_total[2m])) > 0.1) < 0.8
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests are answered on time."

      - alert: OverdueQueue
        # Waiting requests have not ended, so LowGoodput does not see them. A burst drains before this fires.
        expr: tpmppo_overdue_oldest_wait_seconds > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Requests have been overdue for 5 minutes. The oldest has waited {{ $value | humanizeDuration }}."

      - alert: NodeDown
        # Summed, so that a node which goes from unready to down stays one alert.
        expr: sum without (state) (tpmppo_node_state{state=~"down|unready|silent"}) > 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.node }} takes no work. The controller's /nodes says why."

      - alert: NodeNotStarting
        # The first start may download a model.
        expr: tpmppo_node_state{state="starting"} == 1
        for: 30m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.node }} has never had a working engine. The controller's /nodes says why."

      - alert: NodeNotScraped
        expr: up{job="tpmppo-node"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Prometheus cannot reach {{ $labels.node }}, so its own metrics are missing."

      - alert: ControllerDown
        expr: up{job="tpmppo-controller"} == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: The controller does not answer.

      - alert: ConfigNotApplied
        expr: tpmppo_config_error == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "The config file is {{ $labels.cause }}. The live page and the log say why."

      - alert: SlotOverrun
        expr: increase(tpmppo_slot_overruns_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: A slot was not decided before the next one ended.

      - alert: PredictionDrift
        expr: |
          tpmppo_prediction_error_ratio > 0.25
            or tpmppo_prediction_slowdown_ratio > 1.5
            or tpmppo_prediction_slowdown_ratio < 1 / 1.5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.node }} no longer runs as its latency profile predicts."
