"""A whole run: wait for the server, send requests, and see each one to its end."""

import asyncio
import math
from collections.abc import Awaitable, Sequence
from contextlib import aclosing
from dataclasses import dataclass
from pathlib import Path

from rich.console import Console

from loadgen.arrivals import Send, closed_loop, open_loop, with_users
from loadgen.chat import ChatClient
from loadgen.conversations import Turn
from loadgen.directory import Directory
from loadgen.exchange import Exchange
from loadgen.records import record_writer
from loadgen.summary import Summary
from loadgen.traffic import Arrive, Traffic
from tpmppo.files.atomic import check_writable
from tpmppo.model.scenario import Scenario
from tpmppo.model.tally import Tally
from tpmppo.service.client import HttpClient
from tpmppo.service.tasks import first_of
from tpmppo.simulator.users import SimulatedRequest, place_users


@dataclass(frozen=True)
class Load:
    """Closed-loop users, or with `trace` its arrivals. Without `duration_s` users go on until stopped."""

    scenario: Scenario
    seed: int = 0
    duration_s: float | None = None
    trace: Sequence[tuple[float, SimulatedRequest]] | None = None
    api_key: str | None = None
    records: Path | None = None


@dataclass(frozen=True)
class ChatLoad:
    """The turns that `arrive` sends. Without `model`, they go to the first that the server lists."""

    arrive: Arrive[Turn]
    model: str | None = None
    exact_lengths: bool = False
    duration_s: float | None = None
    api_key: str | None = None
    records: Path | None = None


async def run_load(load: Load, url: str, console: Console, stops: asyncio.Queue[int]) -> Tally:
    """Users of a controller's `/schedule`. `stops` is as in `Traffic.run`."""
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

            def arrive(send: Send[SimulatedRequest]) -> Awaitable[None]:
                if load.trace is not None:
                    return open_loop(with_users(load.trace), send)
                return closed_loop(place_users(scenario, load.seed), send)

            traffic = Traffic(exchange.play, write)
            summary = Summary(console, traffic.progress, directory)
            await first_of(traffic.run(arrive, load.duration_s, stops), directory.follow(), summary.follow())
    summary.print_totals(by_class=True)
    return traffic.progress.tally


async def run_chats(load: ChatLoad, url: str, console: Console, stops: asyncio.Queue[int]) -> Tally:
    """Users of any server's OpenAI API."""
    async with aclosing(HttpClient(load.api_key)) as client:
        chat = ChatClient(client, url, load.model, exact_lengths=load.exact_lengths)
        if load.records:
            check_writable(load.records, "--records")
        connecting = asyncio.ensure_future(chat.connect())
        await first_of(connecting, stops.get())
        if connecting.cancelled():
            return Tally()
        with record_writer(load.records) as write:
            traffic = Traffic(chat.play, write)
            summary = Summary(console, traffic.progress, chat)
            await first_of(traffic.run(load.arrive, load.duration_s, stops), summary.follow())
    summary.print_totals(by_class=False)
    return traffic.progress.tally
