# Gives each node a vLLM server on an NVIDIA GPU. With fewer than three GPUs, the servers share them.
#
#   docker compose -f docker-compose.yml -f docker-compose.gpu.yml up

x-vllm: &vllm
  image: ${VLLM_IMAGE:-vllm/vllm-openai:v0.32.0}
  entrypoint: [sh, /serve-vllm.sh]
  restart: unless-stopped
  init: true
  stop_grace_period: 60s
  shm_size: 2gb
  environment:
    MODEL: ${MODEL:-TinyLlama/TinyLlama-1.1B-Chat-v1.0}
    GPU_MEMORY_SHARE:
    HF_TOKEN:
    SERVE_ARGS:
    START_LOCK: /root/.cache/huggingface/start.lock
    VLLM_NO_USAGE_STATS: "1"
  volumes: ["./deploy/serve-vllm.sh:/serve-vllm.sh:ro", "models:/root/.cache/huggingface"]
  deploy:
    resources:
      reservations:
        devices: [{ driver: nvidia, count: all, capabilities: [gpu] }]
  healthcheck:
    test: [CMD, python3, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/health')"]
    interval: 10s
    timeout: 10s
    start_period: 30m # the first start downloads the model

services:
  # They start in turn: the model is downloaded once, and no server measures a GPU's free memory while
  # another is filling it.
  vllm-1:
    <<: *vllm
    command: ["1", "3"]
  vllm-2:
    <<: *vllm
    command: ["2", "3"]
    depends_on:
      vllm-1: { condition: service_healthy }
  vllm-3:
    <<: *vllm
    command: ["3", "3"]
    depends_on:
      vllm-2: { condition: service_healthy }

  node-1:
    command: node --engine vllm --engine-url http://vllm-1:8000
    healthcheck: &while-calibrating { start_period: 10m }
    depends_on:
      vllm-1: { condition: service_healthy }
  node-2:
    command: node --engine vllm --engine-url http://vllm-2:8000
    healthcheck: *while-calibrating
    depends_on:
      vllm-2: { condition: service_healthy }
  node-3:
    command: node --engine vllm --engine-url http://vllm-3:8000
    healthcheck: *while-calibrating
    depends_on:
      vllm-3: { condition: service_healthy }

volumes:
  models:
