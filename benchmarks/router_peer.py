"""vllm-router as a process, and the search for its best flags."""

import subprocess
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

from harness.cell import LOOPBACK, Cell, wait_until

ROUTER = Path(__file__).parents[1] / ".venv-router/bin/vllm-router"
_POLICIES = ("power_of_two", "round_robin", "sticky_least_loaded")
_LIMIT_STEP = 1.4


class Tuning(NamedTuple):
    """vllm-router's flags.

    Its limit is a token bucket, which each answer refills too. So with the slowest timed refill, it is a
    limit on the requests in flight.
    """

    policy: str = _POLICIES[0]
    max_concurrent_requests: int = 32768
    rate_limit_tokens_per_second: int = 1
    queue_size: int = 0

    @property
    def flags(self) -> list[str]:
        return [f"--{name.replace('_', '-')}={value}" for name, value in self._asdict().items()]


class Started(NamedTuple):
    url: str
    pids: Sequence[int]


Goodput = Callable[[Tuning], float]


@contextmanager
def router(cell: Cell, engine_urls: Sequence[str], flags: Sequence[str] = ()) -> Iterator[Started]:
    port, metrics_port = cell.free_port(), cell.free_port()
    url = f"http://{LOOPBACK}:{port}"
    command = [str(ROUTER), f"--host={LOOPBACK}", f"--port={port}", f"--prometheus-port={metrics_port}"]
    command += ["--log-level=error", *flags, "--worker-urls", *engine_urls]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            wait_until(lambda: process.poll() or cell.client.get(f"{url}/readiness").is_success)
            assert process.returncode is None, "vllm-router did not start"
            yield Started(url, [process.pid])
        finally:
            process.kill()


def tune_above_capacity(goodput: Goodput, start: Tuning, capacity_per_s: float) -> Tuning:
    """Coordinate ascent. The limit moves for as long as that helps, so the best is never at a grid's edge."""
    best, goodput = start, cache(goodput)
    for step in (_LIMIT_STEP, 1 / _LIMIT_STEP):
        while True:
            other = best._replace(max_concurrent_requests=round(best.max_concurrent_requests * step))
            if goodput(other) <= goodput(best):
                break
            best = other
    for changes in (
        {"policy": "round_robin" if best.policy == "power_of_two" else "power_of_two"},
        {"queue_size": max(best.max_concurrent_requests // 4, 1)},
        {"rate_limit_tokens_per_second": max(round(capacity_per_s / 4), 2)},
    ):
        best = max(best, best._replace(**changes), key=goodput)
    return best


def tune_below_capacity(goodput: Goodput, limited: Tuning) -> Tuning:
    """The best of each policy with no limit, and of the flags that suit a higher load."""
    return max([*(Tuning(policy) for policy in _POLICIES), limited], key=goodput)
