"""What a request must pass before any route reads it: its key, its size and its nesting."""

import hmac
import json
from collections.abc import Callable
from contextlib import suppress
from urllib.parse import urlsplit

import numpy as np
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from tpmppo.protocol.base import MAX_BODY_BYTES, MAX_JSON_PARTS, MAX_NESTING
from tpmppo.protocol.internal import INTERNAL
from tpmppo.service.errors import ApiError, route_path

# The key in a scope of the `send` that the gate was given, without the wrappers that FastAPI adds inside it.
OUTER_SEND = "tpmppo.send"
MAX_HELD_BYTES = 256 * 2**20
_SMALL_BODY_BYTES = 2**16  # A body this small is always taken, so large ones cannot crowd it out.
_PARSED_BYTES = 64  # Roughly what a key or a value takes, once it is a Python object.
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}:,'))


def bearer(key: str) -> dict[str, str]:
    return {"Authorization": f"Bearer {key}"}


class Gate:
    """ASGI middleware. `key_for` gives the key that a path needs, if it needs one."""

    def __init__(self, app: ASGIApp, key_for: Callable[[str], str | None]) -> None:
        self._app, self._key_for = app, key_for
        self._held_bytes = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        path, headers, body, held_bytes = route_path(scope), dict(scope["headers"]), bytearray(), 0
        # Routes and redirects now see one form of the path: with the prefix.
        scope["path"] = scope.get("root_path", "") + path
        scope[OUTER_SEND] = send
        if not path or path.endswith("/"):
            send = _with_relative_redirects(send)

        def hold(more_bytes: int) -> None:
            nonlocal held_bytes
            held_bytes += more_bytes
            self._held_bytes += more_bytes
            full = self._held_bytes > MAX_HELD_BYTES and held_bytes > _SMALL_BODY_BYTES
            if full and not path.startswith(INTERNAL):
                detail = "Too many large requests are under way. Ask again later."
                raise ApiError(429, "overloaded", detail, {"Retry-After": "1"})

        try:
            _check_key(path, self._key_for(path), headers)
            _check_size(int(headers.get(b"content-length", 0)))
            if await _read(receive, body, hold):
                _recode_as_utf8(body)
                hold(_PARSED_BYTES * _checked_parts(body))
                replay = _replaying(bytes(body), receive)
                body.clear()
                await self._app(scope, replay, send)
        except ApiError as error:
            await error.response(scope)(scope, receive, send)
        finally:
            self._held_bytes -= held_bytes


async def _read(receive: Receive, body: bytearray, hold: Callable[[int], None]) -> bool:
    """Fills `body`; false if the client left before its end."""
    while (message := await receive())["type"] == "http.request":
        body += (chunk := message.get("body", b""))
        _check_size(len(body))
        hold(len(chunk))
        if not message.get("more_body"):
            return True
    return False


def _replaying(body: bytes, receive: Receive) -> Receive:
    unread: list[Message] = [{"type": "http.request", "body": body}]

    async def replay() -> Message:
        return unread.pop() if unread else await receive()

    return replay


def _with_relative_redirects(send: Send) -> Send:
    """A redirect for a trailing slash names no scheme or host: behind a proxy, ours are not the client's."""

    async def relative(message: Message) -> None:
        if message.get("status") == 307:
            headers = MutableHeaders(scope=message)
            headers["location"] = urlsplit(headers["location"])._replace(scheme="", netloc="").geturl()
        await send(message)

    return relative


def _recode_as_utf8(body: bytearray) -> None:
    """Python also reads JSON in UTF-16 and UTF-32, whose structure `_checked_parts` could not see."""
    if (encoding := json.detect_encoding(body[:4])) != "utf-8":
        with suppress(UnicodeError):
            body[:] = body.decode(encoding, "surrogatepass").encode(errors="surrogatepass")
    if json.detect_encoding(body[:4]) != "utf-8":
        raise ApiError(422, "invalid_input", "The body is not valid JSON in UTF-8.")


def _check_key(path: str, key: str | None, headers: dict[bytes, bytes]) -> None:
    """The key comes as OpenAI's clients send it, or as Anthropic's do."""
    scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
    given = token if scheme.lower() == b"bearer" else b"", headers.get(b"x-api-key", b"")
    if key is None or any(hmac.compare_digest(each, key.encode()) for each in given):
        return
    needed = "the cell's secret" if path.startswith(INTERNAL) else "the API key"
    detail = f"This route needs {needed}, in the header Authorization: Bearer <key>."
    raise ApiError(401, "unauthorized", detail, {"WWW-Authenticate": "Bearer"})


def _check_size(size_bytes: int) -> None:
    if size_bytes > MAX_BODY_BYTES:
        raise ApiError(413, "too_large", f"A body may have at most {MAX_BODY_BYTES // 2**20} MiB.")


def _checked_parts(body: bytearray) -> int:
    """About how many keys and values the JSON has. Parsing it could take a hundred times its size."""
    if len(body) <= _SMALL_BODY_BYTES and body.count(b"[") + body.count(b"{") <= MAX_NESTING:
        return body.count(b",") + body.count(b":")
    unescaped = body.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), dtype=np.uint8)
    quotes = marks == ord('"')
    marks = marks[~(np.logical_xor.accumulate(quotes) | quotes)]
    opening, closing = ((marks == pair[0]) | (marks == pair[1]) for pair in (b"[{", b"]}"))
    if np.cumsum(opening.view(np.int8) - closing.view(np.int8), dtype=np.int32).max(initial=0) > MAX_NESTING:
        raise ApiError(422, "invalid_input", f"JSON may nest at most {MAX_NESTING} levels deep.")
    if (parts := int(np.count_nonzero(~closing))) > MAX_JSON_PARTS:
        raise ApiError(413, "too_large", f"JSON may have at most {MAX_JSON_PARTS:,} keys and values.")
    return parts
