"""A whole run: wait for the server, send requests, and see each one to its end."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Sequence
from contextlib import aclosing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from rich.console import Console

from loadgen.arrivals import closed_loop, open_loop, with_users
from loadgen.chat import ChatClient
from loadgen.directory import Directory
from loadgen.exchange import Exchange
from loadgen.records import record_writer
from loadgen.requests import RequestT, Turn
from loadgen.summary import Summary
from loadgen.traffic import Arrive, Play, Traffic
from tpmppo.files.atomic import check_writable
from tpmppo.model.scenario import Scenario
from tpmppo.model.tally import Tally
from tpmppo.service.client import HttpClient
from tpmppo.service.tasks import first_of
from tpmppo.simulator.users import SimulatedRequest, place_users


@dataclass(frozen=True)
class Run:
    """A run against the server at `url`. It ends after `duration_s`, or by `stops` as in `Traffic.run`."""

    url: str
    console: Console
    stops: asyncio.Queue[int]
    duration_s: float | None = None
    api_key: str | None = None
    records: Path | None = None

    async def play_users(
        self, scenario: Scenario, seed: int, trace: Sequence[tuple[float, SimulatedRequest]] = ()
    ) -> Tally:
        """Users of a controller's `/schedule`: the scenario's, in a closed loop, or a trace's arrivals."""
        async with aclosing(HttpClient(self.api_key)) as controller, aclosing(HttpClient()) as nodes:
            directory = Directory(controller, self.url)
            if not await self._ready(partial(directory.wait_for_a_node, self.duration_s or math.inf)):
                return Tally()
            arrive: Arrive[SimulatedRequest]
            if trace:  # Its channels are already drawn, so further nodes share them.
                arrive = partial(open_loop, with_users(trace))
            else:
                scenario = scenario.resized(nodes=max(scenario.cell.nodes, len(directory.ready)))
                arrive = partial(closed_loop, place_users(scenario, seed))
            exchange = Exchange(controller, nodes, directory, scenario, seed)
            return await self._play(arrive, exchange.play, directory)

    async def play_chats(self, arrive: Arrive[Turn], model: str | None, *, exact_lengths: bool) -> Tally:
        """Users of any server's OpenAI API. Without `model`, they ask the first that it lists."""
        async with aclosing(HttpClient(self.api_key)) as client:
            chat = ChatClient(client, self.url, model, exact_lengths=exact_lengths)
            return await self._play(arrive, chat.play, chat) if await self._ready(chat.connect) else Tally()

    async def _ready(self, wait_for_server: Callable[[], Awaitable[None]]) -> bool:
        """Whether the server became ready before a signal came."""
        if self.records:
            check_writable(self.records, "--records")
        waiting = asyncio.ensure_future(wait_for_server())
        await first_of(waiting, self.stops.get())
        return not waiting.cancelled()

    async def _play(
        self, arrive: Arrive[RequestT], play: Play[RequestT], server: Directory | ChatClient
    ) -> Tally:
        with record_writer(self.records) as write:
            traffic = Traffic(play, write)
            summary = Summary(self.console, traffic.progress, server)
            following = [server.follow()] if isinstance(server, Directory) else []
            await first_of(traffic.run(arrive, self.duration_s, self.stops), summary.follow(), *following)
        summary.print_totals()
        return traffic.progress.tally
