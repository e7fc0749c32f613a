"""The node as an HTTP service: its routes, and its run from the first heartbeat to the last."""

import asyncio
import ipaddress
import logging
import socket
from contextlib import aclosing
from functools import partial

from fastapi import FastAPI, Request, Response
from prometheus_client import CollectorRegistry

from edge_node.heartbeat import Heartbeats
from edge_node.metrics import NodeMetrics
from edge_node.node import EdgeNode
from tpmppo.protocol.generate import GenerateAnswer, GenerateRequest
from tpmppo.protocol.inference import Endpoint
from tpmppo.protocol.internal import (
    ANNOUNCE_PATH,
    COMPLETE_PATH,
    MODELS_PATH,
    TICKET_HEADER,
    TOKENIZE_PATH,
    Announcement,
    OfferedModels,
    PromptTokens,
)
from tpmppo.service.app import WebSettings, service_app
from tpmppo.service.client import HttpClient
from tpmppo.service.errors import documented
from tpmppo.service.server import serve
from tpmppo.service.streaming import ProxyResponse, unless_client_leaves
from tpmppo.service.tasks import first_of
from tpmppo.service.tracing import trace_headers

log = logging.getLogger(__name__)


def node_app(node: EdgeNode, secret: str, web: WebSettings) -> FastAPI:
    registry = CollectorRegistry()
    registry.register(NodeMetrics(node))
    app = service_app(
        "tpmppo node", secret=secret, web=web, registry=registry, unready_because=node.unready_because
    )

    @app.post("/generate", tags=["users"], responses=documented(403, 409, 410, 413, 422, 502, 507))
    async def generate(body: GenerateRequest, request: Request) -> GenerateAnswer:
        """Bring a ticket from the controller's `/schedule` and the prompt, and get the greedy output."""
        return await unless_client_leaves(request, node.generate(body))

    @app.post(ANNOUNCE_PATH, status_code=204, include_in_schema=False)
    async def announce(announcement: Announcement) -> None:
        node.announce(announcement)

    @app.get(MODELS_PATH, include_in_schema=False)
    async def models() -> OfferedModels:
        return OfferedModels(models=await node.list_models())

    @app.post(TOKENIZE_PATH + "{endpoint:path}", include_in_schema=False)
    async def tokenize(endpoint: Endpoint, request: Request) -> PromptTokens:
        return PromptTokens(counts=await node.count_tokens(endpoint, await request.json()))

    @app.post(COMPLETE_PATH + "{endpoint:path}", include_in_schema=False)
    async def complete(endpoint: Endpoint, request: Request) -> Response:
        ticket, headers = request.headers.get(TICKET_HEADER, ""), trace_headers(request.scope)
        return ProxyResponse(partial(node.complete, ticket, endpoint, await request.json(), headers))

    return app


def own_url(listener: socket.socket) -> str:
    """A node that listens on every address goes by its host's name."""
    host, port = listener.getsockname()[:2]
    if ipaddress.ip_address(host).is_unspecified:
        host = socket.gethostname()
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


async def run_node(
    node: EdgeNode,
    listener: socket.socket,
    secret: str,
    controller_url: str,
    url: str,
    public_url: str,
    web: WebSettings,
) -> None:
    async def drain() -> None:
        node.drain()
        await asyncio.Event().wait()  # The heartbeats end the service, once they have told the controller.

    log.info("%s listens at %s.", node.worker.name, url)
    async with aclosing(HttpClient(secret)) as client, aclosing(node.engine):
        heartbeats = Heartbeats(node, client, controller_url, url, public_url)

        async def work() -> None:
            try:
                await first_of(heartbeats.run(), node.health.run())
            finally:
                node.worker.abort_all(502, "engine_failed", "The node was stopped. Ask /schedule again.")

        await serve(node_app(node, secret, web), listener, work, drain)
