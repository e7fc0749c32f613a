"""A controller and its nodes in one process. They call each other directly, so a token makes one hop."""

import logging
import socket
import time
from collections.abc import Sequence
from contextlib import AsyncExitStack, aclosing

from controller.app import ControllerSettings, build_controller, warn_if_unguarded
from edge_node.app import add_generate_route, own_url
from edge_node.engines.base import Engine
from edge_node.heartbeat import keep_in_service
from edge_node.metrics import NodeMetrics
from edge_node.node import EdgeNode
from edge_node.serving.worker import DEFAULT_GRACE_S, Worker
from tpmppo.model.latency import LatencyProfile
from tpmppo.protocol.internal import Heartbeat, HeartbeatAnswer
from tpmppo.service.server import serve
from tpmppo.service.tasks import first_of

log = logging.getLogger(__name__)


async def run_in_one_process(
    settings: ControllerSettings,
    engines: Sequence[Engine],
    latency: LatencyProfile | None,
    listener: socket.socket,
) -> None:
    """One node for each engine. Without a `latency`, each measures its own."""
    nodes = {
        name: EdgeNode(engine, Worker(name, DEFAULT_GRACE_S, time.monotonic), latency)
        for name, engine in zip(settings.scenario.node_names, engines, strict=True)
    }
    app, cell, slots, registry = build_controller(settings, lambda registered: nodes[registered.name])
    registry.register(NodeMetrics(list(nodes.values()), labelled=True))
    add_generate_route(app, list(nodes.values()))
    url = own_url(listener)

    async def send(heartbeat: Heartbeat) -> HeartbeatAnswer:
        return cell.heartbeat(heartbeat)

    async def work() -> None:
        await first_of(slots.run(), *(keep_in_service(node, send, url, url) for node in nodes.values()))

    log.info("The OpenAI API is at %s/v1, and the live page at %s/", url, url)
    warn_if_unguarded(settings, listener)
    async with AsyncExitStack() as stack:
        for engine in engines:
            await stack.enter_async_context(aclosing(engine))
        await serve(app, listener, work, slots.drain)
