"""Answering a client while the work goes on: passing on a stream, and noticing that the client has left."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from fastapi import Request, Response
from starlette.types import Receive, Scope, Send

from tpmppo.service.errors import ApiError
from tpmppo.service.gate import OUTER_SEND
from tpmppo.service.tasks import first_of

T = TypeVar("T")

EVENT_END = b"\n\n"
# How long writes may be blocked, summed over a stream. They block only once the sockets' buffers are full.
SLOW_READER_TIMEOUT_S = 3.0
_SLOW_READER_SAMPLES = 6
_STREAM_HEADERS = {"content-type": "text/event-stream; charset=utf-8", "cache-control": "no-cache"}


async def pass_on(
    read: Callable[[], Awaitable[bytes]],
    write: Callable[[bytes], Awaitable[None]],
    keep: Callable[[bytes], bytes] = bytes,
) -> None:
    """Write what `keep` leaves of a stream, in whole server-sent events, so that an error event can follow.

    This runs for every token, so it has no generator, and usually copies nothing.
    """
    partial = b""
    while events := await read():
        if partial or not events.endswith(EVENT_END):
            events, end, partial = (partial + events).rpartition(EVENT_END)
            events += end
        if events := keep(events):
            await write(events)


class Reply:
    """The answer to one client, as a stream or whole.

    Nothing is sent before the first write, so a failure up to then can still be a plain HTTP error.
    `on_start` is shown what that write brings. `send_body` may skip middleware that reads only headers.
    """

    def __init__(self, send: Send, send_body: Send | None = None) -> None:
        self.headers: dict[str, str] = {}
        self.on_start: Callable[[bytes], None] | None = None
        self.started = self.finished = self._writing = False
        self._send, self._send_body = send, send_body or send

    async def write(self, events: bytes, *, last: bool = False) -> None:
        """Send whole server-sent events."""
        if not self.started:
            await self._start(_STREAM_HEADERS, events)
        self._writing, self.finished = True, last
        await self._send_body({"type": "http.response.body", "body": events, "more_body": not last})
        self._writing = False

    async def write_json(self, body: bytes) -> None:
        """Send an answer that is not streamed."""
        await self._start({"content-type": "application/json", "content-length": str(len(body))}, body)
        await self.write(body, last=True)

    async def wait_for_slow_reader(self) -> None:
        """Return once writes have been blocked for too long. It samples, so that no token needs a timer."""
        blocked = 0
        while blocked < _SLOW_READER_SAMPLES:
            await asyncio.sleep(SLOW_READER_TIMEOUT_S / _SLOW_READER_SAMPLES)
            blocked += self._writing

    async def _start(self, content_headers: dict[str, str], body: bytes) -> None:
        self.started = True
        if self.on_start:
            self.on_start(body)
        headers = [(k.encode(), v.encode("latin-1")) for k, v in (content_headers | self.headers).items()]
        await self._send({"type": "http.response.start", "status": 200, "headers": headers})


class ProxyResponse(Response):
    """A response that `serve` writes. `serve` is cancelled if the client leaves or reads too slowly.

    An ApiError becomes an HTTP error before the first write, and the stream's last event after it.
    """

    def __init__(self, serve: Callable[[Reply], Awaitable[None]]) -> None:
        super().__init__()
        self._serve = serve

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        reply = Reply(send, scope.get(OUTER_SEND))
        try:
            # The body has been read, so the next message can only be the disconnect.
            await first_of(self._serve(reply), receive(), reply.wait_for_slow_reader())
        except ApiError as error:
            if not reply.started:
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
