"""The path of one request under `/v1/`. `Proxy.serve` has the steps that docs/architecture.md lists."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from urllib.parse import quote

from starlette.types import Scope

from controller.api.defaults import Defaults
from controller.api.openai.first_token import FirstTokenWatch
from controller.api.openai.headers import claims_of
from controller.api.openai.shedding import LoadShedder
from controller.api.openai.sizing import Sizer
from controller.api.openai.targets import StoredResponse, Target, Targets
from controller.state.batching import STATIC_DEFAULT_CAP
from controller.state.cell import CellState
from controller.state.nodes import RegisteredNode
from controller.state.prefixes import NO_PREFIX, Prefix
from controller.state.requests import State, TrackedRequest
from tpmppo.model.progress import Progress
from tpmppo.model.scenario import MAX_TOKENS
from tpmppo.protocol.base import dump_json
from tpmppo.protocol.endpoints import InferenceRequest
from tpmppo.protocol.generate import outcome_of_error
from tpmppo.protocol.internal import ENGINE_BUSY, ENGINE_SILENT, Report, Write
from tpmppo.protocol.schedule import Reason
from tpmppo.service.errors import ApiError
from tpmppo.service.gate import KEY_OWNER
from tpmppo.service.streaming import Reply
from tpmppo.service.tracing import FIRST_BYTE_S, REQUEST_ID, trace_headers

# A request that has made two engines fail may be the cause, so it is kept from a third.
MOST_ENGINE_FAILURES = 2
# An engine may never have room for it. With their back-off, so many refusals take a minute or more.
MOST_REFUSALS = 32
# Rejections that mean that nodes are missing, and not that they are full.
_UNAVAILABLE = Reason.NO_READY_NODE, Reason.UNREACHABLE, Reason.DOES_NOT_FIT, Reason.SHUTTING_DOWN

log = logging.getLogger(__name__)


@dataclass
class Proxy:
    cell: CellState
    targets: Targets
    sizer: Sizer
    shedder: LoadShedder
    defaults: Defaults
    on_invalid: Callable[[TrackedRequest], None]

    async def serve(self, body: InferenceRequest, scope: Scope, reply: Reply) -> None:
        """The whole life of one request. It is cancelled if the client leaves."""
        cell, sizer, arrived_s = self.cell, self.sizer, scope.get(FIRST_BYTE_S) or self.cell.clock()

        # 1. Read who asks, and within which limits.
        spec = self.defaults.spec(claims_of(scope, body), key_owner := scope.get(KEY_OWNER))
        body.trace = trace_headers(scope, body.request_id)
        request = TrackedRequest(spec, arrived_s, proxied=True, public_id=body.trace[REQUEST_ID])

        with self._counting_early_end(request):
            # 2. Find the nodes that may serve it.
            target = await self.targets.find(body, spec.tenant, keyed=bool(key_owner))
            if (body.cap or 0) < 0 and body.cap_field and target.has_open_caps:
                body = body.uncapped()

            # 3. Estimate its size, and how much of its prompt no node has cached.
            estimate, wanted_cap = sizer.estimate(body, target), sizer.wanted_cap(body, target)
            request.prefix, request.wanted = _prefix(body, target), target.wanted
            uncached = 1 - request.prefix.share(cell.nodes.most_cached_blocks(request.prefix))
            spec = request.spec = spec._replace(
                prompt_tokens=tuple(estimate.tokens) * body.sequences_per_prompt,
                max_output_tokens=wanted_cap or MAX_TOKENS,
                open_cap=wanted_cap is None,
                model=target.model,
                nodes=target.nodes,
            )
            size = spec, round(uncached * sum(estimate.tokens))

            # 4. Shed it if a request as large has just been rejected.
            if self.shedder.sheds(*size):
                raise cell.rejection_error(Reason.NO_CAPACITY, "The cell is full. Ask again later.")

            # 5. Settle its size and its cap.
            tokens, cap = await sizer.settle(body, target, estimate.tokens, spec.limits, uncached)
        slo_s = cell.one_deadline_s(spec.limits, tokens[0], cap)
        request.spec = spec._replace(prompt_tokens=tokens, max_output_tokens=cap, slo_s=slo_s)
        stored = StoredResponse(tokens[0] + min(cap, STATIC_DEFAULT_CAP), spec.tenant)  # A guess, for now.
        reply.on_output = partial(self.targets.remember, body, stored)
        reply.is_queued = lambda: request.state is State.WAITING
        if body.stream:
            watch = FirstTokenWatch(cell, request, reply, reply.on_output)
            reply.on_waiting, reply.on_output = watch.tick, watch.output

        # 6. Queue it, and wait for the scheduler's decision.
        cell.submit(request)
        reply.headers = {REQUEST_ID: request.public_id} | cell.tenants.headers(spec.tenant)
        with self._ending_unanswered(request):
            await request.settled.wait()
            if request.rejected_for is Reason.NO_CAPACITY:
                self.shedder.rejected(*size, request.wait_s)
            elif not request.rejected_for:
                self.shedder.placed(*size)

            # 7. Run it on its node, which writes the stream to the client.
            report = await self._run(request, sizer.capped(body, cap), target, reply, stored)

        # 8. Send the end of the answer, count the request, and learn from its usage.
        request.add_transit(report.record, cell.clock())
        try:
            await reply.end(report.unsent, streamed=body.stream)
        finally:
            cell.end_by_report(request, report)
        if usage := report.usage:
            stored.tokens = usage.total_tokens
            sizer.learn(body, target, estimate, usage.input_tokens)

    async def _run(
        self,
        request: TrackedRequest,
        body: InferenceRequest,
        target: Target,
        reply: Reply,
        stored: StoredResponse,
    ) -> Report:
        """If the node fails or refuses it before the client has any output, the request is queued again."""
        failure, engine_failures, request_id, headers = None, 0, request.public_id, reply.headers
        while not request.rejected_for:
            node, progress = request.node, request.progress
            assert node and progress  # noqa: PT018
            stored.node = node.name
            reply.headers = headers | {"x-tpmppo-node": quote(node.server)} | _decision_headers(request)
            try:
                report = await _run_on(node, progress, body, target, reply.write)
                request.withdrawn = False  # Its answer came first.
                return report
            except ApiError as error:
                if error.blames_the_request:
                    raise
                if request.withdrawn:
                    log.info("Request %s moves from node %r, which is silent", request_id, node.name)
                elif error.code != ENGINE_BUSY:
                    log.warning("Request %s failed on node %r: %s", request_id, node.name, error)
                # Only an engine's error means anything to this client. The others are the cell's own.
                failure = (
                    error if error.code in ("engine_failed", ENGINE_BUSY, ENGINE_SILENT) else _node_lost()
                )
                engine_failures += error.code == "engine_failed"
                tried_enough = engine_failures == MOST_ENGINE_FAILURES or request.refusals >= MOST_REFUSALS
                if reply.has_output or tried_enough or error.code == ENGINE_SILENT:
                    raise failure from None
                self.cell.retry(request, error)
            await request.settled.wait()
        reply.headers = headers | _decision_headers(request)
        if failure and failure.code == ENGINE_BUSY:
            raise failure
        if request.rejected_for is not Reason.NODE_LOST:
            raise self._rejection(request, request.rejected_for)
        log.warning("Request %s lost its node, and no other could take it", request_id)
        raise failure or _node_lost()

    @contextmanager
    def _counting_early_end(self, request: TrackedRequest) -> Iterator[None]:
        """Count a request that is rejected or left before it is queued. An invalid one is only logged."""
        try:
            yield
        except ApiError as error:
            if error.status not in (429, 503):
                request.error_code = error.code
                self.on_invalid(request)
                raise
            self.cell.count_early_end(request, Reason(error.code))
            raise self.cell.rejection_error(Reason(error.code), error.detail, error.status) from None
        except asyncio.CancelledError:
            self.cell.count_early_end(request, None)
            raise

    @contextmanager
    def _ending_unanswered(self, request: TrackedRequest) -> Iterator[None]:
        """If the block raises, count the request as failed or cancelled. A rejected one has been."""
        try:
            yield
        except Exception as error:
            request.error_code = error.code if isinstance(error, ApiError) else "internal_error"
            self.cell.fail(request, outcome_of_error(request.error_code))
            raise
        except BaseException:
            self.cell.cancel(request)
            raise

    def _rejection(self, request: TrackedRequest, reason: Reason) -> ApiError:
        if reason in _UNAVAILABLE:
            detail = f"No node that could serve the request is ready ({reason}). See /nodes."
            return self.cell.rejection_error(reason, detail, 503)
        if request.spec.patient:
            detail = f"The cell had no room for the request in {request.wait_s:.1f} s. Ask again later."
            return self.cell.rejection_error(reason, detail)
        detail = f"The request cannot be served within its limits, {request.spec.limits} ({reason}). "
        detail += "Raise" if reason is Reason.DEADLINE_CANNOT_BE_MET else "Ask again later, raise"
        detail += " x-slo-s, x-slo-ttft-ms or x-slo-tpot-ms, or send x-slo-on-miss: wait."
        error = self.cell.rejection_error(reason, detail)
        if reason is Reason.DEADLINE_CANNOT_BE_MET and request.wait_s < 2 * self.cell.description.slot_s:
            error.headers["x-should-retry"] = "false"  # OpenAI's clients would ask twice more, in vain.
        return error


def _run_on(
    node: RegisteredNode, progress: Progress, body: InferenceRequest, target: Target, write: Write
) -> Awaitable[Report]:
    """The engine gets its own name for the model, and the answer to an alias carries the alias."""
    body = target.body_for(node, body)
    if not target.alias:
        return node.api.run(progress, body, write)

    async def renamed() -> Report:
        rename = target.renaming(node)
        report = await node.api.run(progress, body, lambda events: write(rename(events)))
        report.unsent = rename(report.unsent)
        return report

    return renamed()


def _prefix(body: InferenceRequest, target: Target) -> Prefix:
    """Only a request with one prompt has one, and only if all of that prompt is in its text or token ids."""
    if len(body.prompts) != 1 or target.history_tokens or body.has_media or body.embeds:
        return NO_PREFIX
    [prompt], context = body.prompts, (target.model, body.template_inputs, str(body.sent.get("cache_salt")))
    if body.turns:
        return Prefix.of_text(context, *filter(None, body.chat_parts))
    return Prefix.of_text(context, prompt if isinstance(prompt, str) else dump_json(prompt))


def _node_lost() -> ApiError:
    return ApiError(502, Reason.NODE_LOST, "The node failed while it was answering. Ask again.")


def _decision_headers(request: TrackedRequest) -> dict[str, str]:
    headers = {"x-tpmppo-wait-s": f"{request.wait_s:.4f}"}
    return headers | {"x-tpmppo-fallback": "true"} if request.by_fallback else headers
