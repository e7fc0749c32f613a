#!/bin/sh
# serve-vllm.sh NUMBER SERVERS: serve $MODEL as one of several servers, which take the host's GPUs in turn.
set -eu
number=$1 servers=$2

if ! gpus=$(nvidia-smi --list-gpus | grep -c '^GPU'); then
  echo "No GPU is visible. Install NVIDIA's driver and Container Toolkit on the host." >&2
  exit 1
fi
gpu=$(((number - 1) % gpus))
sharing=$(((servers - gpu + gpus - 1) / gpus))
# Each server's CUDA context lies outside its share, so every further server takes 5% off the whole.
percent=$(((95 - 5 * sharing) / sharing))

# SERVE_ARGS is split into words on purpose.
CUDA_VISIBLE_DEVICES=$gpu exec vllm serve "$MODEL" --port 8000 \
  --gpu-memory-utilization "${GPU_MEMORY_SHARE:-0.$percent}" \
  --enable-prompt-tokens-details --disable-uvicorn-access-log ${SERVE_ARGS:-}
