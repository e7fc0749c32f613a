"""One client's connection: uvicorn's HTTP/1.1, with the limits and the corners of HTTP that it leaves out."""

import asyncio
import time
from typing import Any, cast

import httptools
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol, RequestResponseCycle

from tpmppo.service.errors import ApiError
from tpmppo.service.gate import REFUSAL
from tpmppo.service.open_files import OpenFiles
from tpmppo.service.streaming import WRITE_NOW
from tpmppo.service.tracing import FIRST_BYTE_S

MAX_HEAD_BYTES = 2**16
MAX_PIPELINED = 16
# The server sweeps its connections once a second, and closes one that has stood still for so many sweeps.
STALLED_SWEEPS, _STALLED_SWEEPS_IF_CROWDED = 30, 3


class Connection(HttpToolsProtocol):
    def __init__(self, files: OpenFiles, **options: Any) -> None:
        super().__init__(**options)
        self._files, self._surplus = files, False
        self._head_bytes = self._stalled_sweeps = self._unsent_bytes = 0
        self._earlier: list[RequestResponseCycle] = []  # Unanswered requests before the last one read.
        self._deaf = False  # Nothing more is read, and the connection closes after its last answer.

    def sweep(self, *, crowded: bool) -> None:
        """Close the connection if its client has long owed us a head, or more of a body, or a read."""
        cycle, unsent_bytes = self.cycle, self.transport.get_write_buffer_size()
        answering = cycle and not cycle.response_complete
        if unsent_bytes:
            stalled = unsent_bytes == self._unsent_bytes
        elif answering:
            stalled = cycle.more_body and not self.pipeline
        else:  # Between requests, uvicorn's own timer runs until the next byte comes.
            stalled = crowded or self.timeout_keep_alive_task is None
        self._stalled_sweeps, self._unsent_bytes = self._stalled_sweeps + 1 if stalled else 0, unsent_bytes
        if self._stalled_sweeps > (_STALLED_SWEEPS_IF_CROWDED if crowded else STALLED_SWEEPS):
            if not unsent_bytes and (answering or self._head_bytes):
                self._refuse(ApiError(408, "request_timeout", "The request stopped arriving. Send it again."))
            self.transport.abort()

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._surplus = len(self.connections) > self._files.most_served
        if self._surplus:
            self._files.warn()
        if len(self.connections) > self._files.most_accepted:
            self._refuse(self._files.error())

    def connection_lost(self, exc: Exception | None) -> None:
        """uvicorn tells only the last of several pipelined requests that its client has left."""
        for cycle in self._earlier:
            cycle.disconnected = True
            cycle.message_event.set()
        self._unset_keepalive_if_required()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        self._head_bytes += len(data)  # Until the parser shows that they were not all head or trailer.
        try:
            while data and not self._deaf:
                data = self._parse(data)
        except httptools.HttpParserError as error:
            if not self._deaf:
                invalid = ApiError(400, "invalid_input", "The request is not valid HTTP/1.1.")
                self._refuse(error.__context__ if isinstance(error.__context__, ApiError) else invalid)
        else:
            if self._head_bytes > MAX_HEAD_BYTES and not self._deaf:
                self._refuse(_head_too_large())

    def _parse(self, data: bytes) -> bytes:
        """Returns what is still to be parsed.

        httptools skips the body of a request that offers an upgrade, as Java's client does for h2c. We take
        no upgrade, so such a request is parsed again without the offer.
        """
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            method, version = self.parser.get_method(), self.parser.get_http_version().encode()
            if method == b"CONNECT":
                raise httptools.HttpParserError from None
            headers = b"".join(b"%s: %s\r\n" % header for header in self.headers if header[0] != b"upgrade")
            self.parser = httptools.HttpRequestParser(self)
            return b"%s %s HTTP/%s\r\n%s\r\n%s" % (
                method,
                self.url,
                version,
                headers,
                data[upgrade.args[0] :],
            )
        return b""

    def on_message_begin(self) -> None:
        super().on_message_begin()
        cast(Any, self.scope)[FIRST_BYTE_S] = time.monotonic()

    def on_headers_complete(self) -> None:
        if self._head_bytes > MAX_HEAD_BYTES and len(self.url) + _size(self.headers) > MAX_HEAD_BYTES:
            raise _head_too_large()
        if self.parser.should_upgrade():
            return
        if self.cycle and not self.cycle.response_complete:
            if len(self.pipeline) >= MAX_PIPELINED:  # HTTP has the client send the unanswered ones again.
                self._deaf, self.cycle.keep_alive = True, False
                raise httptools.HttpParserError
            self._earlier = [cycle for cycle in (*self._earlier, self.cycle) if not cycle.response_complete]
        self._head_bytes = self._stalled_sweeps = 0
        super().on_headers_complete()
        if self._surplus:
            self.cycle.keep_alive, cast(Any, self.scope)[REFUSAL] = False, self._files.error()
        if self.scope["http_version"] == "1.0":
            _answer_in_http_1_0(self.cycle)
        else:
            cast(Any, self.scope)[WRITE_NOW] = self._write_now

    def on_body(self, body: bytes) -> None:
        self._head_bytes = self._stalled_sweeps = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_message_complete()

    def _write_now(self, chunk: bytes) -> bool:
        """Send a chunk of the answer that is under way, unless that would have to wait."""
        if self.flow.write_paused or self.transport.is_closing():
            return False
        self.transport.write(b"%x\r\n%b\r\n" % (len(chunk), chunk))
        return True

    def _refuse(self, error: ApiError) -> None:
        """Answer with the error, unless it would break into another answer, and close."""
        cycle = self.cycle
        under_way = cycle and not cycle.response_complete
        in_an_answer = under_way and (cycle.response_started or self.pipeline or not cycle.more_body)
        if not (in_an_answer or self.transport.is_closing()):
            path = getattr(self, "url", b"").decode("latin-1")
            response = error.response({"type": "http", "path": path, "headers": []})
            headers = b"".join(b"%s: %s\r\n" % header for header in response.raw_headers)
            self.transport.write(STATUS_LINE[error.status] + headers + b"connection: close\r\n\r\n")
            self.transport.write(response.body)
        if cycle:
            cycle.disconnected = True
        self.transport.close()


def _answer_in_http_1_0(cycle: RequestResponseCycle) -> None:
    """HTTP/1.0 has no chunks and no `100 Continue`, but uvicorn would send both."""
    send, cycle.chunked_encoding, cycle.waiting_for_100_continue = cycle.send, False, False

    async def unchunked(message: Any) -> None:
        cycle.expected_content_length = len(message.get("body", b""))
        await send(message)

    cycle.send = unchunked  # type: ignore[method-assign]


def _size(headers: list[tuple[bytes, bytes]]) -> int:
    return sum(len(name) + len(value) + len(b": \r\n") for name, value in headers)


def _head_too_large() -> ApiError:
    return ApiError(431, "too_large", f"A request's URL and headers may have {MAX_HEAD_BYTES // 2**10} KiB.")
