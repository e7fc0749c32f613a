"""How vLLM servers are placed on GPUs, by Compose's script and by a node, with stand-ins for the programs."""

import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest

from edge_node.engines.remote.launches import vllm_launch
from harness.cell import Cell, run_tpmppo, wait_until
from tests.edge_node import fake_vllm
from tpmppo import TpmppoError

SCRIPT = Path(__file__).parents[2] / "deploy/serve-vllm.sh"


@pytest.fixture
def host(tmp_path, monkeypatch):
    def with_gpus(gpus, driver="580.65.06", capability="8.9", vllm='echo "$CUDA_VISIBLE_DEVICES" "$@"'):
        listing = "".join(f"GPU {gpu}: NVIDIA L4 (UUID: GPU-{gpu})\n" for gpu in range(gpus))
        answers = (
            f"*driver_version) echo {driver};; *compute_cap) echo {capability};; *index) seq 0 {gpus - 1};;"
        )
        programs = {"nvidia-smi": f"case $1 in {answers} *) printf '{listing}';; esac", "vllm": vllm}
        for name, body in programs.items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
            (tmp_path / name).chmod(0o755)

    monkeypatch.setenv("PATH", os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.defpath]))
    monkeypatch.setenv("MODEL", "a/llama")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    return with_gpus


@pytest.fixture
def serve(host):
    def run(number, gpus, **settings):
        host(gpus)
        return script(number, **settings)

    return run


def script(number, **settings):
    command = ["sh", SCRIPT, str(number), "3"]
    return subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)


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


@pytest.mark.parametrize(
    ("gpus", "flags", "devices", "shares"),
    [
        (1, "", ["0", "0", "0"], ["0.26"] * 3),
        (2, "", ["0", "1", "0"], ["0.42", None, "0.42"]),
        (2, "-tp 2", ["0,1"] * 3, ["0.26"] * 3),
        (5, "--dtype half --tensor-parallel-size=2", ["0,1", "2,3", "0,1"], ["0.42", None, "0.42"]),
        (8, "-tp 2 --pipeline_parallel_size 2", ["0,1,2,3", "4,5,6,7", "0,1,2,3"], ["0.42", None, "0.42"]),
    ],
)
def test_a_node_and_the_script_place_servers_alike(host, gpus, flags, devices, shares):
    def share_in(words):
        return (
            words[words.index("--gpu-memory-utilization") + 1]
            if "--gpu-memory-utilization" in words
            else None
        )

    host(gpus)
    launches = [vllm_launch("a/llama", sys.executable, flags, None, node, 3) for node in range(3)]
    assert [launch.environment["CUDA_VISIBLE_DEVICES"] for launch in launches] == devices
    assert [share_in(launch.command) for launch in launches] == shares
    lines = [script(number, SERVE_ARGS=flags).stdout.split() for number in (1, 2, 3)]
    assert [words[0] for words in lines] == devices
    assert [share_in(words) for words in lines] == [share or "0.90" for share in shares]


def test_a_node_keeps_to_the_visible_gpus(host, monkeypatch):
    host(8)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,6")
    launches = [vllm_launch("a/llama", sys.executable, "", None, node, 3) for node in range(3)]
    assert [launch.environment["CUDA_VISIBLE_DEVICES"] for launch in launches] == ["4", "6", "4"]


@pytest.mark.parametrize(
    ("gpu", "flags", "words"),
    [
        ({"driver": "575.57.08"}, "", "driver 580 or later, and this host has 575.57.08"),
        ({"capability": "7.0"}, "", "compute capability 7.5 or more, and this one has 7.0"),
        ({}, "-tp 2", "asks for 2 GPUs, and this host shows 1"),
    ],
)
def test_a_gpu_that_will_not_do_is_a_clear_error(host, monkeypatch, gpu, flags, words):
    host(1, **gpu)
    result = script(1, SERVE_ARGS=flags)
    assert (result.returncode, words in result.stderr) == (1, True)
    monkeypatch.setattr("edge_node.engines.remote.launches.require_extra", lambda *_: None)
    with pytest.raises(TpmppoError, match=words):
        vllm_launch("a/llama", None, flags)


def test_a_new_gpu_passes(host):
    host(1, driver="610.12", capability="12.0")
    assert script(1).returncode == 0
    assert vllm_launch("a/llama", sys.executable, "").advice().startswith("Check --model")


def is_awaited(lock):
    locks = Path("/proc/locks").read_text().splitlines()
    return any("->" in line and f":{lock.stat().st_ino} " in line for line in locks)


@pytest.mark.skipif(sys.platform != "linux", reason="flock and /proc are Linux's")
def test_a_server_starts_only_once_the_one_before_it_serves(host, tmp_path):
    (tmp_path / "health").touch()
    os.mkfifo(loaded := tmp_path / "loaded")
    serving = f"exec python3 -m http.server --bind 127.0.0.1 --directory {tmp_path} $SERVE_PORT"
    host(1, vllm=f"touch {tmp_path}/started-$NUMBER; read _ < {loaded}; {serving}")
    with Cell(tmp_path) as cell, ExitStack() as stack:

        def start(number):
            own = {
                "START_LOCK": str(tmp_path / "lock"),
                "SERVE_PORT": str(cell.free_port()),
                "NUMBER": number,
            }
            process = psutil.Popen(["sh", SCRIPT, number, "3"], env=os.environ | own, process_group=0)
            stack.callback(process.wait)
            stack.callback(os.killpg, process.pid, signal.SIGKILL)

        start("1")
        wait_until((tmp_path / "started-1").exists)
        start("2")
        wait_until(lambda: is_awaited(tmp_path / "lock"))
        assert not (tmp_path / "started-2").exists()
        loaded.write_text("\n")
        wait_until((tmp_path / "started-2").exists)


def test_up_starts_nodes_that_share_a_gpu_in_turn(host, tmp_path):
    host(
        1, vllm=f'echo "$@" >> {tmp_path}/starts; exec "{sys.executable}" "{fake_vllm.__file__}" --alone "$@"'
    )
    (profile := tmp_path / "profile.toml").write_text(
        "version = 2\nprofile = { prefill_s_per_token = 1e-4, step_s = 0.01 }"
    )
    flags = "--engine", "vllm", "--model", tmp_path, "--nodes", 2, "--no-load", "--duration", 0.1, "--port", 0
    done = run_tpmppo(
        "up", *flags, environment={"TPMPPO_VLLM_PYTHON": "vllm", "TPMPPO_PROFILE": str(profile)}
    )
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "starts").read_text().count("--gpu-memory-utilization 0.42") == 2
    assert done.stderr.index("node-1 is ready") < done.stderr.index("node-2 is")
