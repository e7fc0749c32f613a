"""The controller's own routes: for users, and for nodes. The OpenAI API is in `openai/`."""

from collections.abc import Collection
from typing import Any
from urllib.parse import urlsplit

from fastapi import APIRouter, Request, Response
from pydantic import ValidationError

from controller.api.defaults import Claims, Defaults
from controller.api.openai.targets import Targets
from controller.api.token_counting import TokenCounter
from controller.monitoring.usage import UsageAnswer, UsageBook
from controller.remote.leases import Leases
from controller.scheduling.dry_run import DryRun
from controller.state.cell import CellState
from controller.state.nodes import Wanted
from controller.state.prefixes import NO_PREFIX, Prefix
from controller.state.requests import TrackedRequest
from tpmppo.model.channel import links_from_snr
from tpmppo.model.outcome import Limits
from tpmppo.model.scenario import MAX_TOKENS
from tpmppo.model.spec import Spec
from tpmppo.protocol.base import dump_json
from tpmppo.protocol.endpoints import ENDPOINTS
from tpmppo.protocol.generate import TokenCountAnswer, TokenizeRequest, count_in
from tpmppo.protocol.internal import HEARTBEAT_PATH, LEASE_S, Heartbeat, HeartbeatAnswer, NodeStatus
from tpmppo.protocol.schedule import (
    Assigned,
    NodeInfo,
    PlanAnswer,
    PlanRequest,
    Rejected,
    ScheduleAnswer,
    ScheduleRequest,
)
from tpmppo.service.errors import ApiError, documented
from tpmppo.service.gate import KEY_OWNER
from tpmppo.service.streaming import unless_client_leaves
from tpmppo.service.tasks import let_streams_run

_LOOPBACK_HOSTS = ("localhost", "127.0.0.1", "::1")
_PLANNED_BETWEEN_PAUSES = 100


def user_routes(
    cell: CellState,
    dry_run: DryRun,
    targets: Targets,
    counter: TokenCounter,
    defaults: Defaults,
    book: UsageBook,
) -> APIRouter:
    router = APIRouter(tags=["scheduling"], responses=documented(401, 404, 413, 422, 429, 503))

    def tracked(body: ScheduleRequest, http: Request, arrived_s: float) -> TrackedRequest:
        limits = Limits.stated(body.slo_s, body.ttft_s, body.tpot_s)
        claims = Claims(limits, body.on_miss, body.priority, body.tenant or "", body.user_id)
        request = _tracked(cell, body, defaults.spec(claims, http.scope.get(KEY_OWNER)), arrived_s)
        if allowed := targets.allowed_models(request.spec.tenant):
            request.wanted = Wanted(allowed, by_default=True)
        return request

    @router.post("/schedule")
    async def schedule(body: ScheduleRequest, http: Request) -> ScheduleAnswer:
        """Waits for the decision, then answers with a node and a ticket, or with a reason."""
        request = tracked(body, http, cell.clock())
        cell.submit(request)
        try:
            await unless_client_leaves(http.receive, request.settled.wait())  # `SlotLoop.run` decides it.
        except BaseException:
            cell.cancel(request)
            raise
        return answer_to(request, http.headers.get("host", ""))

    @router.post("/plan")
    async def plan(body: PlanRequest, http: Request) -> PlanAnswer:
        """A dry run of one slot, with no waiting and no effect."""
        if sum(item.input_tokens for item in body.requests if item.session) > MAX_TOKENS:
            detail = f"requests: those with a session may have {MAX_TOKENS:,} input tokens in all."
            raise ApiError(422, "invalid_input", detail)
        requests = []
        for item in body.requests:
            requests.append(tracked(item, http, arrived_s=-item.waited_s))
            if not len(requests) % _PLANNED_BETWEEN_PAUSES:
                await let_streams_run()
        _check_node_names(cell, body.idle_nodes or (), "idle_nodes")
        return PlanAnswer(decisions=await dry_run.plan(requests, body.idle_nodes))

    @router.post("/tokenize", response_model=TokenCountAnswer)
    async def tokenize(body: TokenizeRequest, http: Request) -> Response:
        """Counts a prompt's tokens as the nodes' model does. It takes and answers what vLLM's route does."""
        if isinstance(body.prompt, list):
            answer = dump_json({"count": len(body.prompt), "tokens": body.prompt})
        else:
            adapter = ENDPOINTS["chat/completions" if body.messages else "completions"]
            try:
                asked = adapter.model_validate({name: value for name, value in body if value is not None})
            except ValidationError as error:  # A chat's text is over the limit for a prompt.
                raise ApiError(422, "invalid_input", error.errors()[0]["msg"]) from None
            target = await targets.find(asked, http.scope.get(KEY_OWNER) or "")
            answer = await counter.ask(
                target.ready, lambda node: node.api.tokenize(target.body_for(node, asked))
            )
        ours = b'{"input_tokens":%d,' % count_in(answer)
        return Response(answer.replace(b"{", ours, 1), media_type="application/json")

    @router.get("/nodes")
    async def nodes(http: Request) -> list[NodeInfo]:
        """Every node heard from in the last hour. A tenant is not told the engines' addresses."""
        hidden = {"engine_url": None, "detail": ""} if http.scope.get(KEY_OWNER) else {}
        return [info.model_copy(update=hidden) for info in cell.node_infos()]

    @router.get("/usage")
    async def usage(http: Request) -> UsageAnswer:
        """Totals by model since the start: a tenant's own, or for the operator everyone's."""
        return book.answer(http.scope.get(KEY_OWNER))

    return router


