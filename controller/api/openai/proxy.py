"""One request to the OpenAI API: size it, schedule it, and pass its node's answer on."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import quote

from fastapi import Request

from controller.api.openai.schemas import OpenAiRequest
from controller.api.openai.shedding import LoadShedder, RequestSize
from controller.api.token_counting import TokenCounter
from controller.state.cell import CellState
from controller.state.nodes import RegisteredNode
from controller.state.requests import State, TrackedRequest
from tpmppo.model.channel import WIRED
from tpmppo.protocol.internal import COMPLETE_PATH, Completion
from tpmppo.protocol.schedule import Assigned, Reason, Rejected
from tpmppo.service.client import NETWORK_ERRORS, HttpAnswer, HttpClient
from tpmppo.service.errors import ApiError
from tpmppo.service.streaming import EVENT_END, Reply, whole_events
from tpmppo.service.tasks import first_of

_NODE_LOST = 502, Reason.NODE_LOST, "The node failed while it was answering. Ask again."


@dataclass
class Proxy:
    """The defaults are for a request that does not say."""

    cell: CellState
    client: HttpClient
    counter: TokenCounter
    default_slo_s: float
    default_max_tokens: int
    shedder: LoadShedder

    async def serve(self, body: OpenAiRequest, http: Request, slo_s: float | None, reply: Reply) -> None:
        """The whole life of one request. It is cancelled if the client leaves."""
        cell, arrived_s, slo_s = self.cell, self.cell.clock(), slo_s or self.default_slo_s

        # 1. Find the nodes that have its model. An unknown name means any node.
        ready = cell.nodes.ready(arrived_s)
        named = [node for node in ready if node.heartbeat.model == body.model]
        nodes = named or ready

        # 2. Shed it, if one like it has just been rejected.
        unit, length = body.prompt_size()
        kind = body.model if named else None, unit
        size = RequestSize(kind, length, body.own_cap or self.default_max_tokens, slo_s)
        if self.shedder.sheds(size):
            raise self._early_rejection(Reason.NO_CAPACITY, "The cell is at its capacity. Ask again later.")

        # 3. Count its prompt, settle its cap, and queue it.
        input_tokens = await self._count(nodes, body)
        cap = self._cap(body.own_cap, input_tokens, nodes)
        user_id = (body.user or (http.client.host if http.client else ""))[:256]
        links = {node.name: WIRED for node in nodes} if len(nodes) < len(ready) else None
        request = TrackedRequest(user_id, max(input_tokens, 1), cap, slo_s, arrived_s, links, proxied=True)
        cell.submit(request)

        try:
            # 4. Wait for a ticket, send the request to that node, and pass its answer on.
            while isinstance(answer := await request.wait_for_answer(), Assigned):
                self.shedder.placed(size)
                completion = Completion(ticket=answer.ticket, endpoint=body.endpoint, body=body.with_cap(cap))
                with suppress(*NETWORK_ERRORS):
                    await first_of(self._forward(completion, answer, reply), request.node_lost.wait())
                if reply.finished:
                    return None

                # 5. The node failed. Try another, unless the client already has a part of the answer.
                if reply.started.is_set():
                    event = json.dumps(ApiError(*_NODE_LOST).openai_body()).encode()
                    return await reply.write(b"data: " + event + EVENT_END, last=True)
                if request.state is State.ENDED:
                    raise ApiError(*_NODE_LOST)
                cell.retry(request)
        finally:
            cell.abandon(request)

        # 6. It was rejected.
        if answer.reason is Reason.NO_CAPACITY:
            self.shedder.rejected(size)
        raise self._rejection(answer, slo_s)

    async def _count(self, nodes: Sequence[RegisteredNode], body: OpenAiRequest) -> int:
        try:
            return await self.counter.count(nodes, body.to_count())
        except ApiError as error:
            if error.blames_the_request:
                raise
            raise self._early_rejection(Reason(error.code), error.detail) from None

    def _cap(self, own: int | None, input_tokens: int, nodes: Sequence[RegisteredNode]) -> int:
        """The default shrinks to fit the context; a cap that the client set is never clipped."""
        rooms = [node.heartbeat.memory.longest_request_tokens for node in nodes if node.heartbeat.memory]
        if not rooms:
            return own or self.default_max_tokens
        if input_tokens + (own or 1) > max(rooms):
            detail = f"The prompt's {input_tokens} tokens and {own or 1} of output exceed the {max(rooms)} "
            detail += "that a request may have. Shorten the prompt, or lower max_tokens."
            raise ApiError(400, "context_length_exceeded", detail)
        return own or min(self.default_max_tokens, max(rooms) - input_tokens)

    async def _forward(self, completion: Completion, assigned: Assigned, reply: Reply) -> None:
        """Leaves `reply` unfinished if the node is at fault."""
        reply.headers = _headers(assigned) | {"x-tpmppo-node": quote(assigned.node)}
        url, body = assigned.node_url + COMPLETE_PATH, completion.model_dump_json().encode()
        async with self.client.open(url, body) as response:
            if response.content_type == "text/event-stream":
                async for events in whole_events(response.content.iter_any()):
                    await reply.write(events)
                await reply.write(b"", last=True)
            elif (answer := HttpAnswer(response.status, await response.read())).ok:
                await reply.write_json(answer.body)
            elif (error := answer.error()).blames_the_request:
                raise error

    def _early_rejection(self, reason: Reason, detail: str) -> ApiError:
        self.cell.count_early_rejection(reason)
        return self.cell.rejection_error(reason, detail)

    def _rejection(self, answer: Rejected, slo_s: float) -> ApiError:
        detail = f"The request cannot be served within its {slo_s:g} s ({answer.reason})."
        error = self.cell.rejection_error(answer.reason, f"{detail} Ask again later, or raise x-slo-s.")
        error.headers |= _headers(answer)
        if answer.reason is Reason.DEADLINE_CANNOT_BE_MET and answer.wait_s < 2 * self.cell.scenario.slot_s:
            error.headers["x-should-retry"] = "false"  # OpenAI's clients would ask twice more, in vain.
        return error


def _headers(answer: Assigned | Rejected) -> dict[str, str]:
    return {"x-request-id": answer.request_id, "x-tpmppo-wait-s": f"{answer.wait_s:.4f}"}
