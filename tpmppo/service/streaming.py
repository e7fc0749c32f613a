"""Answering a client while the work goes on: passing on a stream, and noticing that the client has left."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from itertools import repeat
from typing import TypeVar

from fastapi import Response
from starlette.types import Receive, Scope, Send

from tpmppo.protocol.events import EventSplitter, has_data
from tpmppo.protocol.internal import Write
from tpmppo.service.errors import ApiError, stopping_error
from tpmppo.service.tasks import Interrupt

T = TypeVar("T")

# How long writes may be blocked, summed over a stream. They block only once the sockets' buffers are full.
SLOW_READER_TIMEOUT_S = 3.0
_SLOW_READER_SAMPLES = 6
_QUEUED_SAMPLE_S = 5.0  # Thousands may be queued, so those are looked at less often.
# Watch for a disconnect only after this delay, so that a quick answer needs no extra task.
_WATCH_AFTER_S = 0.02
_SHORT_STREAM_READS = 4  # A stream that ends within so many reads is not worth a task.
# In a scope: a function that sends a stream's chunk at once if it can, at a fraction of the cost of `send`.
WRITE_NOW = "tpmppo.write_now"
_STREAM_HEADERS = {"content-type": "text/event-stream; charset=utf-8", "cache-control": "no-cache"}


class ClientLeft(ApiError):
    """The client has closed its connection or stopped reading, so nobody gets this error."""

    def __init__(self) -> None:
        super().__init__(499, "client_left", "The client closed the connection.")


async def pass_on(
    read: Callable[[], Awaitable[bytes]], write: Write, keep: Callable[[bytes], bytes] = bytes
) -> bytes:
    """Write what `keep` leaves of a stream, and return whatever follows its last whole event.

    Only whole server-sent events are written, so that an error event can follow at any time.
    """
    splitter = EventSplitter()
    split = splitter.split

    async def pump(reads: Iterable[object]) -> bool:
        """Returns whether the stream has ended. This runs for every token, and usually copies nothing."""
        for _ in reads:
            if not (chunk := await read()):
                return True
            if (events := split(chunk)) and (events := keep(events)):
                await write(events)
        return False

    # A long stream moves to a task of its own, so that a token does not wake all of our callers too.
    if not await pump(range(_SHORT_STREAM_READS)):
        await asyncio.create_task(pump(repeat(None)))
    return bytes(splitter.rest)


class Reply:
    """The answer to one client, as a stream or whole.

    Nothing is sent before the first write, so a failure up to then can still be a plain HTTP error.
    Keep-alive comments start a stream, but are no output. `on_output` is called before the first output is
    sent, and `on_waiting` until then: twice a second, or less often while `is_queued`.
    """

    def __init__(self, send: Send, write_now: Callable[[bytes], bool] | None = None) -> None:
        self.headers: dict[str, str] = {}
        self.on_output: Callable[[bytes], None] | None = None
        self.on_waiting: Callable[[], Awaitable[None]] | None = None
        self.is_queued: Callable[[], bool] = lambda: False
        self.started = self.has_output = self._writing = False
        self._send, self._write_now = send, write_now

    async def write(self, events: bytes, *, last: bool = False) -> None:
        """Send whole server-sent events."""
        if not self.has_output:
            if last or has_data(events):
                if self.on_output:
                    self.on_output(events)
                self.has_output = True
            if not self.started:
                await self._start(_STREAM_HEADERS)
        elif events and not last and self._write_now and self._write_now(events):
            return
        self._writing = True
        await self._send({"type": "http.response.body", "body": events, "more_body": not last})
        self._writing = False

    async def end(self, rest: bytes, *, streamed: bool | None) -> None:
        """Send the last of a stream, or a whole answer in JSON."""
        if not streamed:
            await self._start({"content-type": "application/json", "content-length": str(len(rest))})
        await self.write(rest, last=True)

    async def wait_until_unread(self, receive: Receive) -> None:
        """Return once the client has left, or has blocked our writes for too long.

        Blocked writes are sampled, so that no token needs a timer.
        """
        blocked, sample_s = 0, SLOW_READER_TIMEOUT_S / _SLOW_READER_SAMPLES
        while blocked < _SLOW_READER_SAMPLES:
            with suppress(TimeoutError):
                async with asyncio.timeout(_QUEUED_SAMPLE_S if self.is_queued() else sample_s):
                    await receive()  # The body has been read, so this can only be the disconnect.
                    return
            blocked += self._writing
            if self.on_waiting and not self.has_output:
                await self.on_waiting()

    async def _start(self, content_headers: dict[str, str]) -> None:
        self.started = True
        headers = [(k.encode(), v.encode("latin-1")) for k, v in (content_headers | self.headers).items()]
        await self._send({"type": "http.response.start", "status": 200, "headers": headers})


class ProxyResponse(Response):
    """A response that `serve` writes. `serve` is cancelled if the client leaves or reads too slowly.

    An ApiError becomes an HTTP error before the first write. After it, `last_words` gives the stream's end.
    """

    def __init__(
        self, serve: Callable[[Reply], Awaitable[None]], last_words: Callable[[ApiError], bytes]
    ) -> None:
        self._serve, self._last_words, self.background = serve, last_words, None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        reply = Reply(send, scope.get(WRITE_NOW))
        try:
            with suppress(ClientLeft):
                await unless_client_leaves(lambda: reply.wait_until_unread(receive), self._answer(reply))
        except asyncio.CancelledError:  # The server is stopping. Before the first write, the gate answers.
            if not reply.started:
                raise
            await reply.write(self._last_words(stopping_error()), last=True)

    async def _answer(self, reply: Reply) -> None:
        try:
            await self._serve(reply)
        except ApiError as error:
            if not reply.started:
                error.headers = reply.headers | error.headers
                raise
            await reply.write(self._last_words(error), last=True)


async def unless_client_leaves(leaving: Callable[[], Awaitable[object]], work: Awaitable[T]) -> T:
    """The result of `work`. If `leaving` returns first, the work is cancelled and ClientLeft is raised."""
    watchers: list[asyncio.Future[object]] = []

    def watch() -> None:
        watchers.append(asyncio.ensure_future(leaving()))
        watchers[0].add_done_callback(lambda _: interrupt.throw(ClientLeft()))

    timer = asyncio.get_running_loop().call_later(_WATCH_AFTER_S, watch)
    try:
        async with Interrupt() as interrupt:
            return await work
    finally:
        timer.cancel()
        for watcher in watchers:
            watcher.cancel()
