"""A controller and its nodes as processes on loopback: start them, put load on them, and stop them."""

import asyncio
import logging
import math
import os
import re
import secrets
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence
from contextlib import aclosing
from functools import partial

from rich.console import Console

from loadgen.arrivals import closed_loop
from loadgen.chat import ChatClient
from loadgen.directory import Directory
from loadgen.run import Run
from testbed.child import Child, stop
from testbed.fitted_load import fitted, fitted_chats, slowdown_of
from tpmppo.errors import TpmppoError
from tpmppo.model.scenario import Scenario
from tpmppo.model.tally import Tally
from tpmppo.protocol.schedule import NodeInfo
from tpmppo.service.client import HttpClient
from tpmppo.service.server import listen
from tpmppo.service.tasks import first_of

_ROUTINE = re.compile(r"[\d-]+ [\d:,]+ INFO ")
_ERROR = "Error: "
_LAST_OUTPUT_TIMEOUT_S = 1.0

_HOST = "127.0.0.1"
_POLL_S = 0.1
_QUESTION, _ANSWER_TOKENS = "What is the capital of France? Answer in one sentence.", 48
# Settings that name one service's address, which would be wrong for the others.
_NOT_INHERITED = ("TPMPPO_URL", "TPMPPO_PUBLIC_URL", "TPMPPO_ENGINE_URL")

log = logging.getLogger(__name__)


class LocalService(Child):
    """One service of a local cell, whose warnings reach the launcher's terminal under its name."""

    def __init__(self, name: str, arguments: Sequence[str], environment: Mapping[str, str]) -> None:
        super().__init__(arguments, environment, subprocess.PIPE)
        self.name = name
        self._error: list[str] = []
        self._reader = threading.Thread(target=self._forward_output, daemon=True)
        self._reader.start()

    def why_it_ended(self) -> str:
        """The error message of a service that has exited, or else its exit status."""
        self.kill()
        self._reader.join(_LAST_OUTPUT_TIMEOUT_S)
        status = self.process.returncode
        how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
        return "\n".join(self._error).removeprefix(_ERROR) or f"It {how}."

    def _forward_output(self) -> None:
        assert self.process.stdout
        with self.process.stdout as output:
            for raw in output:
                line = raw.decode(errors="replace").rstrip()
                if self._error or line.startswith(_ERROR):
                    self._error.append(line)
                elif not _ROUTINE.match(line):
                    sys.stderr.write(f"{self.name} | {line}\n")


