# One cell on emulated engines, with users and monitoring. See docs/deployment.md.
#
#   docker compose up        live page http://127.0.0.1:8000, dashboard http://127.0.0.1:3000
#
# Services stop in the reverse order of depends_on: the users leave, the nodes drain, then the controller.
name: tpmppo

x-tpmppo: &tpmppo
  image: tpmppo
  pull_policy: never # the controller's entry builds it
  init: true
  read_only: true
  cap_drop: [ALL]
  restart: unless-stopped
  stop_grace_period: 60s

x-cell-settings: &cell-settings
  TPMPPO_SCENARIO:
  TPMPPO_SECRET_FILE: /var/lib/tpmppo/secret
  TPMPPO_DRAIN_TIMEOUT_S: 50 # 10 s under stop_grace_period, so that what is left gets an error

x-node-settings: &node-settings
  <<: *cell-settings
  TPMPPO_CONTROLLER_URL: http://controller:8000

x-health-timing: &health-timing
  interval: 5s
  timeout: 10s
  start_period: 2m

x-node: &node
  <<: *tpmppo
  command: node
  volumes: ["secret:/var/lib/tpmppo:ro"]
  depends_on:
    controller: { condition: service_healthy }
  healthcheck:
    <<: *health-timing
    test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/readyz')"]

services:
  secret:
    <<: *tpmppo
    restart: "no"
    network_mode: none
    volumes: ["secret:/var/lib/tpmppo"]
    working_dir: /var/lib/tpmppo
    entrypoint: [sh, -c]
    command: ["umask 077; test -s secret || python -c 'import secrets; print(secrets.token_hex())' > secret"]

  controller:
    <<: *tpmppo
    build:
      context: .
      args: [BASE_IMAGE]
    command: controller
    environment:
      <<: *cell-settings
      TPMPPO_SCHEDULER:
      TPMPPO_LIMIT:
      TPMPPO_API_KEY:
      TPMPPO_CONFIG:
      TPMPPO_REQUEST_LOG:
    # The folder and not the file, since an editor replaces a file and a mount would keep the old one.
    volumes: ["secret:/var/lib/tpmppo:ro", "${CONFIG_FOLDER:-./deploy/config}:/etc/tpmppo:ro"]
    ports: ["${HOST_ADDRESS:-127.0.0.1}:${CONTROLLER_PORT:-8000}:8000"]
    depends_on:
      secret: { condition: service_completed_successfully }
    healthcheck:
      <<: *health-timing
      # Not /readyz, which waits for a node, while the nodes wait for this check.
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/healthz')"]

  node-1:
    <<: *node
    environment:
      <<: *node-settings
      TPMPPO_NAME: node-1
      TPMPPO_URL: http://node-1:8000
      TPMPPO_PUBLIC_URL: http://${HOST_ADDRESS:-127.0.0.1}:${NODE_1_PORT:-8001}
    ports: ["${HOST_ADDRESS:-127.0.0.1}:${NODE_1_PORT:-8001}:8000"]

  node-2:
    <<: *node
    environment:
      <<: *node-settings
      TPMPPO_NAME: node-2
      TPMPPO_URL: http://node-2:8000
      TPMPPO_PUBLIC_URL: http://${HOST_ADDRESS:-127.0.0.1}:${NODE_2_PORT:-8002}
    ports: ["${HOST_ADDRESS:-127.0.0.1}:${NODE_2_PORT:-8002}:8000"]

  node-3:
    <<: *node
    environment:
      <<: *node-settings
      TPMPPO_NAME: node-3
      TPMPPO_URL: http://node-3:8000
      TPMPPO_PUBLIC_URL: http://${HOST_ADDRESS:-127.0.0.1}:${NODE_3_PORT:-8003}
    ports: ["${HOST_ADDRESS:-127.0.0.1}:${NODE_3_PORT:-8003}:8000"]

  load:
    <<: *tpmppo
    command: load --url http://controller:8000
    environment:
      TPMPPO_SCENARIO:
      TPMPPO_API_KEY:
    depends_on:
      node-1: { condition: service_healthy }
      node-2: { condition: service_healthy }
      node-3: { condition: service_healthy }

  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    restart: unless-stopped
    stop_grace_period: 60s
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    ports: ["127.0.0.1:${PROMETHEUS_PORT:-9090}:9090"]
    depends_on:
      controller: { condition: service_healthy }
    healthcheck:
      <<: *health-timing
      # Port 9090 (hex 2382) is listening. Not every build of the image has an HTTP client to ask with.
      test: [CMD-SHELL, "grep -q ':2382 [0:]* 0A' /proc/net/tcp*"]

  grafana:
    image: ${GRAFANA_IMAGE:-grafana/grafana:12.1.1}
    restart: unless-stopped
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/tpmppo.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    volumes:
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
    ports: ["127.0.0.1:${GRAFANA_PORT:-3000}:3000"]
    depends_on:
      prometheus: { condition: service_healthy }
    healthcheck:
      <<: *health-timing
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:3000/api/health"]

volumes:
  secret:
  prometheus:
