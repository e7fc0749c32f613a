"""Which GPUs a vLLM server gets, and whether they suit it. deploy/serve-vllm.sh does the same in Compose."""

import math
import os
import re
import subprocess
from collections.abc import Sequence
from pathlib import Path

from tpmppo.errors import InputError

LEAST_DRIVER, LEAST_COMPUTE_CAPABILITY = 580, 7.5  # What vLLM 0.32's builds for CUDA 13 need.
_PARALLEL_SIZE = re.compile(r"(?<!\S)(?:-[tpd]p|--(?:tensor|pipeline|data)[-_]parallel[-_]size)[ =](\d+)")
_QUERY_TIMEOUT_S = 10
# Shares of a GPU's memory. Each server's CUDA context lies outside the share that vLLM is given.
_USABLE_PERCENT, _CONTEXT_PERCENT = 95, 5


def visible_gpus() -> list[str]:
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [gpu for gpu in visible.split(",") if gpu not in ("", "-1")]
    return _query("index") or [str(n) for n, _ in enumerate(Path("/dev").glob("nvidia[0-9]*"))]


def placement(node: int, servers: int, arguments: Sequence[str]) -> tuple[list[str], float | None]:
    """The GPUs of the `node`-th server, and its share of their memory if others use them too."""
    if not (gpus := visible_gpus()):
        return [], None
    width = max(math.prod(map(int, _PARALLEL_SIZE.findall(" ".join(arguments)))), 1)
    if not (groups := len(gpus) // width):
        raise InputError(
            f"--vllm-args asks for {width} GPUs, and this host shows {len(gpus)}. Ask for fewer."
        )
    group = node % groups
    sharing = len(range(group, servers, groups))
    share = max((_USABLE_PERCENT - _CONTEXT_PERCENT * sharing) // sharing, 1) / 100 if sharing > 1 else None
    return gpus[group * width : (group + 1) * width], share


def unsupported_gpu(gpus: Sequence[str]) -> str | None:
    """Why vLLM cannot run on these, if `nvidia-smi` shows a reason."""
    for driver in _query("driver_version", gpus) if gpus else ():
        if (major := driver.partition(".")[0]).isdecimal() and int(major) < LEAST_DRIVER:
            return (
                f"vLLM needs NVIDIA's driver {LEAST_DRIVER} or later, and this host has {driver}. Upgrade it."
            )
    for capability in _query("compute_cap", gpus) if gpus else ():
        if re.fullmatch(r"\d+\.\d+", capability) and float(capability) < LEAST_COMPUTE_CAPABILITY:
            return (
                f"vLLM needs a GPU of compute capability {LEAST_COMPUTE_CAPABILITY} or more, "
                f"and this one has {capability}. Use --engine llama-cpp."
            )
    return None


def _query(field: str, gpus: Sequence[str] = ()) -> list[str]:
    command = ["nvidia-smi", f"--query-gpu={field}", "--format=csv,noheader"]
    command += [f"--id={','.join(gpus)}"] if gpus else []
    try:
        return subprocess.check_output(
            command, text=True, stderr=subprocess.DEVNULL, timeout=_QUERY_TIMEOUT_S
        ).split()
    except (OSError, subprocess.SubprocessError):
        return []