class LocalCell:
    """The processes of one cell.

    With `in_turn`, nodes start one at a time. Then a model is downloaded only once, and no node measures a
    GPU's free memory while another is filling it.
    """

    def __init__(
        self,
        port: int,
        api_key: str | None,
        controller_flags: Sequence[str],
        node_flags: Mapping[str, Sequence[str]],
        *,
        in_turn: bool,
    ) -> None:
        self._controller_flags, self._node_flags, self._in_turn = controller_flags, node_flags, in_turn
        # Check that the port is free, or whatever holds it could be mistaken for our controller.
        with listen(_HOST, port) as probe:
            self._port = probe.getsockname()[1]
        self.url, self._api_key = f"http://{_HOST}:{self._port}", api_key
        self._controller: LocalService | None = None
        self._nodes: list[LocalService] = []
        # Keys go by environment, since any user of the host can read a command line.
        self._environment = {key: value for key, value in os.environ.items() if key not in _NOT_INHERITED}
        self._environment["TPMPPO_API_KEY"] = api_key or ""
        if not (os.environ.get("TPMPPO_SECRET") or os.environ.get("TPMPPO_SECRET_FILE")):
            self._environment["TPMPPO_SECRET"] = secrets.token_hex(16)

    async def launch(
        self, run: Run, users: Scenario | None, seed: int, *, fit_load: bool, chat: bool
    ) -> Tally:
        """Run the cell, with any users in this process, and return the totals as they saw them."""
        try:
            starting = asyncio.ensure_future(self._start())
            await first_of(starting, run.stops.get())
            if starting.cancelled():
                return Tally()
            if chat:
                await self._show_an_answer(run.console)
            elif users and fit_load:
                users = _fitted_to(starting.result(), users, run.console)
            run.console.print(_where_to_look(self.url), soft_wrap=True)
            watching = asyncio.create_task(self._watch(run.stops))
            try:
                if users and chat:
                    chats = fitted_chats((node.latency for node in starting.result() if node.latency), seed)
                    run.console.print(f"The chats' limits are {chats.limits}.", soft_wrap=True)
                    turns = partial(closed_loop, chats.users(users.cell.users))
                    tally = await run.play_chats(turns, None, exact_lengths=False)
                elif users:
                    tally = await run.play_users(users, seed)
                else:
                    tally = Tally()
                    await first_of(asyncio.sleep(run.duration_s or math.inf), run.stops.get())
            finally:
                watching.cancel()
            if watching.done():
                raise TpmppoError(watching.result())
            return tally
        finally:
            await self._close(run.stops)

    async def _show_an_answer(self, console: Console) -> None:
        async with aclosing(HttpClient(self._api_key)) as client:
            answer = await ChatClient(client, self.url, None, exact_lengths=False).ask(
                _QUESTION, _ANSWER_TOKENS
            )
        console.print(
            f"\n  Question    {_QUESTION}\n  Answer      {' '.join(answer.split())}\n", soft_wrap=True
        )

    async def _start(self) -> list[NodeInfo]:
        """Returns the nodes once all are measured. The controller goes first, as it checks the scheduler."""
        async with aclosing(HttpClient(self._api_key)) as client:
            directory = Directory(client, self.url)
            arguments = ["controller", "--host", _HOST, "--port", str(self._port), *self._controller_flags]
            controller = self._controller = LocalService("controller", arguments, self._environment)
            while not directory.reachable:
                if not controller.running:
                    raise TpmppoError(controller.why_it_ended())
                await asyncio.sleep(_POLL_S)
                await directory.refresh()
            for name, flags in self._node_flags.items():
                address = ["--name", name, "--controller-url", self.url, "--host", _HOST, "--port", "0"]
                self._nodes.append(LocalService(name, ["node", *address, *flags], self._environment))
                if self._in_turn:
                    await self._wait_for_nodes(directory, controller)
                    log.info("%s is ready", name)
            await self._wait_for_nodes(directory, controller)
            # Ollama loads a model only for a user's request, and it can be measured only then.
            if cold := [each for each in directory.nodes.values() if not all(m.loaded for m in each.models)]:
                chat = ChatClient(client, self.url, None, exact_lengths=False)
                await asyncio.gather(*(chat.ask(_QUESTION, 1) for _ in cold))
                await directory.refresh()
                await self._wait_for_nodes(directory, controller)
            return list(directory.nodes.values())

    async def _wait_for_nodes(self, directory: Directory, controller: LocalService) -> None:
        told: set[tuple[str, str]] = set()
        names = {node.name for node in self._nodes}
        while not names <= set(directory.ready) or any(each.measuring for each in directory.nodes.values()):
            for service in (controller, *self._nodes):
                if not service.running:
                    raise TpmppoError(f"{service.name} did not start. {service.why_it_ended()}")
            for name, info in directory.nodes.items():
                detail = info.detail or "It is measuring its engine's speed." * info.measuring
                if detail and info.engine != "emulated" and (name, detail) not in told:
                    told.add((name, detail))
                    log.info("%s is %s: %s", name, info.state, detail)
            await asyncio.sleep(_POLL_S)
            await directory.refresh()

    async def _watch(self, stops: asyncio.Queue[int]) -> str:
        """Returns when the controller has ended, with the reason. The cell goes on without a lost node."""
        assert self._controller
        living = list(self._nodes)
        while self._controller.running:
            for node in [node for node in living if not node.running]:
                living.remove(node)
                log.warning(
                    "%s has stopped, and the cell goes on without it. %s", node.name, node.why_it_ended()
                )
            await asyncio.sleep(_POLL_S)
        # End the load as two Ctrl-Cs would, which still writes its records.
        stops.put_nowait(signal.SIGTERM)
        stops.put_nowait(signal.SIGTERM)
        return f"The controller has stopped. {self._controller.why_it_ended()}"

    async def _close(self, stops: asyncio.Queue[int]) -> None:
        """Stop the nodes first, as they report to the controller while draining. A signal kills all."""
        controllers = [self._controller] if self._controller else []

        async def drain() -> None:
            if any(controller.running for controller in controllers):
                await asyncio.to_thread(stop, self._nodes)
                await asyncio.to_thread(stop, controllers)

        try:
            await first_of(drain(), stops.get())
        finally:
            stop([*self._nodes, *controllers], drain_s=0)


def _fitted_to(nodes: Sequence[NodeInfo], scenario: Scenario, console: Console) -> Scenario:
    slowdown = slowdown_of((node.latency for node in nodes if node.latency), scenario)
    scenario = fitted(scenario, slowdown)
    deadlines = ", ".join(f"{slo_s:.1f}" for slo_s in scenario.requests.slo_s)
    console.print(
        f"The nodes take {slowdown:.2f} times as long as the scenario's. "
        f"Deadlines are {deadlines} s, and the mean think time {scenario.requests.think_time_s:.1f} s.",
        soft_wrap=True,
    )
    return scenario


def _where_to_look(url: str) -> str:
    pages = {"Live page": "/", "API docs": "/docs", "Metrics": "/metrics", "OpenAI URL": "/v1"}
    return (
        "".join(f"  {label:<12}{url}{path}\n" for label, path in pages.items()) + "Ctrl-C stops the cell.\n"
    )
