"""The script that places vLLM servers on GPUs, run against stand-ins for `nvidia-smi` and `vllm`."""

import os
import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "deploy/serve-vllm.sh"


@pytest.fixture
def serve(tmp_path):
    def run(number, gpus, **settings):
        listing = "".join(f"GPU {gpu}: NVIDIA L4 (UUID: GPU-{gpu})\n" for gpu in range(gpus))
        programs = {"nvidia-smi": f"printf '{listing}'", "vllm": 'echo "$CUDA_VISIBLE_DEVICES" "$@"'}
        for name, body in programs.items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
            (tmp_path / name).chmod(0o755)
        environment = {"PATH": f"{tmp_path}:{os.defpath}", "MODEL": "a/llama", **settings}
        command = ["sh", SCRIPT, str(number), "3"]
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    return run


def placement(result):
    gpu, *arguments = result.stdout.split()
    assert arguments[:2] == ["serve", "a/llama"]
    return int(gpu), float(arguments[arguments.index("--gpu-memory-utilization") + 1])


@pytest.mark.parametrize(
    ("gpus", "expected"),
    [
        (1, [(0, 0.26), (0, 0.26), (0, 0.26)]),
        (2, [(0, 0.42), (1, 0.9), (0, 0.42)]),
        (3, [(0, 0.9), (1, 0.9), (2, 0.9)]),
        (8, [(0, 0.9), (1, 0.9), (2, 0.9)]),
    ],
)
def test_servers_take_the_gpus_in_turn_and_split_their_memory(serve, gpus, expected):
    assert [placement(serve(number, gpus)) for number in (1, 2, 3)] == expected


def test_the_share_can_be_set(serve):
    assert placement(serve(1, 1, GPU_MEMORY_SHARE="0.85")) == (0, 0.85)


def test_more_flags_reach_vllm(serve):
    flags = "--enable-auto-tool-choice --tool-call-parser llama3_json"
    assert serve(1, 1, SERVE_ARGS=flags).stdout.split()[-3:] == flags.split()


def test_no_gpu_is_a_clear_error(serve):
    result = serve(1, 0)
    assert result.returncode == 1
    assert "No GPU is visible" in result.stderr
