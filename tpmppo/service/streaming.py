"""Answering a client while the work goes on: passing on a stream, and noticing that the client has left."""

import asyncio
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable
from typing import TypeVar

from fastapi import Request, Response
from starlette.types import Receive, Scope, Send

from tpmppo.service.errors import ApiError
from tpmppo.service.tasks import first_of

T = TypeVar("T")

EVENT_END = b"\n\n"
# How long writes may be blocked, summed over a stream. They block only once the sockets' buffers are full.
SLOW_READER_TIMEOUT_S = 3.0
_SLOW_READER_SAMPLES = 6
_STREAM_HEADERS = {"content-type": "text/event-stream; charset=utf-8", "cache-control": "no-cache"}


async def whole_events(chunks: AsyncIterable[bytes]) -> AsyncIterator[bytes]:
    """Regroup bytes into whole server-sent events, so that an error event can follow at any point."""
    partial = b""
    async for chunk in chunks:
        events, end, partial = (partial + chunk).rpartition(EVENT_END)
        if end:
            yield events + end


class Reply:
    """The answer to one client, as a stream or whole.

    Nothing is sent before the first write, so a failure up to then can still be a plain HTTP error.
    `on_start` is shown what that write brings.
    """

    def __init__(self, send: Send) -> None:
        self.headers: dict[str, str] = {}
        self.on_start: Callable[[bytes], None] | None = None
        self.started = asyncio.Event()
        self.finished = self._writing = False
        self._send = send

    async def write(self, events: bytes, *, last: bool = False) -> None:
        """Send whole server-sent events."""
        await self._write(_STREAM_HEADERS, events, last)

    async def write_json(self, body: bytes) -> None:
        """Send an answer that is not streamed."""
        await self._write({"content-type": "application/json", "content-length": str(len(body))}, body, True)

    async def wait_for_slow_reader(self) -> None:
        """Return once writes have been blocked for too long. It samples, so that no token needs a timer."""
        await self.started.wait()
        blocked = 0
        while blocked < _SLOW_READER_SAMPLES:
            await asyncio.sleep(SLOW_READER_TIMEOUT_S / _SLOW_READER_SAMPLES)
            blocked += self._writing

    async def _write(self, content_headers: dict[str, str], body: bytes, last: bool) -> None:
        if not self.started.is_set():
            self.started.set()
            if self.on_start:
                self.on_start(body)
            headers = [(k.encode(), v.encode("latin-1")) for k, v in (content_headers | self.headers).items()]
            await self._send({"type": "http.response.start", "status": 200, "headers": headers})
        self._writing, self.finished = True, last
        await self._send({"type": "http.response.body", "body": body, "more_body": not last})
        self._writing = False


class ProxyResponse(Response):
    """A response that `serve` writes. `serve` is cancelled if the client leaves or reads too slowly.

    An ApiError becomes an HTTP error before the first write, and the stream's last event after it.
    """

    def __init__(self, serve: Callable[[Reply], Awaitable[None]]) -> None:
        super().__init__()
        self._serve = serve

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        reply = Reply(send)
        try:
            # The body has been read, so the next message can only be the disconnect.
            await first_of(self._serve(reply), receive(), reply.wait_for_slow_reader())
        except ApiError as error:
            if not reply.started.is_set():
                error.headers = reply.headers | error.headers
                raise
            await first_of(reply.write(error.event(scope), last=True), reply.wait_for_slow_reader())


async def unless_client_leaves(request: Request, awaitable: Awaitable[T]) -> T:
    """The awaitable's result. If the client leaves first, it is cancelled and the route ends."""
    result = asyncio.ensure_future(awaitable)
    await first_of(result, request.receive())
    if result.cancelled():
        raise ApiError(499, "client_left", "The client closed the connection.")
    return result.result()
