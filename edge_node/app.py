"""The node as an HTTP service: its routes, and its run from the first heartbeat to the last."""

import asyncio
import ipaddress
import json
import logging
import socket
from base64 import b64decode
from collections.abc import Iterable
from contextlib import aclosing
from functools import partial

from fastapi import FastAPI, Request, Response
from prometheus_client import CollectorRegistry
from starlette.datastructures import Headers
from starlette.types import Scope

from edge_node.heartbeat import ControllerLink, send_heartbeats
from edge_node.metrics import NodeMetrics
from edge_node.node import EdgeNode
from tpmppo.protocol.base import Json, dump_json
from tpmppo.protocol.endpoints import ENDPOINTS
from tpmppo.protocol.generate import GenerateAnswer, GenerateRequest
from tpmppo.protocol.internal import (
    ANNOUNCE_PATH,
    MODELS_PATH,
    REQUEST_HEADER,
    RUN_PATH,
    TOKEN_IDS_PATH,
    TOKENIZE_PATH,
    Announcement,
)
from tpmppo.service.app import WebSettings, service_app
from tpmppo.service.client import HttpClient
from tpmppo.service.errors import documented
from tpmppo.service.gate import Keys
from tpmppo.service.root_path import route_path
from tpmppo.service.server import serve
from tpmppo.service.streaming import ProxyResponse, Reply, unless_client_leaves
from tpmppo.service.tasks import first_of
from tpmppo.service.tracing import trace_headers

_BY_RUN_PATH = {RUN_PATH + name: adapter for name, adapter in ENDPOINTS.items()}

log = logging.getLogger(__name__)


def node_app(node: EdgeNode, secret: str, web: WebSettings) -> FastAPI:
    registry = CollectorRegistry()
    registry.register(NodeMetrics([node]))
    app = service_app(
        "tpmppo node",
        keys=Keys(secret),
        web=web,
        registry=registry,
        unready_because=node.unready_because,
        shortcut=partial(_run_route, node),
    )

    add_generate_route(app, [node])

    @app.post(ANNOUNCE_PATH, status_code=204, include_in_schema=False)
    async def announce(announcement: Announcement) -> None:
        await node.announce(announcement)

    @app.get(MODELS_PATH, include_in_schema=False)
    async def models() -> list[Json]:
        return await node.list_models()

    @app.post(TOKENIZE_PATH + "{endpoint:path}", include_in_schema=False)
    async def tokenize(endpoint: str, request: Request) -> list[int]:
        return await node.count_tokens(ENDPOINTS[endpoint].model_validate(await request.json()))

    @app.post(TOKEN_IDS_PATH + "{endpoint:path}", include_in_schema=False)
    async def token_ids(endpoint: str, request: Request) -> Response:
        return Response(await node.tokenize(ENDPOINTS[endpoint].model_validate(await request.json())))

    return app


def _run_route(node: EdgeNode, scope: Scope, content: bytes) -> Response | None:
    """`RUN_PATH` answers with the stream's events, if there are any, and then the report or an error."""
    if not (adapter := _BY_RUN_PATH.get(route_path(scope))):
        return None
    announcement = Announcement.model_validate_json(b64decode(Headers(scope=scope)[REQUEST_HEADER]))
    node.follow(announcement)
    body = adapter.model_validate(json.loads(content))
    body.trace = trace_headers(scope)

    async def answer(reply: Reply) -> None:
        report = await node.run(announcement.requests[0], body, reply.write)
        await reply.end(report.model_dump_json().encode(), streamed=reply.started)

    return ProxyResponse(answer, lambda error: dump_json(vars(error)))


def add_generate_route(app: FastAPI, nodes: Iterable[EdgeNode]) -> None:
    """Nodes in one process share the route, and the ticket says which is meant."""

    @app.post(
        "/generate", tags=["users"], responses=documented(403, 409, 410, 413, 422, 429, 502, 503, 504, 507)
    )
    async def generate(body: GenerateRequest, request: Request) -> GenerateAnswer:
        """Bring a ticket from the controller's `/schedule` and the prompt, and get the greedy output."""
        node = max(nodes, key=lambda node: body.ticket in node.worker.tickets)
        return await unless_client_leaves(request.receive, node.generate(body))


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
    drain_timeout_s: float,
) -> None:
    async def drain() -> None:
        node.drain()
        await asyncio.sleep(drain_timeout_s)  # The heartbeats end the service sooner, once it has no job.

    log.info("%s listens at %s.", node.worker.name, url)
    async with aclosing(HttpClient(secret)) as client, aclosing(node.engine):
        link = ControllerLink(client, controller_url, node.worker.clock)

        async def work() -> None:
            await first_of(send_heartbeats(node, link.send, url, public_url), node.keep_in_service())

        await serve(node_app(node, secret, web), listener, work, drain)
