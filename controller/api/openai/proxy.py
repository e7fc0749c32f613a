"""One request under `/v1/`: size it, schedule it, and pass its node's answer on."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from urllib.parse import quote

from fastapi import Request

from controller.api.openai.shedding import LoadShedder, RequestSize
from controller.api.openai.sizing import PromptEstimate, Sizer
from controller.api.openai.targets import StoredResponse, Target, Targets
from controller.state.cell import CellState
from controller.state.requests import State, TrackedRequest
from tpmppo.protocol.inference import InferenceRequest, Json, dump_json
from tpmppo.protocol.internal import COMPLETE_PATH, TICKET_HEADER, Usage
from tpmppo.protocol.schedule import Assigned, Reason, Rejected
from tpmppo.service.client import NETWORK_ERRORS, HttpAnswer, HttpClient
from tpmppo.service.errors import ApiError
from tpmppo.service.streaming import Reply, whole_events
from tpmppo.service.tasks import first_of
from tpmppo.service.tracing import REQUEST_ID, trace_headers

# A request that has made two engines fail may be the cause, so it is kept from a third.
MOST_ENGINE_FAILURES = 2
# Rejections that mean that nodes are missing, and not that they are full.
_UNAVAILABLE = Reason.NO_READY_NODE, Reason.UNREACHABLE, Reason.DOES_NOT_FIT, Reason.SHUTTING_DOWN

log = logging.getLogger(__name__)


@dataclass
class Outgoing:
    """What goes to whichever node takes a request, and what its answer teaches."""

    body: InferenceRequest
    fields: Json
    trace: dict[str, str]
    target: Target
    estimate: PromptEstimate
    stored: StoredResponse

    def learn(self, usage: Usage) -> None:
        self.stored.tokens = usage.total_tokens
        if not (self.target.history_tokens or self.body.has_media) and self.body.truncated_to is None:
            self.estimate.learn(usage.input_tokens)


@dataclass
class Proxy:
    cell: CellState
    client: HttpClient
    targets: Targets
    sizer: Sizer
    shedder: LoadShedder
    default_slo_s: float

    async def serve(self, body: InferenceRequest, http: Request, slo_s: float | None, reply: Reply) -> None:
        """The whole life of one request. It is cancelled if the client leaves."""
        cell, arrived_s, slo_s = self.cell, self.cell.clock(), slo_s or self.default_slo_s
        trace = trace_headers(http.scope, body.request_id)

        with self._counting_rejections():
            # 1. Find the nodes that may answer it.
            target = await self.targets.find(body)
            fields = target.addressed(await http.json())

            # 2. Estimate its size, and shed it if one like it has just been rejected.
            estimate = self.sizer.estimate(body, target)
            kind = target.model, len(estimate.tokens) * body.sequences_per_prompt
            size = RequestSize(kind, sum(estimate.tokens), self.sizer.wanted_cap(body), slo_s)
            if self.shedder.sheds(size):
                raise cell.rejection_error(Reason.NO_CAPACITY, "The cell is full. Ask again later.")

            # 3. Settle its size and its cap, and queue it.
            prompt_tokens, cap = await self.sizer.settle(body, fields, target, estimate.tokens, slo_s)
        stored = StoredResponse(prompt_tokens[0] + cap)
        outgoing = Outgoing(body, _with_cap(body, fields, cap), trace, target, estimate, stored)
        user_id = (body.user or (http.client.host if http.client else ""))[:256]
        request = TrackedRequest(user_id, prompt_tokens, cap, slo_s, arrived_s, target.links, proxied=True)
        request.on_usage = outgoing.learn
        cell.submit(request)

        failure, engine_failures = _node_lost(), 0
        try:
            # 4. Wait for a ticket, send the request to that node, and pass its output on.
            while isinstance(answer := await request.wait_for_answer(), Assigned):
                self.shedder.placed(size)
                engine_error = await self._attempt(outgoing, answer, request, reply)
                if reply.finished:
                    return

                # 5. The node failed. Try another, unless the client already has a part of the output.
                failure = engine_error or _node_lost()
                log.warning("Request %s failed on node %r: %s", trace[REQUEST_ID], answer.node, failure)
                engine_failures += engine_error is not None
                given_up = engine_failures == MOST_ENGINE_FAILURES or request.state is State.ENDED
                if given_up or reply.started.is_set():
                    raise failure
                cell.retry(request)
        finally:
            cell.abandon(request)  # Also after a success: the node's report then ends and counts it.

        # 6. No node took it.
        reply.headers = _wait_header(answer)
        if answer.reason is Reason.NODE_LOST:
            log.warning("Request %s lost its node, and no other could take it", trace[REQUEST_ID])
            raise failure
        if answer.reason is Reason.NO_CAPACITY:
            self.shedder.rejected(size)
        raise self._rejection(answer, slo_s)

    async def _attempt(
        self, outgoing: Outgoing, assigned: Assigned, request: TrackedRequest, reply: Reply
    ) -> ApiError | None:
        """Try one node. Returns its engine's failure, if any. Raises if the request is invalid."""
        try:
            with suppress(*NETWORK_ERRORS):
                await first_of(self._forward(outgoing, assigned, reply), request.node_lost.wait())
        except ApiError as error:
            if error.blames_the_request:
                raise
            # Any other error is about a ticket or a ledger, which would mean nothing to this client.
            if error.code == "engine_failed":
                return error
        return None

    async def _forward(self, outgoing: Outgoing, assigned: Assigned, reply: Reply) -> None:
        """Call the node, and pass on its answer. Raises the node's error."""
        endpoint, trace, outgoing.stored.node = outgoing.body.endpoint, outgoing.trace, assigned.node
        url, headers = assigned.node_url + COMPLETE_PATH + endpoint, trace | {TICKET_HEADER: assigned.ticket}
        reply.headers = {REQUEST_ID: trace[REQUEST_ID], "x-tpmppo-node": quote(assigned.node)}
        reply.headers |= _wait_header(assigned)
        async with self.client.open(url, dump_json(outgoing.fields), headers) as response:
            if response.content_type == "text/event-stream":
                async for events in whole_events(response.content.iter_any()):
                    if endpoint == "responses" and not reply.started.is_set():
                        self.targets.remember_response(events, outgoing.stored)
                    await reply.write(events)
                await reply.write(b"", last=True)
            elif (answer := HttpAnswer(response.status, await response.read())).ok:
                if endpoint == "responses":
                    self.targets.remember_response(answer.body, outgoing.stored)
                await reply.write_json(answer.body)
            else:
                raise answer.error()

    @contextmanager
    def _counting_rejections(self) -> Iterator[None]:
        """Count a request that is rejected before it is queued. An invalid one is not counted."""
        try:
            yield
        except ApiError as error:
            if error.status not in (429, 503):
                raise
            self.cell.count_early_rejection(Reason(error.code))
            raise self.cell.rejection_error(Reason(error.code), error.detail, error.status) from None

    def _rejection(self, answer: Rejected, slo_s: float) -> ApiError:
        if answer.reason in _UNAVAILABLE:
            detail = f"No node that could serve the request is ready ({answer.reason}). See /nodes."
            return self.cell.rejection_error(answer.reason, detail, 503)
        detail = f"The request cannot be served within its {slo_s:g} s ({answer.reason})."
        error = self.cell.rejection_error(answer.reason, f"{detail} Ask again later, or raise x-slo-s.")
        if answer.reason is Reason.DEADLINE_CANNOT_BE_MET and answer.wait_s < 2 * self.cell.scenario.slot_s:
            error.headers["x-should-retry"] = "false"  # OpenAI's clients would ask twice more, in vain.
        return error


def _with_cap(body: InferenceRequest, fields: Json, cap: int) -> Json:
    """The ledger holds only if the engine stops at the cap. So a request that has none is given one."""
    if body.cap is None and body.cap_field:
        return fields | {body.cap_field: cap}
    if body.endpoint == "completions" and fields.get("max_tokens") is None:
        return fields | {"max_tokens": fields["max_completion_tokens"]}  # vLLM knows that name only in chats.
    return fields


def _node_lost() -> ApiError:
    return ApiError(502, Reason.NODE_LOST, "The node failed while it was answering. Ask again.")


def _wait_header(answer: Assigned | Rejected) -> dict[str, str]:
    return {"x-tpmppo-wait-s": f"{answer.wait_s:.4f}"}
