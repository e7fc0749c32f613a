"""A client for streamed chats that is much lighter than what it measures. Loopback only."""

import asyncio
import itertools
import json
import random
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import NamedTuple
from urllib.parse import urlsplit

import httptools

from edge_node.engines.emulated.lengths import length_marker
from harness.cell import LOOPBACK

PROMPT_CHARACTERS = 400
_SEEDS = itertools.count()


class Answer(NamedTuple):
    """A whole answer. `reads` counts the socket reads that brought it."""

    seconds: float
    tokens: int
    reads: int


class NotAnswered(Exception):
    """The request was rejected, or its stream is not whole."""


class Connection(asyncio.Protocol):
    """A keep-alive connection that carries one chat at a time. `on_*` are the HTTP parser's callbacks."""

    def __init__(self, model: str) -> None:
        self._model, self._parser = model, httptools.HttpResponseParser(self)
        self._ended: asyncio.Future[float] | None = None

    async def chat(self, tokens: int) -> Answer:
        """A chat with a new prompt and no cap, whose answer has this many tokens."""
        request = _request(self._model, tokens)
        self._body, self._reads = list[bytes](), 0
        self._ended = asyncio.get_running_loop().create_future()
        started_s = time.perf_counter()
        self._transport.write(request)
        seconds, body = await self._ended - started_s, b"".join(self._body)
        if body.count(b'"delta"') != tokens or not body.endswith(b"data: [DONE]\n\n"):
            raise NotAnswered(f"Status {self._parser.get_status_code()}, ending in {body[-300:]!r}")
        return Answer(seconds, tokens, self._reads)

    def connection_made(self, transport: asyncio.Transport) -> None:
        self._transport = transport

    def connection_lost(self, error: Exception | None) -> None:
        if self._ended and not self._ended.done():
            self._ended.set_exception(ConnectionError("The server closed the connection in mid-answer."))

    def data_received(self, data: bytes) -> None:
        self._reads += 1
        self._parser.feed_data(data)

    def on_body(self, body: bytes) -> None:
        self._body.append(body)

    def on_message_complete(self) -> None:
        if not self._ended.done():
            self._ended.set_result(time.perf_counter())


@asynccontextmanager
async def connections(urls: list[str], model: str, count: int) -> AsyncIterator[list[Connection]]:
    """Open `count` connections, spread round-robin over the URLs."""
    loop, ports = asyncio.get_running_loop(), itertools.cycle(urlsplit(url).port for url in urls)
    opened = [
        await loop.create_connection(lambda: Connection(model), LOOPBACK, next(ports)) for _ in range(count)
    ]
    try:
        yield [connection for _, connection in opened]
    finally:
        for transport, _ in opened:
            transport.close()


def _request(model: str, tokens: int) -> bytes:
    prompt = random.Random(next(_SEEDS)).randbytes(PROMPT_CHARACTERS // 2).hex() + length_marker(tokens)
    body = json.dumps({"model": model, "messages": [{"role": "user", "content": prompt}], "stream": True})
    head = "POST /v1/chat/completions HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
    return f"{head}Content-Length: {len(body)}\r\n\r\n{body}".encode()
