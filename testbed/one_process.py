"""A controller and its nodes in one process. They call each other directly, so a token makes one hop."""

import asyncio
import json
import logging
import shlex
import socket
from collections.abc import Mapping
from contextlib import AsyncExitStack, aclosing
from ipaddress import ip_address
from pathlib import Path

from controller.app import ControllerSettings, build_controller, warn_if_unguarded
from controller.state.cell import CellState
from edge_node.app import add_generate_route, own_url
from edge_node.engines.base import Engine
from edge_node.latency.calibration.profile_file import KeptProfiles
from edge_node.metrics import NodeMetrics
from edge_node.node import EdgeNode
from edge_node.serving.worker import DEFAULT_GRACE_S, Worker
from testbed.cell_scenario import write_scenario
from tpmppo.errors import InputError
from tpmppo.model.latency import LatencyProfile
from tpmppo.protocol.internal import NodeStatus
from tpmppo.service.server import serve
from tpmppo.service.tasks import first_of

_POLL_S, _REWRITE_S = 0.5, 10.0

log = logging.getLogger(__name__)


async def run_in_one_process(
    settings: ControllerSettings,
    engines: Mapping[Engine, KeptProfiles],
    latency: LatencyProfile | None,
    listener: socket.socket,
    scenario_path: Path,
    silence_timeout_s: float,
) -> None:
    """One node for each engine. Without a `latency`, each measures its own."""
    app, cell, slots, registry = build_controller(settings)
    url, (host, port) = own_url(listener), listener.getsockname()[:2]
    # A container's host name means nothing outside it.
    local_url = f"http://localhost:{port}" if ip_address(host).is_unspecified else url
    nodes = [
        EdgeNode(
            engine,
            Worker(f"node-{number}", DEFAULT_GRACE_S, cell.clock),
            latency,
            profiles,
            silence_timeout_s,
        )
        for number, (engine, profiles) in enumerate(engines.items(), 1)
    ]
    for node in nodes:
        attach(cell, node, url)
    registry.register(NodeMetrics(nodes, labelled=True))
    add_generate_route(app, nodes)

    async def describe() -> None:
        while not (ready := cell.nodes.ready()):  # noqa: ASYNC110
            await asyncio.sleep(_POLL_S)
        print(
            f"Ready. Try:\n\n{_curl_line(local_url, ready[0].status.model, settings.api_key)}\n", flush=True
        )
        await _keep_scenario(scenario_path, cell)

    async def work() -> None:
        await first_of(slots.run(), describe(), *(node.keep_in_service() for node in nodes))

    log.info("The OpenAI API is at %s/v1, and the live page at %s/", local_url, local_url)
    warn_if_unguarded(settings, listener)
    async with AsyncExitStack() as stack:
        for engine in engines:
            await stack.enter_async_context(aclosing(engine))
        await serve(app, listener, work, lambda: slots.drain(settings.drain_timeout_s))


def attach(cell: CellState, node: EdgeNode, url: str) -> None:
    """Make a node of this process part of the cell. It tells the cell of each change as it happens."""
    cell.nodes.add(node.status(url, url), node)
    node.worker.on_change = lambda: cell.nodes.update(node.status(url, url))
    node.worker.on_report = cell.reported


async def _keep_scenario(path: Path, cell: CellState) -> None:
    """Keep the cell written as a scenario. Each node is as it last was when busy, at its speed under load."""
    seen: dict[str, NodeStatus] = {}
    while True:
        ready = cell.nodes.ready()
        if news := {node.name: node.status for node in ready if node.in_flight or node.name not in seen}:
            first, seen = not seen, seen | news
            try:
                write_scenario(path, [seen[node.name] for node in cell.nodes if node.name in seen])
            except InputError as error:
                log.warning("The cell is not written as a scenario. %s See --state-dir.", error)
                await asyncio.Future()
            if first:
                log.info("For `size` and `evaluate`, this cell is: --scenario %s", shlex.quote(str(path)))
        joining = any(node.name not in seen for node in cell.nodes) and not cell.open_requests
        await asyncio.sleep(_POLL_S if joining else _REWRITE_S)


def _curl_line(url: str, model: str, api_key: str | None) -> str:
    """A key is left to the shell, since this goes into logs."""
    chat = {"model": model, "messages": [{"role": "user", "content": "What is goodput?"}], "max_tokens": 32}
    key = ' -H "Authorization: Bearer ${TPMPPO_API_KEY:?set it to the --api-key}"' if api_key else ""
    target = shlex.quote(f"{url}/v1/chat/completions")
    return f"  curl {target}{key} -H 'Content-Type: application/json' -d {shlex.quote(json.dumps(chat))}"
