"""Running a node as a service, from its first heartbeat to its last."""

import asyncio
import ipaddress
import logging
import socket

from edge_node.app import node_app
from edge_node.heartbeat import Heartbeats
from edge_node.node import Node
from tpmppo.service.client import http_client
from tpmppo.service.server import serve
from tpmppo.service.tasks import first_of

log = logging.getLogger(__name__)


def own_url(listener: socket.socket) -> str:
    """A node that listens on every address goes by its host's name."""
    host, port = listener.getsockname()[:2]
    if ipaddress.ip_address(host).is_unspecified:
        host = socket.gethostname()
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


async def run_node(
    node: Node, listener: socket.socket, secret: str, controller_url: str, url: str, public_url: str
) -> None:
    async def drain() -> None:
        node.drain()
        await asyncio.Event().wait()  # The heartbeats end the service, once they have told the controller.

    log.info("%s listens at %s.", node.worker.name, url)
    async with http_client(secret) as client:
        heartbeats = Heartbeats(node, client, controller_url, url, public_url)

        async def work() -> None:
            try:
                await first_of(heartbeats.run(), node.health.run())
            finally:
                node.worker.abort_all(502, "engine_failed", "The node was stopped. Ask /schedule again.")

        try:
            await serve(node_app(node, secret), listener, work, drain)
        finally:
            await node.engine.close()
