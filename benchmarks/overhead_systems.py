"""What the overhead benchmark puts before its engines. Each is ready within its block, and ends with it."""

import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from harness.cell import LOOPBACK, Cell, Service, clean_environment, wait_until

_ROUTER = Path(__file__).parents[1] / ".venv-router/bin/vllm-router"
_CPUCLOCK_SCHED = 2


class System(NamedTuple):
    """The first of its processes is the one that clients talk to."""

    urls: list[str]
    pids: list[int]

    def cpu_s(self) -> list[float]:
        """Each process's user and system time, in all threads. /proc would round it to 10 ms."""
        # Linux's clock_getcpuclockid(3), which Python does not offer.
        return [time.clock_gettime(~pid << 3 | _CPUCLOCK_SCHED) for pid in self.pids]


@contextmanager
def direct(cell: Cell, engine_urls: list[str]) -> Iterator[System]:
    yield System(engine_urls, [])


@contextmanager
def vllm_router(cell: Cell, engine_urls: list[str]) -> Iterator[System]:
    port = cell.free_port()
    url = f"http://{LOOPBACK}:{port}"
    command = [str(_ROUTER), f"--host={LOOPBACK}", f"--port={port}", "--log-level=error"]
    command += [f"--prometheus-host={LOOPBACK}", f"--prometheus-port={cell.free_port()}"]
    with subprocess.Popen([*command, "--worker-urls", *engine_urls], stdout=subprocess.DEVNULL) as process:
        try:
            wait_until(lambda: process.poll() or cell.client.get(f"{url}/readiness").is_success)
            assert process.returncode is None, "vllm-router did not start"
            yield System([url], [process.pid])
        finally:
            process.kill()


@contextmanager
def serve(cell: Cell, engine_urls: list[str]) -> Iterator[System]:
    port = cell.free_port()
    url, arguments = f"http://{LOOPBACK}:{port}", ["serve", *engine_urls, "--port", port]
    service = Service(arguments, url, cell.folder / "serve.log", clean_environment(), (), cell.client)

    def all_ready() -> bool:
        return [node["state"] for node in service.get("/nodes").json()] == ["idle"] * len(engine_urls)

    try:
        service.wait_for("/readyz")
        wait_until(all_ready, what="every engine to be calibrated")
        yield System([url], [service.pid])
    finally:
        service.kill()


@contextmanager
def separate_nodes(cell: Cell, engine_urls: list[str]) -> Iterator[System]:
    cell.start_controller()
    for number, engine_url in enumerate(engine_urls, 1):
        cell.start_node(f"node-{number}", "--engine", "vllm", "--engine-url", engine_url)
    cell.wait_ready()
    yield System([cell.url], [service.pid for service in (cell.controller, *cell.nodes.values())])


SYSTEMS = {"direct": direct, "vllm-router": vllm_router, "serve": serve, "nodes": separate_nodes}
