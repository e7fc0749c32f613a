"""One request under `/v1/`: size it, schedule it, and pass its node's answer on."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from urllib.parse import quote

from fastapi import Request

from controller.api.openai.limits import stated_limits
from controller.api.openai.shedding import LoadShedder, RequestSize
from controller.api.openai.sizing import STATIC_DEFAULT_CAP, PromptEstimate, Sizer
from controller.api.openai.targets import StoredResponse, Target, Targets
from controller.node_api import ApiOf
from controller.state.cell import CellState, Dispatch
from controller.state.prefixes import Prefix
from controller.state.requests import Ask, State, TrackedRequest
from tpmppo.model.outcome import Limits
from tpmppo.model.scenario import MAX_TOKENS
from tpmppo.protocol.inference import InferenceRequest, Json, dump_json
from tpmppo.protocol.internal import Completion, Usage
from tpmppo.protocol.schedule import Assigned, Reason, Rejected
from tpmppo.service.errors import ApiError
from tpmppo.service.streaming import Reply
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
    api_of: ApiOf
    targets: Targets
    sizer: Sizer
    shedder: LoadShedder
    default_limits: Limits

    async def serve(self, body: InferenceRequest, http: Request, reply: Reply) -> None:
        """The whole life of one request. It is cancelled if the client leaves."""
        cell, arrived_s = self.cell, self.cell.clock()
        limits = stated_limits(http.scope) or self.default_limits
        trace = trace_headers(http.scope, body.request_id)

        # 1. Find the nodes that may answer it.
        with self._counting_rejections(None):
            target = await self.targets.find(body)
        fields = target.addressed(await http.json())

        # 2. Estimate its size and its cached part, and shed it if one like it has just been rejected.
        estimate, prefix = self.sizer.estimate(body, target), _prefix(body, fields, target)
        uncached = 1 - prefix.share(cell.nodes.most_cached_blocks(prefix))
        sequences, wanted_cap = estimate.tokens * body.sequences_per_prompt, self.sizer.wanted_cap(body)
        kind, total = (target.model, len(sequences)), sum(estimate.tokens)
        size = RequestSize(kind, total, round(uncached * total), wanted_cap or MAX_TOKENS, limits)
        with self._counting_rejections(Ask(arrived_s, sequences, wanted_cap, limits, prefix)):
            if self.shedder.sheds(size):
                raise cell.rejection_error(Reason.NO_CAPACITY, "The cell is full. Ask again later.")

            # 3. Settle its size and its cap, and queue it.
            tokens, cap = await self.sizer.settle(body, fields, target, estimate.tokens, limits, uncached)
        stored = StoredResponse(tokens[0] + min(cap, STATIC_DEFAULT_CAP))  # until the true count is reported
        outgoing = Outgoing(body, self.sizer.capped(body, fields, cap), trace, target, estimate, stored)
        user_id = (body.user or (http.client.host if http.client else ""))[:256]
        slo_s = cell.one_deadline_s(limits, tokens[0], cap)
        request = TrackedRequest(user_id, tokens, cap, limits, slo_s, arrived_s, target.links, proxied=True)
        request.on_usage, request.prefix, request.open_cap = outgoing.learn, prefix, wanted_cap is None
        reply.on_start = partial(self._answer_starts, outgoing, request)
        cell.submit(request)

        failure, engine_failures = _node_lost(), 0
        try:
            # 4. Wait for a ticket, send the request to that node, and pass its output on.
            while isinstance(answer := await request.wait_for_answer(), Assigned):
                dispatch = request.dispatch
                assert dispatch is not None
                self.shedder.placed(size)
                error = await self._attempt(outgoing, answer, dispatch, request, reply)
                if reply.finished:
                    return

                # 5. The node failed. Try another, unless the client already has a part of the output.
                log.warning("Request %s failed on node %r: %s", trace[REQUEST_ID], answer.node, error)
                # Only an engine's error means anything to this client. The others are the cell's own.
                failure = error if error.code == "engine_failed" else _node_lost()
                engine_failures += failure is error
                given_up = engine_failures == MOST_ENGINE_FAILURES or request.state is State.ENDED
                if given_up or reply.started:
                    raise failure
                if dispatch.carried and (error.status == 409 or error.code == Reason.UNREACHABLE):
                    cell.announcement_failed(dispatch, refused=error.status == 409)
                if request.state is not State.WAITING:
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
        raise self._rejection(answer, limits)

    async def _attempt(
        self,
        outgoing: Outgoing,
        assigned: Assigned,
        dispatch: Dispatch,
        request: TrackedRequest,
        reply: Reply,
    ) -> ApiError:
        """Try one node. Returns why `reply` is unfinished, if it is. Raises if the request is invalid."""
        outgoing.stored.node, trace = assigned.node, outgoing.trace
        reply.headers = {REQUEST_ID: trace[REQUEST_ID], "x-tpmppo-node": quote(assigned.node)}
        reply.headers |= _wait_header(assigned)
        announcement = dispatch.announcement if dispatch.carried else None
        call = Completion(assigned.ticket, outgoing.body.endpoint, outgoing.fields, trace, announcement)
        try:
            await first_of(self.api_of(dispatch.node).complete(call, reply), request.node_lost.wait())
        except ApiError as error:
            if error.blames_the_request:
                raise
            return error
        return _node_lost()

    def _answer_starts(self, outgoing: Outgoing, request: TrackedRequest, start: bytes) -> None:
        self.cell.first_token(request)
        if outgoing.body.endpoint == "responses":
            self.targets.remember_response(start, outgoing.stored)

    @contextmanager
    def _counting_rejections(self, ask: Ask | None) -> Iterator[None]:
        """Count a request that is rejected before it is queued. An invalid one is not counted."""
        try:
            yield
        except ApiError as error:
            if error.status not in (429, 503):
                raise
            self.cell.count_early_rejection(Reason(error.code), ask)
            raise self.cell.rejection_error(Reason(error.code), error.detail, error.status) from None

    def _rejection(self, answer: Rejected, limits: Limits) -> ApiError:
        if answer.reason in _UNAVAILABLE:
            detail = f"No node that could serve the request is ready ({answer.reason}). See /nodes."
            return self.cell.rejection_error(answer.reason, detail, 503)
        detail = f"The request cannot be served within its limits, {limits} ({answer.reason}). "
        detail += "Ask again later, or raise x-slo-s, x-slo-ttft-ms or x-slo-tpot-ms."
        error = self.cell.rejection_error(answer.reason, detail)
        if answer.reason is Reason.DEADLINE_CANNOT_BE_MET and answer.wait_s < 2 * self.cell.scenario.slot_s:
            error.headers["x-should-retry"] = "false"  # OpenAI's clients would ask twice more, in vain.
        return error


def _prefix(body: InferenceRequest, fields: Json, target: Target) -> Prefix:
    """Of a request with one prompt, all of which is in its text or token ids."""
    if len(body.prompts) != 1 or target.history_tokens or body.has_media:
        return Prefix()
    [prompt], context = body.prompts, (target.model, body.template_inputs, str(fields.get("cache_salt")))
    if body.turns:
        return Prefix.of_text(context, *filter(None, body.chat_parts))
    return Prefix.of_text(context, prompt if isinstance(prompt, str) else dump_json(prompt))


def _node_lost() -> ApiError:
    return ApiError(502, Reason.NODE_LOST, "The node failed while it was answering. Ask again.")


def _wait_header(answer: Assigned | Rejected) -> dict[str, str]:
    return {"x-tpmppo-wait-s": f"{answer.wait_s:.4f}"}
