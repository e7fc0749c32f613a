"""One OpenAI request's way through the cell: wait for a node, move if it fails, pass on the answer."""

import asyncio
import json
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from urllib.parse import quote

import httpx
from fastapi import Response
from starlette.types import Receive, Scope, Send

from controller.call import Call, Stage
from controller.cell import Cell
from tpmppo.protocol.internal import COMPLETE_PATH, Completion
from tpmppo.protocol.schedule import Assigned, Reason, Rejected
from tpmppo.service.problems import Refusal, refusal_from
from tpmppo.service.tasks import first_of

STALLED_READER_S = 3.0
_EVENT_END = b"\n\n"
_NODE_FAILED = Refusal(502, Reason.NODE_LOST, "The node failed while it was answering. Ask again.")


def rejection(reason: Reason, detail: str, headers: dict[str, str], status: int = 429) -> Refusal:
    return Refusal(status, reason, detail, headers | {"x-tpmppo-reason": reason})


class Relay(Response):
    """A response that does its work as it is sent, so that one scope holds the call from start to end."""

    def __init__(
        self,
        cell: Cell,
        client: httpx.AsyncClient,
        call: Call,
        completion: Completion,
        on_answer: Callable[[Assigned | Rejected], None],
    ) -> None:
        super().__init__()
        self._cell, self._client, self._call, self._completion = cell, client, call, completion
        self._answers: asyncio.Queue[Assigned | Rejected] = asyncio.Queue()
        self._lost = asyncio.Event()
        self._streaming = self._finished = False

        def answered(answer: Assigned | Rejected) -> None:
            on_answer(answer)
            self._answers.put_nowait(answer)

        call.on_answer, call.on_lost = answered, self._lost.set

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            self._cell.submit(self._call)
        except Refusal as refusal:
            raise rejection(
                Reason(refusal.code), refusal.detail, self._cell.retry_after, refusal.status
            ) from None
        try:
            with suppress(TimeoutError):
                # The body has been read, so the next message can only be the client's leaving.
                await first_of(self._serve(send), receive())
        finally:
            self._cell.abandon(self._call)

    async def _serve(self, send: Send) -> None:
        while isinstance(answer := await self._answers.get(), Assigned):
            with suppress(httpx.HTTPError):
                await first_of(self._forward(answer, send), self._lost.wait())
            if self._finished:
                return
            if self._streaming:
                await _send_body(
                    send, b"data: " + json.dumps(_NODE_FAILED.openai_body()).encode() + _EVENT_END
                )
                await _send_body(send, b"", more=False)
                return
            if self._call.stage is Stage.ENDED:
                raise _NODE_FAILED
            self._lost.clear()
            self._cell.move(self._call)
        headers = self._cell.retry_after | _headers_of(answer)
        if answer.reason is Reason.DEADLINE_CANNOT_BE_MET and answer.wait_s < 2 * self._cell.scenario.slot_s:
            headers["x-should-retry"] = "false"  # OpenAI's clients would ask twice more, in vain.
        detail = f"The request cannot be served within its {self._call.slo_s:g} s ({answer.reason})."
        raise rejection(answer.reason, f"{detail} Ask again later, or raise x-slo-s.", headers)

    async def _forward(self, assigned: Assigned, send: Send) -> None:
        """Returns with nothing sent if the node is at fault, so that another may try."""
        body = self._completion.model_dump() | {"ticket": assigned.ticket}
        async with self._client.stream("POST", assigned.node_url + COMPLETE_PATH, json=body) as answer:
            kind = answer.headers.get("content-type", "application/json")
            headers = {"content-type": kind, "x-tpmppo-node": quote(assigned.node)} | _headers_of(assigned)
            if not answer.is_success:
                await answer.aread()
                if (refusal := refusal_from(answer)).blames_the_request:
                    raise Refusal(400, refusal.code, refusal.detail)
            elif kind.startswith("text/event-stream"):
                async for events in whole_events(answer.aiter_bytes()):
                    if not self._streaming:
                        self._streaming = True
                        await _send_start(send, headers | {"cache-control": "no-cache"})
                    await _send_body(send, events)
                if self._streaming:
                    self._finished = True
                    await _send_body(send, b"", more=False)
            else:
                content = await answer.aread()
                self._finished = True
                await _send_start(send, headers | {"content-length": str(len(content))})
                await _send_body(send, content, more=False)


async def whole_events(chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    """Regroups bytes into whole server-sent events, so that an error event can follow at any point."""
    partial = b""
    async for chunk in chunks:
        events, end, partial = (partial + chunk).rpartition(_EVENT_END)
        if end:
            yield events + end
    if partial:
        yield partial


def _headers_of(answer: Assigned | Rejected) -> dict[str, str]:
    return {"x-request-id": answer.request_id, "x-tpmppo-wait-s": f"{answer.wait_s:.4f}"}


async def _send_start(send: Send, headers: dict[str, str]) -> None:
    raw_headers = [(name.encode(), value.encode()) for name, value in headers.items()]
    await send({"type": "http.response.start", "status": 200, "headers": raw_headers})


async def _send_body(send: Send, body: bytes, *, more: bool = True) -> None:
    async with asyncio.timeout(STALLED_READER_S):
        await send({"type": "http.response.body", "body": body, "more_body": more})
