"""What the overhead benchmark puts before its engines. Each is ready within its block, and ends with it."""

import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from benchmarks.routers.systems import VLLM_ROUTER, started
from benchmarks.routers.systems import System as Entrant
from harness.cell import LOOPBACK, Cell, wait_until

_CPUCLOCK_SCHED = 2


class System(NamedTuple):
    """A running system under test. `pids[0]` is the process that clients talk to."""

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
    with started(Entrant(VLLM_ROUTER), cell, engine_urls) as router:
        yield System([router.url], [router.pid])


@contextmanager
def bare(cell: Cell, engine_urls: list[str]) -> Iterator[System]:
    url = f"http://{LOOPBACK}:{(port := cell.free_port())}"
    command = [sys.executable, "-m", "benchmarks.overhead.bare", str(port), *engine_urls]
    with subprocess.Popen(command) as process:
        try:
            wait_until(lambda: cell.client.get(f"{url}/health").is_success)
            yield System([url], [process.pid])
        finally:
            process.kill()


@contextmanager
def serve(cell: Cell, engine_urls: list[str]) -> Iterator[System]:
    yield System([cell.start_serve(engine_urls).url], [cell.controller.pid])


@contextmanager
def separate_nodes(cell: Cell, engine_urls: list[str]) -> Iterator[System]:
    cell.start_controller()
    for number, engine_url in enumerate(engine_urls, 1):
        cell.start_node(f"node-{number}", "--engine", "vllm", "--engine-url", engine_url)
    cell.wait_ready()
    yield System([cell.url], [service.pid for service in (cell.controller, *cell.nodes.values())])


SYSTEMS = {
    "direct": direct,
    "vllm-router": vllm_router,
    "bare": bare,
    "serve": serve,
    "nodes": separate_nodes,
}
