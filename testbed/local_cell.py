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
from dataclasses import replace

from rich.console import Console

from loadgen.directory import Directory
from loadgen.run import Load, run_load
from testbed.child import Child, stop
from testbed.fitted_load import fitted, slowdown_of
from tpmppo.errors import TpmppoError
from tpmppo.model.tally import Tally
from tpmppo.protocol.schedule import NodeInfo
from tpmppo.service.client import HttpClient
from tpmppo.service.server import listen
from tpmppo.service.tasks import first_of, stop_signals

_ROUTINE = re.compile(r"[\d-]+ [\d:,]+ INFO ")
_ERROR = "Error: "
_LAST_OUTPUT_TIMEOUT_S = 1.0

_HOST = "127.0.0.1"
_POLL_S = 0.1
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

    def __init__(self, port: int, api_key: str | None, *, in_turn: bool = False) -> None:
        self._in_turn = in_turn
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

    async def start(
        self, controller_flags: Sequence[str], node_flags: Mapping[str, Sequence[str]]
    ) -> list[NodeInfo]:
        """Returns the nodes once all are ready. The controller goes first, as it checks the scheduler."""
        async with aclosing(HttpClient(self._api_key)) as client:
            directory = Directory(client, self.url)
            address = ["--host", _HOST, "--port", str(self._port)]
            controller = LocalService(
                "controller", ["controller", *address, *controller_flags], self._environment
            )
            self._controller = controller
            while not directory.reachable:
                if not controller.running:
                    raise TpmppoError(controller.why_it_ended())
                await asyncio.sleep(_POLL_S)
                await directory.refresh()
            for name, flags in node_flags.items():
                address = ["--name", name, "--controller-url", self.url, "--host", _HOST, "--port", "0"]
                self._nodes.append(LocalService(name, ["node", *address, *flags], self._environment))
                if self._in_turn:
                    await self._wait_for_nodes(directory, controller)
                    log.info("%s is ready", name)
            await self._wait_for_nodes(directory, controller)
            return list(directory.nodes.values())

    async def _wait_for_nodes(self, directory: Directory, controller: LocalService) -> None:
        told: set[tuple[str, str]] = set()
        while not {node.name for node in self._nodes} <= set(directory.ready):
            for service in (controller, *self._nodes):
                if not service.running:
                    raise TpmppoError(f"{service.name} did not start. {service.why_it_ended()}")
            for name, info in directory.nodes.items():
                if info.detail and info.engine != "emulated" and (name, info.detail) not in told:
                    told.add((name, info.detail))
                    log.info("%s is %s: %s", name, info.state, info.detail)
            await asyncio.sleep(_POLL_S)
            await directory.refresh()

    async def watch(self) -> str:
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
        return f"The controller has stopped. {self._controller.why_it_ended()}"

    async def close(self, stops: asyncio.Queue[int]) -> None:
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


async def launch(
    cell: LocalCell,
    controller_flags: Sequence[str],
    node_flags: Mapping[str, Sequence[str]],
    load: Load,
    console: Console,
    *,
    with_users: bool,
    fit_load: bool,
) -> Tally:
    """Run the cell, with its users in this process, and return the totals as they saw them."""
    stops = stop_signals()
    try:
        starting = asyncio.ensure_future(cell.start(controller_flags, node_flags))
        await first_of(starting, stops.get())
        if starting.cancelled():
            return Tally()
        if fit_load:
            load = _fitted_to(starting.result(), load, console)
        console.print(_where_to_look(cell.url), soft_wrap=True)
        watching = asyncio.create_task(_stop_with_the_controller(cell, stops))
        try:
            if with_users:
                tally = await run_load(load, cell.url, console, stops)
            else:
                tally = Tally()
                await first_of(asyncio.sleep(load.duration_s or math.inf), stops.get())
        finally:
            watching.cancel()
        if watching.done():
            raise TpmppoError(watching.result())
        return tally
    finally:
        await cell.close(stops)


def _fitted_to(nodes: Sequence[NodeInfo], load: Load, console: Console) -> Load:
    slowdown = slowdown_of((node.latency for node in nodes if node.latency), load.scenario)
    scenario = fitted(load.scenario, slowdown)
    deadlines = ", ".join(f"{slo_s:.1f}" for slo_s in scenario.requests.slo_s)
    console.print(
        f"The nodes take {slowdown:.2f} times as long as the scenario's. "
        f"Deadlines are {deadlines} s, and the mean think time {scenario.requests.think_time_s:.1f} s.",
        soft_wrap=True,
    )
    return replace(load, scenario=scenario)


async def _stop_with_the_controller(cell: LocalCell, stops: asyncio.Queue[int]) -> str:
    """When the controller exits, end the load as two Ctrl-Cs would, which still writes its records."""
    reason = await cell.watch()
    stops.put_nowait(signal.SIGTERM)
    stops.put_nowait(signal.SIGTERM)
    return reason


def _where_to_look(url: str) -> str:
    pages = {"Live page": "/", "API docs": "/docs", "Metrics": "/metrics", "OpenAI URL": "/v1"}
    return (
        "".join(f"  {label:<12}{url}{path}\n" for label, path in pages.items()) + "Ctrl-C stops the cell.\n"
    )