def node_routes(cell: CellState, leases: Leases) -> APIRouter:
    """For nodes in other processes."""
    router = APIRouter()

    @router.post(HEARTBEAT_PATH, include_in_schema=False)
    async def heartbeat(heartbeat: Heartbeat) -> HeartbeatAnswer:
        return leases.heartbeat(heartbeat)

    @router.get("/targets", tags=["operations"])
    async def targets() -> list[dict[str, Any]]:
        """The nodes, for Prometheus' HTTP service discovery."""
        urls = {node.name: urlsplit(node.status.url) for node in cell.nodes if not node.down}
        return [
            {"targets": [url.netloc], "labels": {"node": name, "__scheme__": url.scheme}}
            for name, url in urls.items()
        ]

    return router


def answer_to(request: TrackedRequest, host_header: str) -> Assigned | Rejected:
    """What `/schedule` tells the user of a request that is running or rejected."""
    when = {"request_id": request.id, "slot": request.slot, "wait_s": request.wait_s}
    when["fallback"] = request.by_fallback
    if request.rejected_for or not request.node:
        return Rejected.model_validate(when | {"reason": request.rejected_for})
    where = {"node_url": node_url_for(host_header, request.node.status), "ticket": request.ticket}
    where["node"] = request.node.server
    return Assigned.model_validate(vars(request.plan) | when | where)


def node_url_for(host_header: str, node: NodeStatus) -> str:
    """The published address for a user who came through a published port; else the one inside the cell."""
    try:
        host = urlsplit(f"//{host_header}").hostname
    except ValueError:
        return node.url
    return node.public_url if host in (*_LOOPBACK_HOSTS, urlsplit(node.public_url).hostname) else node.url


def _tracked(cell: CellState, body: ScheduleRequest, spec: Spec, arrived_s: float) -> TrackedRequest:
    """A user's message as a request, with its channels turned into links."""
    prompt, cap = body.input_tokens, body.max_output_tokens
    slo_s = cell.one_deadline_s(spec.limits, prompt, cap)
    spec = spec._replace(
        prompt_tokens=(prompt,), max_output_tokens=cap, slo_s=slo_s, upload_bytes=body.upload_bytes or 0
    )
    prefix = Prefix.of_session(body.session, prompt) if body.session else NO_PREFIX
    request = TrackedRequest(spec, arrived_s, prefix)
    if body.channels is not None:
        _check_node_names(cell, body.channels, "channels")
        uplinks_db = [channel.uplink_snr_db for channel in body.channels.values()]
        downlinks_db = [channel.downlink_snr_db for channel in body.channels.values()]
        radio = cell.description.radio
        links = spec.sized(links_from_snr(radio, uplinks_db, downlinks_db), radio.bits_per_token)
        named = dict(zip(body.channels, zip(links, uplinks_db, strict=True), strict=True))
        named |= {node.name: named[node.server] for node in cell.nodes if node.server in named}
        request.links = {name: link for name, (link, _) in named.items()}
        request.snrs_db = {name: snr_db for name, (_, snr_db) in named.items()}
    return request


def _check_node_names(cell: CellState, names: Collection[str], field: str) -> None:
    """A node is known if it has joined or the scenario has it."""
    unknown = set(names) - {node.server for node in cell.nodes}
    if not unknown or not (unknown := unknown - {node.name for node in cell.description.stand_ins}):
        return
    # Just after a restart, nodes that users rightly name may have yet to send a heartbeat.
    if any(cell.nodes) or cell.clock() - cell.started_s > LEASE_S:
        known = ", ".join(dict.fromkeys(repr(node.server) for node in cell.nodes)) or "none yet"
        raise ApiError(422, "unknown_node", f"{field}: there is no node {min(unknown)!r}. Nodes: {known}.")
