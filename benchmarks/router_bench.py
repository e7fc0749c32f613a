"""Both systems in front of the same engines, one at a time, and what can be measured on them."""

import asyncio
import signal
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial

import numpy as np
import psutil

from benchmarks.router_client import Client, Score, completion, post
from benchmarks.router_peer import Started, router
from harness.cell import Cell, wait_until
from harness.vllm import START_S, engine_metrics
from tpmppo import Outcome
from tpmppo.simulator.users import SimulatedRequest

# The reported runs use the seeds from 0 up.
TUNING_SEED = 1000
_ON_TIME_AT_CAPACITY = 0.9
_MOST_FAILED = 0.02
_CAPACITY_SECONDS = 15.0
_LONE_REQUESTS = 60
_LONE = SimulatedRequest(
    think_s=0.0, input_tokens=64, max_output_tokens=1, output_tokens=1, slo_s=10.0, links=()
)

System = Callable[[], AbstractContextManager[Started]]


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _cpu_s(pids: Sequence[int]) -> float:
    return sum(times.user + times.system for times in (psutil.Process(pid).cpu_times() for pid in pids))


class Bench:
    """Our processes are suspended while the router runs, so that they take no CPU from it."""

    def __init__(self, cell: Cell, engine_urls: Sequence[str]) -> None:
        self._cell, self._engine_urls = cell, engine_urls
        cell.start_controller()
        for number, url in enumerate(engine_urls, 1):
            cell.start_node(f"node-{number}", "--engine", "vllm", "--engine-url", url)
        cell.wait_ready(START_S)
        self._services = cell.controller, *cell.nodes.values()
        self._signal(signal.SIGSTOP)

    @contextmanager
    def tpmppo(self) -> Iterator[Started]:
        self._signal(signal.SIGCONT)
        self._cell.wait_ready()
        yield Started(self._cell.url, [service.pid for service in self._services])
        wait_until(lambda: set(self._cell.states().values()) == {"idle"})
        self._signal(signal.SIGSTOP)

    def router(self, flags: Sequence[str] = ()) -> System:
        return partial(router, self._cell, self._engine_urls, flags)

    def capacity(self, client: Client) -> tuple[float, int]:
        """The most on-time answers a second with nine in ten on time, and the requests in flight then."""
        best, misses = (0.0, 0), 0
        for each in (12, 18, 24, 32, 48, 64):
            self._wait_for_idle_engines()
            score = client.back_to_back(self._engine_urls, each, _CAPACITY_SECONDS, TUNING_SEED)
            note(f"{each} at once on each engine: {score.good_per_s:.1f}/s, {score.share(Outcome.GOOD):.2f}")
            if score.share(Outcome.GOOD) >= _ON_TIME_AT_CAPACITY:
                best, misses = max(best, (score.good_per_s, each * len(self._engine_urls))), 0
            elif (misses := misses + 1) == 2:  # One miss may be a stall of the host.
                break
        assert best[0], "The engines miss the deadlines even when nearly idle. Use a quieter machine."
        return best

    def run(
        self, label: str, system: System, client: Client, rate_per_s: float, seconds: float, seed: int
    ) -> Score:
        self._wait_for_idle_engines()
        with system() as (url, pids):
            before_s, started_s = _cpu_s(pids), time.monotonic()
            score = client.poisson(url, rate_per_s, seconds, seed)
            score.system_cpu_s = (_cpu_s(pids) - before_s) * seconds / (time.monotonic() - started_s)
        counts = ", ".join(f"{count} {outcome}" for outcome, count in sorted(score.outcomes.items()))
        note(f"{rate_per_s:.1f}/s, seed {seed}, {label}: {counts}")
        assert score.share(Outcome.FAILED) < _MOST_FAILED, f"{label} is broken, which is no fair comparison"
        return score

    def added_ms(self, model: str) -> tuple[float, float]:
        """The router's and our median time beyond asking an engine directly, without our slot wait."""
        body = completion(model, _LONE, np.random.default_rng(0))

        async def time_s(url: str) -> float:
            started_s = time.monotonic()
            answer = await post(url, body, _LONE.slo_s)
            assert answer.status == 200, answer.body
            return time.monotonic() - started_s - float(answer.headers.get("x-tpmppo-wait-s", 0))

        async def in_turn(*urls: str) -> list[list[float]]:
            return [[await time_s(url) for url in urls] for _ in range(_LONE_REQUESTS)]

        self._wait_for_idle_engines()
        with self.tpmppo() as (our_url, _), self.router()() as (their_url, _):
            direct_s, theirs_s, ours_s = np.array(
                asyncio.run(in_turn(self._engine_urls[0], their_url, our_url))
            ).T
        return 1000 * statistics.median(theirs_s - direct_s), 1000 * statistics.median(ours_s - direct_s)

    def _signal(self, number: int) -> None:
        for service in self._services:
            service.signal(number)

    def _wait_for_idle_engines(self) -> None:
        for url in self._engine_urls:
            wait_until(lambda url=url: not engine_metrics(url)("vllm:num_requests_running"), START_S)
