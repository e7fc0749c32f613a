"""A whole run: wait for the cell, send requests, and see each one to its end."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Sequence
from contextlib import aclosing
from dataclasses import dataclass
from pathlib import Path

from rich.console import Console

from loadgen.arrivals import Send, closed_loop, open_loop
from loadgen.directory import Directory
from loadgen.exchange import Exchange
from loadgen.progress import LoadProgress
from loadgen.records import UserRecord, record_writer
from loadgen.summary import Summary
from tpmppo.errors import TpmppoError
from tpmppo.files.atomic import check_writable
from tpmppo.model.scenario import Scenario
from tpmppo.model.tally import Tally
from tpmppo.service.client import HttpClient
from tpmppo.service.tasks import first_of
from tpmppo.simulator.users import SimulatedRequest, place_users

# Within the 10 s that Docker gives a container to stop.
_LAST_ANSWERS_S = 5.0


@dataclass(frozen=True)
class Load:
    """Closed-loop users, or with `trace` its arrivals. Without `duration_s` users go on until stopped."""

    scenario: Scenario
    seed: int = 0
    duration_s: float | None = None
    trace: Sequence[tuple[float, SimulatedRequest]] | None = None
    api_key: str | None = None
    records: Path | None = None


async def run_load(load: Load, url: str, console: Console, stops: asyncio.Queue[int]) -> Tally:
    """One item in `stops` ends the run after a short wait for answers, and a second ends it at once."""
    async with aclosing(HttpClient(load.api_key)) as controller, aclosing(HttpClient()) as nodes:
        directory = Directory(controller, url)
        if load.records:
            check_writable(load.records, "--records")
        await first_of(directory.wait_for_a_node(load.duration_s or math.inf), stops.get())
        if not directory.ready:
            return Tally()
        with record_writer(load.records) as write:
            scenario = load.scenario
            if load.trace is None:  # A trace's channels are already drawn, so further nodes share them.
                scenario = scenario.resized(nodes=max(scenario.cell.nodes, len(directory.ready)))
            exchange = Exchange(controller, nodes, directory, scenario.node_names, scenario.slot_s, load.seed)
            progress = LoadProgress()
            summary = Summary(console, progress, directory)

            def arrive(send: Send) -> Awaitable[None]:
                if load.trace is not None:
                    return open_loop(load.trace, send)
                return closed_loop(place_users(scenario, load.seed), send)

            traffic = _Traffic(exchange, progress, write)
            await first_of(traffic.run(arrive, load.duration_s, stops), directory.follow(), summary.follow())
    summary.print_totals()
    return progress.tally


class _Traffic:
    """The requests in flight. However one ends, it is counted and written once."""

    def __init__(
        self, exchange: Exchange, progress: LoadProgress, write: Callable[[UserRecord], object]
    ) -> None:
        self._exchange, self._progress, self._write = exchange, progress, write
        self._tasks: set[asyncio.Task[None]] = set()
        self._group = asyncio.TaskGroup()

    async def run(
        self, arrive: Callable[[Send], Awaitable[None]], duration_s: float | None, stops: asyncio.Queue[int]
    ) -> None:
        stopping = asyncio.Event()

        async def to_the_end() -> None:
            await first_of(arrive(self._send), asyncio.sleep(duration_s or math.inf), stopping.wait())
            if self._tasks:
                await asyncio.wait(self._tasks)

        async def until_stopped() -> None:
            await stops.get()
            stopping.set()
            await first_of(asyncio.sleep(_LAST_ANSWERS_S), stops.get())

        try:
            async with self._group:
                await first_of(to_the_end(), until_stopped())
                for task in self._tasks:
                    task.cancel()
        except* (TpmppoError, OSError) as errors:
            raise errors.exceptions[0] from None

    def _send(self, user_id: str, request: SimulatedRequest) -> asyncio.Task[None]:
        task = self._group.create_task(self._play(user_id, request))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def _play(self, user_id: str, request: SimulatedRequest) -> None:
        progress = self._progress
        record = UserRecord(
            user_id, progress.elapsed_s, request.input_tokens, request.max_output_tokens, request.slo_s
        )
        progress.in_flight += 1
        try:
            await self._exchange.play(request, record)
        finally:
            progress.in_flight -= 1
            progress.add(record, request.output_tokens)
            self._write(record)
