"""The gate lets a request in to the routes if it has the right key, and there is room for its body."""

import hmac
from collections.abc import Callable

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from tpmppo.protocol.base import MAX_BODY_BYTES
from tpmppo.protocol.internal import INTERNAL
from tpmppo.service.errors import ApiError
from tpmppo.service.json_limits import SMALL_BODY_BYTES, as_utf8, parsed_bytes
from tpmppo.service.root_path import route_path

# Given a request and its body, the response of a busy route that skips FastAPI, or None for any other.
Shortcut = Callable[[Scope, bytes], ASGIApp | None]

MAX_HELD_BYTES = 256 * 2**20


def bearer(key: str) -> dict[str, str]:
    return {"Authorization": f"Bearer {key}"}


class Gate:
    """ASGI middleware. `api_key_for` gives the key that a user's path needs, if it needs one."""

    def __init__(
        self, app: ASGIApp, secret: str | None, api_key_for: Callable[[str], str | None], shortcut: Shortcut
    ) -> None:
        self._app, self._secret, self._api_key_for, self._shortcut = app, secret, api_key_for, shortcut
        self._held_bytes = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        path, headers, held_bytes = route_path(scope), dict(scope["headers"]), 0
        internal = self._secret is not None and path.startswith(INTERNAL)

        def hold(more_bytes: int) -> None:
            """Small bodies and the cell's own calls are always taken, so large ones cannot crowd them out."""
            nonlocal held_bytes
            held_bytes += more_bytes
            self._held_bytes += more_bytes
            if self._held_bytes > MAX_HELD_BYTES and held_bytes > SMALL_BODY_BYTES and not internal:
                detail = "Too many large requests are under way. Ask again later."
                raise ApiError(429, "overloaded", detail, {"Retry-After": "1"})

        try:
            if internal:
                _check_key(headers, self._secret, "the cell's secret")
            else:
                _check_key(headers, self._api_key_for(path), "the API key")
            _check_size(int(headers.get(b"content-length", 0)))
            if (body := await _read(receive, hold)) is not None:
                hold(parsed_bytes(body := as_utf8(body)))
                if response := self._shortcut(scope, body):
                    await response(scope, receive, send)
                else:
                    await self._app(scope, _replaying(body, receive), send)
        except ApiError as error:
            await error.response(scope)(scope, receive, send)
        finally:
            self._held_bytes -= held_bytes


async def _read(receive: Receive, hold: Callable[[int], None]) -> bytes | None:
    """The whole body, or None if the client left before its end."""
    body = bytearray()
    while (message := await receive())["type"] == "http.request":
        body += (chunk := message.get("body", b""))
        _check_size(len(body))
        hold(len(chunk))
        if not message.get("more_body"):
            return bytes(body)
    return None


def _replaying(body: bytes, receive: Receive) -> Receive:
    unread: list[Message] = [{"type": "http.request", "body": body}]

    async def replay() -> Message:
        return unread.pop() if unread else await receive()

    return replay


def _check_key(headers: dict[bytes, bytes], key: str | None, name: str) -> None:
    """The key comes as OpenAI's clients send it, or as Anthropic's do."""
    if key is None:
        return
    scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
    given = token if scheme.lower() == b"bearer" else b"", headers.get(b"x-api-key", b"")
    if not any(hmac.compare_digest(each, key.encode()) for each in given):
        detail = f"This route needs {name}, in the header Authorization: Bearer <key>."
        raise ApiError(401, "unauthorized", detail, {"WWW-Authenticate": "Bearer"})


def _check_size(size_bytes: int) -> None:
    if size_bytes > MAX_BODY_BYTES:
        raise ApiError(413, "too_large", f"A body may have at most {MAX_BODY_BYTES // 2**20} MiB.")
