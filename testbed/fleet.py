"""The engines of `serve`: those of its command line, and those that come and go through the config file."""

import asyncio
import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

from controller.config.file import Config
from controller.state.cell import CellState
from edge_node.engines.remote.dialect import StatedCapacity
from edge_node.engines.remote.engine import RemoteEngine
from edge_node.latency.calibration.profile_file import KeptProfiles
from edge_node.latency.idle_time import IdleTime
from edge_node.node import EdgeNode
from edge_node.server import ServerNodes
from edge_node.serving.worker import DEFAULT_GRACE_S, Worker
from tpmppo.errors import InputError
from tpmppo.model.latency import LatencyProfile
from tpmppo.protocol.base import MAX_NAME_CHARACTERS, EngineKind

# An engine that is removed or changed serves on for at most this long, until those that are new are ready.
_HANDOVER_S, _HANDOVER_POLL_S = 3.0, 0.05

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Attachment:
    """How to reach an engine, and what is stated of it."""

    url: str
    api_key: str | None
    kind: EngineKind
    stated: StatedCapacity
    drain: bool = False


@dataclass(frozen=True)
class FleetSettings:
    """`fixed` has the command line's engines, by name. Without a `latency`, each node learns its own."""

    fixed: Mapping[str, Attachment]
    model: str | None
    latency: LatencyProfile | None
    state_folder: Path
    silence_timeout_s: float

    def attachments(self, config: Config) -> dict[str, Attachment]:
        """All engines by name. Raises InputError if there are none, or the config repeats a fixed one."""
        engines = dict(self.fixed)
        for each in config.engines:
            if each.name in engines or any(each.url == other.url for other in self.fixed.values()):
                raise InputError(f"The engine {each.name!r} repeats a name or a URL of the command line's.")
            stated = StatedCapacity(each.kv_tokens, each.context_tokens, each.max_requests, is_own=True)
            engines[each.name] = Attachment(each.url, each.api_key, each.kind, stated, each.drain)
        if not engines:
            raise InputError("There is no engine. Give a URL, or a --config that has [[engines]].")
        return engines


class Fleet:
    """`url` is this process's own, where its nodes take tickets."""

    def __init__(self, cell: CellState, settings: FleetSettings, url: str) -> None:
        self._cell, self._settings, self._url = cell, settings, url
        self._servers: dict[str, tuple[Attachment, ServerNodes]] = {}
        self._nodes: dict[str, EdgeNode] = {}  # Those of retired servers too, until they are empty.
        self._tasks = asyncio.TaskGroup()

    def __iter__(self) -> Iterator[EdgeNode]:
        return iter(self._nodes.values())

    async def run(self, config: Config) -> None:
        """Until it is cancelled. Meanwhile `apply` may be called."""
        async with self._tasks:
            self.apply(config)
            await asyncio.Future()

    def apply(self, config: Config) -> None:
        engines = self._settings.attachments(config)
        for name, (before, server) in list(self._servers.items()):
            if name not in engines or replace(engines[name], drain=before.drain) != before:
                del self._servers[name]
                self._tasks.create_task(self._retire(name, server))
        for name, engine in engines.items():
            server = self._servers[name][1] if name in self._servers else self._start(name, engine)
            self._servers[name] = engine, server
            server.drain(engine.drain)

    def _start(self, name: str, attachment: Attachment) -> ServerNodes:
        settings, clock = self._settings, self._cell.clock
        url, kind, stated = attachment.url, attachment.kind, attachment.stated
        model = settings.model if name in settings.fixed else None
        engine = RemoteEngine(url, attachment.api_key, model, kind=kind, stated=stated)
        profiles, idle_time = KeptProfiles(settings.state_folder / "profiles", url), IdleTime(clock)

        def node_on(engine: RemoteEngine) -> EdgeNode:
            worker = Worker(name, DEFAULT_GRACE_S, clock)
            return EdgeNode(engine, worker, settings.latency, profiles, settings.silence_timeout_s, idle_time)

        log.info("%s is the engine at %s.", name, engine.url)
        server = ServerNodes(engine, node_on, self._join, self._leave)
        self._tasks.create_task(server.run())
        return server

    async def _retire(self, name: str, server: ServerNodes) -> None:
        for _ in range(round(_HANDOVER_S / _HANDOVER_POLL_S)):
            await asyncio.sleep(_HANDOVER_POLL_S)
            if all(node.health.state != "starting" for _, other in self._servers.values() for node in other):
                break
        log.info(
            "%s at %s takes no more requests, and leaves once it is empty.", name, server.first.engine.url
        )
        server.retire()

    def _join(self, node: EdgeNode) -> None:
        """A changed engine's nodes may meet those that they replace, so each gets a name of its own."""
        name = node.name[: MAX_NAME_CHARACTERS - 8]
        node.name = next(each for n in count() if (each := f"{name} {n}" if n else name) not in self._nodes)
        self._nodes[node.name] = node
        attach(self._cell, node, self._url)

    def _leave(self, node: EdgeNode) -> None:
        del self._nodes[node.name]
        node.worker.on_change = lambda: None
        self._cell.nodes[node.name].down = True
        self._cell.nodes.remove(node.name, with_its_models=True)


def attach(cell: CellState, node: EdgeNode, url: str) -> None:
    """Make a node of this process part of the cell. It tells the cell of each change as it happens."""
    cell.nodes.add(node.status(url, url), node)
    node.worker.on_change = lambda: cell.nodes.update(node.status(url, url))
    node.worker.on_report = cell.reported
