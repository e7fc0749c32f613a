#!/bin/sh
# serve-vllm.sh NUMBER SERVERS: serve $MODEL as one of several servers, which take the host's GPUs in turn.
set -euf
number=$1 servers=$2

fail() {
  echo "$*" >&2
  exit 1
}
query() { nvidia-smi --query-gpu="$1" --format=csv,noheader --id="$devices" | sort -n | head -n 1; }

gpus=$(nvidia-smi --list-gpus | grep -c '^GPU') ||
  fail "No GPU is visible. Install NVIDIA's driver and Container Toolkit on the host."

# A server that is tensor, pipeline or data parallel takes a group of GPUs.
width=1
for size in $(echo " ${SERVE_ARGS:-}" |
  grep -oE ' (-[tpd]p|--(tensor|pipeline|data)[-_]parallel[-_]size)[ =]+[1-9][0-9]*' | grep -oE '[0-9]+$'); do
  width=$((width * size))
done
groups=$((gpus / width))
[ "$groups" -gt 0 ] || fail "SERVE_ARGS asks for $width GPUs, and this host shows $gpus. Ask for fewer."
group=$(((number - 1) % groups))
devices=$(seq -s , $((group * width)) $((group * width + width - 1)))
sharing=$(((servers - group + groups - 1) / groups))
# Each server's CUDA context lies outside its share, so every further server takes 5% off the whole.
percent=$(((95 - 5 * sharing) / sharing))

driver=$(query driver_version)
case $driver in [0-4][0-9][0-9].* | 5[0-7][0-9].*)
  fail "vLLM needs NVIDIA's driver 580 or later, and this host has $driver. Upgrade it." ;;
esac
capability=$(query compute_cap)
case $capability in [0-6].* | 7.[0-4])
  fail "vLLM needs a GPU of compute capability 7.5 or more, and this one has $capability." ;;
esac

# One starts at a time, also after a reboot, when Docker ignores depends_on. Its lock lasts until it serves.
if [ -n "${START_LOCK:-}" ]; then
  exec 9>>"$START_LOCK"
  trap 'exit 0' TERM
  flock 9 &
  wait $!
  healthy="import urllib.request as r; r.urlopen('http://127.0.0.1:${SERVE_PORT:-8000}/health', timeout=5)"
  (while kill -0 $$ && ! python3 -c "$healthy"; do sleep 1; done) >/dev/null 2>&1 &
  exec 9>&-
fi

# SERVE_ARGS is split into words on purpose.
CUDA_VISIBLE_DEVICES=$devices exec vllm serve "$MODEL" --port "${SERVE_PORT:-8000}" \
  --gpu-memory-utilization "${GPU_MEMORY_SHARE:-0.$percent}" \
  --enable-prompt-tokens-details --disable-uvicorn-access-log ${SERVE_ARGS:-}
