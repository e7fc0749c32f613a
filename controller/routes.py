"""The controller's own routes. The OpenAI routes are in `front_door`."""

import asyncio
from typing import Any
from urllib.parse import urlsplit

from fastapi import APIRouter, Request

from controller.cell import Cell
from controller.dry_run import DryRun
from controller.intake import as_call
from controller.tokenizer import Tokenizer
from tpmppo.protocol.generate import TokenCountAnswer, TokenizeRequest
from tpmppo.protocol.internal import HEARTBEAT_PATH, Heartbeat, HeartbeatAnswer
from tpmppo.protocol.schedule import (
    Assigned,
    NodeInfo,
    PlanAnswer,
    PlanRequest,
    Rejected,
    ScheduleAnswer,
    ScheduleRequest,
)
from tpmppo.service.disconnect import unless_client_leaves
from tpmppo.service.problems import documented

_LOOPBACK_HOSTS = ("localhost", "127.0.0.1", "::1")


def user_routes(cell: Cell, dry_run: DryRun, tokenizer: Tokenizer) -> APIRouter:
    router = APIRouter(tags=["scheduling"], responses=documented(401, 413, 422, 429, 503))

    @router.post("/schedule")
    async def schedule(asked: ScheduleRequest, request: Request) -> ScheduleAnswer:
        """Waits for the end of the slot, then answers with a node and a ticket, or with a reason."""
        answered: asyncio.Future[Assigned | Rejected] = asyncio.Future()
        call = as_call(cell, asked, cell.clock())
        call.on_answer = lambda answer: None if answered.done() else answered.set_result(answer)
        cell.submit(call)
        try:
            answer = await unless_client_leaves(request, answered)
        except BaseException:
            cell.abandon(call)
            raise
        if isinstance(answer, Assigned) and (member := cell.registry.get(answer.node)):
            answer.node_url = node_url_for(request.headers.get("host", ""), member.heartbeat)
        return answer

    @router.post("/plan")
    async def plan(asked: PlanRequest) -> PlanAnswer:
        """A dry run of one slot, with no waiting and no effect."""
        return await dry_run.plan(asked)

    @router.post("/tokenize")
    async def tokenize(asked: TokenizeRequest) -> TokenCountAnswer:
        """Counts a prompt's tokens as the nodes' model does."""
        members = cell.registry.ready(cell.clock())
        return TokenCountAnswer(input_tokens=await tokenizer.count(members, asked))

    @router.get("/nodes")
    async def nodes() -> list[NodeInfo]:
        """Every node heard from in the last hour."""
        return cell.nodes()

    return router


def node_routes(cell: Cell) -> APIRouter:
    router = APIRouter()

    @router.post(HEARTBEAT_PATH, include_in_schema=False)
    async def heartbeat(heartbeat: Heartbeat) -> HeartbeatAnswer:
        return cell.heartbeat(heartbeat)

    @router.get("/targets", tags=["operations"])
    async def targets() -> list[dict[str, Any]]:
        """The nodes, for Prometheus' HTTP service discovery."""
        urls = {member.name: urlsplit(member.heartbeat.url) for member in cell.registry if not member.down}
        return [
            {"targets": [url.netloc], "labels": {"node": name, "__scheme__": url.scheme}}
            for name, url in urls.items()
        ]

    return router


def node_url_for(host_header: str, node: Heartbeat) -> str:
    """The published address for a user who came through a published port; else the one inside the cell."""
    try:
        host = urlsplit(f"//{host_header}").hostname
    except ValueError:
        return node.url
    return node.public_url if host in (*_LOOPBACK_HOSTS, urlsplit(node.public_url).hostname) else node.url
