"""A controller and its nodes in one process. They call each other directly, so a token makes one hop."""

import asyncio
import json
import logging
import shlex
import socket
import sys
from ipaddress import ip_address
from pathlib import Path

from controller.app import ControllerSettings, build_controller, warn_if_unguarded
from controller.config.file import Config
from controller.state.cell import CellState
from controller.state.nodes import ANY_CHAT_MODEL
from edge_node.app import add_generate_route, own_url
from edge_node.metrics import NodeMetrics
from testbed.cell_scenario import write_scenario
from testbed.fleet import Fleet, FleetSettings
from tpmppo.errors import InputError
from tpmppo.protocol.internal import NodeStatus
from tpmppo.service.server import serve
from tpmppo.service.tasks import first_of

_POLL_S, _REWRITE_S = 0.5, 10.0

log = logging.getLogger(__name__)


async def run_in_one_process(
    settings: ControllerSettings, engines: FleetSettings, listener: socket.socket
) -> None:
    app, cell, slots, registry = build_controller(settings)
    url, (host, port) = own_url(listener), listener.getsockname()[:2]
    # A container's host name means nothing outside it.
    local_url = f"http://localhost:{port}" if ip_address(host).is_unspecified else url
    fleet, config = Fleet(cell, engines, url), settings.config
    if config:
        config.on_change.append(fleet.apply)
    registry.register(NodeMetrics(fleet, labelled=True))
    add_generate_route(app, fleet)

    async def describe() -> None:
        while not (ready := cell.nodes.ready(cell.nodes.serving(ANY_CHAT_MODEL))):  # noqa: ASYNC110
            await asyncio.sleep(_POLL_S)
        curl = _curl_line(
            local_url, ready[0].status.model, bool(settings.api_key or cell.tenants.keys_required)
        )
        print(f"Ready. Try:\n\n{curl}\n", file=sys.stderr if settings.request_log else sys.stdout, flush=True)
        await _keep_scenario(engines.state_folder / f"serve-{port}.toml", cell)

    async def work() -> None:
        first = config.config if config else Config()
        await first_of(fleet.run(first), slots.run(), describe(), settings.watch_config())

    log.info("The OpenAI API is at %s/v1, and the live page at %s/", local_url, local_url)
    warn_if_unguarded(settings, listener)
    await serve(app, listener, work, lambda: slots.drain(settings.drain_timeout_s))


async def _keep_scenario(path: Path, cell: CellState) -> None:
    """Keep the cell written as a scenario. Each node is as it last was when busy, at its speed under load."""
    seen: dict[str, NodeStatus] = {}
    while True:
        chats = cell.nodes.ready(cell.nodes.serving(ANY_CHAT_MODEL))
        ready = [node for node in chats if node.known_latency]
        stale = {name for name, status in seen.items() if status.measuring}
        if news := {n.name: n.status for n in ready if n.in_flight or n.name in stale or n.name not in seen}:
            first, seen = not seen, seen | news
            try:
                write_scenario(path, [seen[node.name] for node in cell.nodes if node.name in seen])
            except InputError as error:
                log.warning("The cell is not written as a scenario. %s See --state-dir.", error)
                await asyncio.Future()
            if first:
                log.info("For `size` and `evaluate`, this cell is: --scenario %s", shlex.quote(str(path)))
        joining = any(node.name not in seen for node in chats) and not cell.open_requests
        await asyncio.sleep(_POLL_S if joining else _REWRITE_S)


def _curl_line(url: str, model: str, guarded: bool) -> str:
    """A key is left to the shell, since this goes into logs."""
    chat = {"model": model, "messages": [{"role": "user", "content": "What is goodput?"}], "max_tokens": 32}
    key = ' -H "Authorization: Bearer ${TPMPPO_API_KEY:?set it to your key}"' if guarded else ""
    target = shlex.quote(f"{url}/v1/chat/completions")
    return f"  curl {target}{key} -H 'Content-Type: application/json' -d {shlex.quote(json.dumps(chat))}"
