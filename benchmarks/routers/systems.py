"""The systems that the router benchmarks compare, each as a fresh process in front of running engines."""

import hashlib
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

from harness.cell import LOOPBACK, Cell, clean_environment, wait_until

ROOT = Path(__file__).parents[2]
OURS, VLLM_ROUTER, SGLANG_ROUTER = "tpmppo", "vllm-router", "sglang-router"
_PEER_VENVS = {VLLM_ROUTER: ROOT / ".venv-router", SGLANG_ROUTER: ROOT / ".venv-sglang"}
_PEER_MODULES = {VLLM_ROUTER: "vllm_router", SGLANG_ROUTER: "sglang_router"}
_OUR_PACKAGES = "tpmppo", "policy", "controller", "edge_node", "testbed"
_START_S = 300


class System(NamedTuple):
    program: str
    flags: tuple[str, ...] = ()

    def __str__(self) -> str:
        return " ".join([self.program, *self.flags])


class Started(NamedTuple):
    url: str
    pid: int


@contextmanager
def started(system: System, cell: Cell, engine_urls: Sequence[str]) -> Iterator[Started]:
    port = cell.free_port()
    url, flags = f"http://{LOOPBACK}:{port}", [f"--host={LOOPBACK}", f"--port={port}", *system.flags]
    if system.program == OURS:
        command, ready = [sys.executable, "-m", "testbed", "serve", *flags, *engine_urls], "/readyz"
    else:
        python, module = _PEER_VENVS[system.program] / "bin/python", _PEER_MODULES[system.program]
        flags += [
            f"--prometheus-host={LOOPBACK}",
            f"--prometheus-port={cell.free_port()}",
            "--log-level=error",
        ]
        command = [str(python), "-m", f"{module}.launch_router", *flags, "--worker-urls", *engine_urls]
        ready = "/readiness"
    log_path = cell.folder / f"{system.program}.log"
    with (
        log_path.open("wb") as log,
        subprocess.Popen(command, stdout=log, stderr=log, env=clean_environment(), cwd=ROOT) as process,
    ):

        def has_every_engine() -> bool:
            assert process.poll() is None, f"{system} exited:\n{log_path.read_text()[-4000:]}"
            if not (answer := cell.client.get(url + ready)).is_success:
                return False
            if system.program != OURS:
                return answer.json()["healthy_workers"] == len(engine_urls)
            states = [(node["state"], node["measuring"]) for node in cell.client.get(f"{url}/nodes").json()]
            return states == [("idle", False)] * len(engine_urls)

        try:
            wait_until(has_every_engine, _START_S, f"{system} to start")
            yield Started(url, process.pid)
        finally:
            process.kill()


@cache
def version_of(program: str) -> str:
    """A peer's release, or a hash of the code and weights that we serve with."""
    if program == OURS:
        files = (path for package in _OUR_PACKAGES for path in sorted((ROOT / package).rglob("*")))
        contents = (path.read_bytes() for path in files if path.suffix in (".py", ".safetensors", ".toml"))
        return hashlib.sha256(b"".join(contents)).hexdigest()[:12]
    for found in _PEER_VENVS[program].glob(f"lib/*/site-packages/{_PEER_MODULES[program]}-*.dist-info"):
        return found.stem.partition("-")[2]
    sys.exit(f"{program} is not installed. Run: make {_PEER_VENVS[program].name}/.installed")
